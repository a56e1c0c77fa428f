"""The column kernels' arithmetic, against double loops."""

import functools

import oracle
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import Regression
from scipy.stats import binom
from support import SCHEMES, Location, close, counts, normal, resamples, same_result, tiny
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, ksd, ksd_gradient, ksd_hessian, stein_matrix
from torchksd._ksd import form as form_module
from torchksd._ksd.form import SteinForm
from torchksd._ksd.resampling import worst_column
from torchksd._runtime.workspace import Workspace
from torchksd.baselines import MMDTest
from torchksd.composite import run_of
from torchksd.diagnostics import diagnose
from torchksd.estimators import MinimumKSD
from torchksd.families import Gaussian, Score
from torchksd.kernels import ColumnKernel, GaussianKernel

pytestmark = tiny


def rows(n=9, d=2):
    return normal(n, d) @ normal(d, d, seed=5) + 1


@functools.cache
def loops(device):
    """The whole kernel's, and then each column's."""
    return [oracle.ColumnLoops(rows(), 0.6, columns) for columns in (None, [0], [1])]


def closed_form(x, scores, scale):
    """Each column's matrix h, on standardised columns: (d, n, n)."""
    spread = x.std(0, correction=0)
    z, s = (x / spread).T, (scores * spread).T
    gaps = (z[:, :, None] - z[:, None]) / scale**2
    products = s[:, :, None] * s[:, None] + (s[:, :, None] - s[:, None]) * gaps
    return (products + scale**-2 - gaps**2) * (-(gaps * scale).square() / 2).exp()


@pytest.mark.parametrize("form", "uv")
@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "parametric"])
def test_a_scheme_equals_a_double_loop_in_all_and_by_column(scheme, form, device, monkeypatch):
    monkeypatch.setattr(form_module, "_BEYOND_CHANCE", 1e-9)  # so it removes all that θ explains
    indices = resamples(2, 9)
    test = CompositeKSDTest(Gaussian(2), None, ColumnKernel(), bootstrap=scheme, statistic=form)
    found = run_of(test, rows(), None, 0, indices).replicates
    expected = [
        [oracle.gaussian_replicate(scheme, each, at, form).item() for at in (None, *indices)]
        for each in loops(device)
    ]
    close(torch.cat([found.statistics[:, None], found.values], 1), expected, 1e-8)


def test_parametric_equals_a_double_loop_on_its_own_samples():
    drawn = []

    class Recorded(Gaussian):
        def sample(self, n):
            drawn.append(super().sample(n))
            return drawn[-1]

    test = CompositeKSDTest(
        Recorded(2), None, ColumnKernel(), bootstrap="parametric", n_resamples=3
    )
    found = run_of(test, rows(), None, 0).replicates.values
    for values, x in zip(found.T, drawn[0].reshape(3, 9, 2).double(), strict=True):
        cores = closed_form(x, oracle.gaussian_scores(oracle.gaussian_fit(x), x), 0.6)
        by_column = 2 * cores.triu(1).sum((1, 2)) / 8
        close(values, [by_column.sum(), *by_column], 1e-8)


@given(
    st.integers(0, 99),
    st.sampled_from([0.01, 0.2, 0.6, 5.0]),
    st.sampled_from([1, 5, 40, 1e6]),
    st.sampled_from(["20KB", "1GB"]),
)
def test_far_rows_any_scale_and_any_budget_give_the_gaussian_kernel(seed, scale, far, memory):
    x = normal(150, 3, seed=seed) * torch.tensor([1, 1e-3, 1e4])
    x[:3, 0] *= far
    model, kernel = Score(lambda x: -x.tanh(), support="real"), ColumnKernel(scale=scale)
    cores = closed_form(x, -x.tanh(), scale).sum(0)
    close(stein_matrix(model, x, kernel), cores)
    close(ksd(model, x, kernel, "v", max_memory=memory), cores.mean(), 1e-8)


def test_a_far_row_adds_few_knots():
    x = normal(5000, 2)
    x[0, 0] = 1e9

    def width(x):
        return SteinForm(ColumnKernel(), x, None, Workspace(x.device)).terms[0].width

    assert width(x) <= 1.2 * width(x[1:])


def test_the_rough_kernel_is_near_the_exact_one():
    x = normal(100, 1)
    form = SteinForm(ColumnKernel(scale=0.2), x, None, Workspace(x.device), rough=True)
    bumps = form.terms[0].basis_at(slice(0, 100))[0, :, 0]
    close(bumps @ bumps.T, ColumnKernel(scale=0.2)(x, x), 0.025)


