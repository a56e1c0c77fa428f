"""The default kernels: balanced scores, the aggregate's grid, and the bandwidth for clusters."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
import zuko
from hypothesis import given
from hypothesis import strategies as st
from support import assert_level, close, normal, same_result
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest
from torchksd.datasets import load_faithful
from torchksd.diagnostics import diagnose, plot_witness, plot_worst_rows
from torchksd.families import Gaussian, GaussianMixture, Score
from torchksd.kernels import GaussianKernel

FEW = {"n_resamples": 99}


def stiff_pair(d=3):
    covariance = torch.eye(d, dtype=torch.float64)
    covariance[0, 1] = covariance[1, 0] = 0.99
    return Gaussian(d, 0.0, covariance)


def test_the_default_is_the_plain_kernel_in_the_balanced_frame():
    model = stiff_pair(4)
    x = model.sample(300, rng=0).cpu().numpy() * [1, 10, 0.1, 5]
    scores = model.score(model.sample(300, rng=0)).cpu().numpy() / [1, 10, 0.1, 5]
    standard, standard_scores = (x - x.mean(0)) / x.std(0), scores * x.std(0)
    values, vectors = np.linalg.eigh(standard_scores.T @ standard_scores / 300)
    ratios, edge = values / values[1], (4 / 300) ** 0.5
    ratios[(ratios > 0.7 * (1 - edge) ** 2) & (ratios < 1.5 * (1 + edge) ** 2)] = 1
    stretch = vectors * ratios**0.5
    stretch /= (standard @ stretch).var(0).mean() ** 0.5
    z, z_scores = standard @ stretch, standard_scores @ np.linalg.inv(stretch).T

    slope, *_ = np.linalg.lstsq(np.c_[z, np.ones(300)], z_scores)
    moved = Score(lambda z: z @ torch.tensor(slope[:4]) + torch.tensor(slope[4]), support="real")
    scaled = Score(lambda x: model.score(x / (s := x.new_tensor([1, 10, 0.1, 5]))) / s)
    same_result(KSDTest(scaled)(x, rng=0), KSDTest(moved, GaussianKernel(1.0))(z, rng=0), 1e-7)


@pytest.mark.simulation
@pytest.mark.parametrize("kernel", [None, "aggregate"])
def test_a_stiff_pair_hides_no_shift_in_another_column(kernel):
    test, samples = KSDTest(stiff_pair(), kernel, **FEW), stiff_pair().sample((150, 200))
    assert_level([test(x).pvalue for x in samples])
    shifted = samples[:20] + torch.tensor([0, 0, 0.5])
    assert sum(test(x).reject for x in shifted) >= 16
    assert sum(KSDTest(stiff_pair(), GaussianKernel(), **FEW)(x).reject for x in shifted) <= 6


def test_even_scores_and_fitted_covariances_keep_the_plain_values():
    x = normal(200, 3)
    same_result(*(KSDTest(Gaussian(3), k)(x, rng=0) for k in (None, GaussianKernel())))
    whitened, x = GaussianKernel(whiten=True), stiff_pair().sample(200)
    same_result(*(CompositeKSDTest(Gaussian(3), None, k)(x, rng=0) for k in (None, whitened)))


def test_a_kernel_that_is_changed_afterwards_is_used():
    test, x = KSDTest(stiff_pair()), stiff_pair().sample(100)
    test.kernels[0].scale = 1.0
    same_result(test(x, rng=0), KSDTest(stiff_pair(), GaussianKernel(scale=1.0))(x, rng=0))


def test_the_aggregate_keeps_its_keys_and_reaches_the_smallest_pvalue():
    result = KSDTest(Gaussian(1), "aggregate", n_resamples=19)(heaped(), rng=0)
    assert {f"GaussianKernel(scale={c})" for c in (0.25, 0.5, 0.7)} < set(result.kernel_pvalues)
    assert result.pvalue == 1 / 20


def heaped():
    return (2 * normal(200, 1)).round() / 2 + 0.07 * normal(200, 1, seed=1)


@pytest.mark.simulation
def test_the_aggregate_spans_ripples_and_shifts():
    assert CompositeKSDTest(Gaussian(1), None, "aggregate")(heaped(), rng=0).pvalue == 0.001
    assert not CompositeKSDTest(Gaussian(1))(heaped(), rng=0).reject
    samples = D.Gamma(5.4, 0.2).sample((40, 500))
    wide, plain = (
        sum(KSDTest(D.Gamma(5.0, 0.2), kernel, **FEW)(x).reject for x in samples)
        for kernel in ("aggregate", None)
    )
    assert wide >= 30 > plain


@given(st.integers(0, 99), st.sampled_from([0.01, 0.05, 0.1, 0.29, 0.6]), st.floats(0, 0.6))
def test_the_aggregates_pvalue_and_critical_value_agree(seed, alpha, shift):
    test = KSDTest(Gaussian(1), "aggregate", n_resamples=99, alpha=alpha)
    result = test(normal(40, seed=seed) + shift, rng=seed)
    assert result.reject == (result.pvalue <= alpha) == (result.statistic > result.critical_value)
    assert result.pvalue >= min(result.kernel_pvalues.values())


@pytest.mark.simulation
@pytest.mark.parametrize("scheme", ["recentered", "projected"])
def test_separated_clusters_keep_level_and_power(scheme):
    def clusters(noise):
        return noise.double() + 8 * (torch.randn(len(noise), 1) > 0.4)

    test = CompositeKSDTest(GaussianMixture(2, 2), bootstrap=scheme, n_resamples=39)
    assert_level([test(clusters(torch.randn(150, 2))).pvalue for _ in range(150)])
    assert test(clusters(D.Laplace(0.0, 0.7).sample((400, 2)))).reject


def test_a_rejected_mixture_has_a_positive_statistic():
    result = CompositeKSDTest(GaussianMixture(2, 2))(load_faithful(), rng=0)
    assert result.reject and result.statistic > 0


@pytest.fixture(scope="module")
def ridge_flow():
    torch.manual_seed(0)
    flow = zuko.flows.MAF(2, transforms=1, hidden_features=(32,), activation=torch.nn.Tanh)
    optimizer = torch.optim.Adam(flow.parameters(), lr=0.02)
    for _ in range(400):
        along = torch.randn(128)
        x = torch.stack([along, along.sin() + 0.03 * torch.randn(128)], 1)
        optimizer.zero_grad()
        (-flow().log_prob(x).mean()).backward()
        optimizer.step()
    return flow


@pytest.mark.libraries
def test_junk_rows_come_first_under_a_trained_flow(ridge_flow):
    x = ridge_flow().sample((500,))
    x[:5, 1] += torch.tensor([0.8, -0.8, 1.2, -1.2, 2.0])
    found = diagnose(KSDTest(ridge_flow, alpha=0.999, **FEW), x, rng=0)
    assert sorted(found.worst_rows()) == [0, 1, 2, 3, 4]
    assert "very low density" in plot_worst_rows(found).get_legend_handles_labels()[1]
    plt.close("all")


def test_the_witness_of_chosen_columns_is_that_of_their_marginal():
    x, grid = normal(200, 4) + torch.tensor([0, 0, 1.0, 0]), torch.linspace(-1, 1, 5).double()
    found = diagnose(KSDTest(Gaussian(4), **FEW), x, rng=0)
    alone = diagnose(KSDTest(Gaussian(1), **FEW), x[:, 2], rng=0).witness(grid)
    marginal = found._marginal_witness([2], grid[:, None])
    close(marginal.values, alone.values)
    close(marginal.upper, alone.upper)
    assert plot_witness(found, columns="x2").get_xlabel() == "x2"
    assert plot_witness(found, columns=(3, "x2")).get_ylabel() == "x2"
    with pytest.raises(ValueError, match="no column 'y'"):
        plot_witness(found, columns="y")
    plt.close("all")