def test_in_one_column_it_is_the_gaussian_kernel():
    x, kernels = normal(60, 1).exp(), (ColumnKernel(), GaussianKernel(scale=0.6))
    found, expected = (
        diagnose(CompositeKSDTest(Gaussian(1), MinimumKSD(), kernel, n_resamples=19), x, rng=0)
        for kernel in kernels
    )
    same_result(found.result, expected.result, 1e-6)
    close(found.row_misfit, expected.row_misfit, 1e-6)
    close(found.witness([-9.0, 1.0, 2.5]).upper, expected.witness([-9.0, 1.0, 2.5]).upper, 1e-6)
    same_result(*(MMDTest(Gaussian(1), None, k, n_resamples=19)(x, rng=0) for k in kernels))


@pytest.mark.parametrize("memory", ["20KB", "1GB"])
def test_its_gradients_match_finite_differences(memory):
    x, scale = rows(12).requires_grad_(), torch.nn.Parameter(torch.tensor(0.7).double())
    model, kernel = Location(2).double(), ColumnKernel(scale=scale)
    inputs = x, model.loc, model.log_scale, scale
    assert torch.autograd.gradcheck(lambda *_: ksd(model, x, kernel, max_memory=memory), inputs)


def test_its_derivatives_in_theta_are_those_of_the_loss():
    x, model, kernel = rows(12), Location(2).double(), ColumnKernel()
    parameters = list(model.parameters())
    slope = torch.cat(torch.autograd.grad(ksd(model, x, kernel), parameters, create_graph=True))
    bend = [torch.cat(torch.autograd.grad(each, parameters, retain_graph=True)) for each in slope]
    close(ksd_gradient(model, x, kernel), slope)
    close(ksd_hessian(model, x, kernel), torch.stack(bend))


def test_a_context_and_weights_multiply_each_pair():
    model, x, context = Regression(1).double(), normal(9, 1), normal(9, 1, seed=1)
    weights, indices = normal(9, seed=2).exp(), resamples(3, 9)
    found = KSDTest(model, ColumnKernel())(x, context=context, weights=weights, indices=indices)
    sample = run_of(KSDTest(model), x, context, 0, None, weights).scheme.fit
    typical, scores = sample.model.sample.typical_rows, sample.scores
    spread, place = x[typical].std(correction=0), context / context[typical].std(correction=0)
    w = weights / weights.mean()
    plain = oracle.Loops(
        oracle.gaussian(0.6 * spread),
        x,
        lambda i, j: spread**2 * w[i] * w[j] * (1 + (place[i, 0] - place[j, 0]).cos()) / 2,
    )
    close(found.statistic, plain.q(scores, torch.ones(9), "u"))
    signs = counts(indices) - 1
    close(found.null_distribution, [plain.q(e[:, None] * scores, e, "u") for e in signs])


def test_a_bounded_support_is_mapped_to_the_line_first():
    x = normal(40, 3).exp()
    on_half_line = D.Independent(D.LogNormal(torch.zeros(3).double(), 1.0), 1)
    found = KSDTest(on_half_line, ColumnKernel())(x, rng=0)
    expected = KSDTest(Gaussian(3), ColumnKernel())(x.log(), rng=0)
    same_result(found, expected, 1e-7)
    assert found.column_pvalues == expected.column_pvalues


def test_the_worst_column_gives_exact_pvalues():
    """Each replicate takes the data's place in turn, so the least p-values are all the ranks."""
    parts = normal(2, 7, 40).square() * normal(2, 7, 1, seed=1).exp()
    least = [min(worst_column(parts.roll(shift, -1)).pvalues) for shift in range(40)]
    excess = [round(40 * pvalue) - rank for rank, pvalue in enumerate(sorted(least), 1)]
    assert set(excess) <= {0, 1} and sum(excess) <= 2  # the kernels tie where their tails are set


def test_the_worst_column_is_found_whatever_each_columns_scale_and_tail():
    found = []
    for seed in range(60):
        heavy, light = normal(50, 200, seed=seed) ** 2, (normal(50, 200, 20, seed=seed) ** 2).sum(2)
        light[7, 0] = 70  # beyond any light tail's reach, and within that of the heavy ones
        found.append(worst_column(torch.stack([1e6 * heavy, light])).pvalues)
    assert sum(each[7] <= 0.05 for each in found) >= 54
    assert sum(min(each[8:]) <= 0.05 for each in found) <= binom.ppf(0.999, 60, 0.05)
