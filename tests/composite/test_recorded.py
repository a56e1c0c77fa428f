"""Data as people record them: rounded, censored, tied, and in several chains."""

import math
import pickle

import numpy as np
import pytest
import torch
import zuko
from hypothesis import given
from hypothesis import strategies as st
from models import autoregression
from scipy import stats
from scipy.stats import binom
from support import advised, assert_level, close, lone_rows, normal, same_result
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, criticize
from torchksd._data.recording import Grid
from torchksd.composite import run_of
from torchksd.datasets import load_faithful
from torchksd.diagnostics import diagnose, simulate_level
from torchksd.families import DistributionFamily, Gaussian, GaussianMixture, Score
from torchksd.kernels import GaussianKernel

FEW = {"n_resamples": 99}
ROUND = {"nearest": torch.round, "up": torch.ceil, "down": torch.floor}


def gamma():
    return DistributionFamily(D.Gamma, concentration=1.0, rate=1.0)


def recorded(x, step, rounding="nearest"):
    return ROUND[rounding](x.double() / step) * step


def waits(n=300):
    return D.Exponential(0.1).sample((n,)).double()


@given(st.sampled_from(list(ROUND)), st.floats(0.01, 10), st.floats(-5, 5))
def test_a_value_lies_in_the_cell_of_its_record(rounding, step, origin):
    x = 10 * normal(50, 1)
    grid = Grid(x.new_tensor([step]), x.new_tensor([origin]), rounding)
    close(grid.record(x), origin + recorded(x - origin, step, rounding))
    lower, upper = grid.cells(grid.record(x))
    assert ((lower <= x) & (x <= upper)).all()


MODES = D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Normal(torch.tensor([0, 200.0]), 4))


@pytest.mark.parametrize(
    ("test", "draw"),
    [
        (CompositeKSDTest(gamma(), **FEW), lambda: waits(3000).ceil()),
        (KSDTest(D.Exponential(0.1), **FEW), lambda: waits(3000).floor() + 0.5),
        # These grids are fine beside the data's standard deviation, but not where the mass is.
        (KSDTest(D.Gamma(0.3, 1e-4), **FEW), lambda: D.Gamma(0.3, 1e-4).sample((2000,)).ceil()),
        (KSDTest(MODES, **FEW), lambda: MODES.sample((3000,)).floor()),
    ],
)
def test_a_rejection_that_a_grid_may_explain_draws_a_warning(test, draw):
    with advised("grid", match="resolution=1.0"):
        assert test(draw()).reject


def test_a_grid_is_measured_against_the_spread_that_the_context_leaves():
    context = 50 * normal(300, 1)
    x = (context + normal(300, 1, seed=1)).floor()
    with advised("grid", match="resolution=1.0"):
        assert KSDTest(Score(lambda x, c: c - x), **FEW)(x, context=context).reject


def test_half_a_step_of_bias_draws_a_warning_whose_advice_works():
    model = D.Normal(50.0, 10.0)
    wide = GaussianKernel(scale=2.0)
    test = KSDTest(model, wide, **FEW)
    x = model.sample((10_000,))
    with advised("grid", match=r"resolution=1.0.*'down'"):
        assert test(x.floor()).reject
    assert not KSDTest(model, wide, resolution=1, rounding="down", **FEW)(x.floor()).reject


def test_a_harmless_grid_draws_none():
    """pytest turns any warning into an error."""
    cases = [
        (CompositeKSDTest(Gaussian(2), **FEW), recorded(normal(300, 2), 0.1)),
        (CompositeKSDTest(gamma(), **FEW), D.Gamma(5.0, 0.1).sample((300,)).round()),
        (CompositeKSDTest(GaussianMixture(1, 2), **FEW), load_faithful()[:, 1]),
        (KSDTest(Gaussian(1), **FEW), recorded(normal(3000), 0.01)),
    ]
    assert [test(x, rng=0).warnings for test, x in cases] == [()] * len(cases)


def test_a_rejection_that_the_grid_cannot_explain_draws_none():
    skewed = D.Gamma(5.0, 1.0).sample((2000,))
    results = [
        CompositeKSDTest(Gaussian(2), **FEW)(load_faithful()),
        criticize(Gaussian(2), load_faithful(), **FEW),
        CompositeKSDTest(Gaussian(1), **FEW)(recorded(skewed, 0.1)),  # the mean absorbs any bias
        KSDTest(D.Normal(5.0, 2.2), **FEW)(recorded(skewed, 0.01)),
    ]
    assert [(result.reject, result.warnings) for result in results] == [(True, ())] * len(results)


FIXED = {
    "up": (D.Exponential(0.1), 1.0, "up"),
    "zeros": (D.Exponential(0.5), 0.1, "nearest"),
    "steep": (D.Gamma(0.5, 0.1), 1.0, "down"),
    "both ends": (D.Beta(0.7, 0.7), 0.1, "nearest"),
    "angles": (D.VonMises(2.5, 1.0), 0.5, "nearest"),
    "whole turn": (D.VonMises(2.5, 1.0), math.pi / 6, "down"),
    "simplex": (D.Dirichlet(torch.tensor([0.7, 2.0, 3.0])), 0.05, "nearest"),
}


@pytest.mark.simulation
@lone_rows
@pytest.mark.parametrize("name", FIXED)
def test_a_stated_grid_restores_the_level(name):
    distribution, step, rounding = FIXED[name]
    test = KSDTest(distribution, resolution=step, rounding=rounding, **FEW)
    samples = recorded(distribution.sample((150, 120)), step, rounding)
    assert_level([test(x).pvalue for x in samples])
    pooled = samples.flatten(0, 1)[:900]
    first = pooled.reshape(900, -1)[:, 0]
    assert test(pooled[first <= first.quantile(0.6)]).reject


@pytest.mark.parametrize(
    "model", [D.Gamma(0.3, 0.1), Score(lambda x: -0.7 / x - 0.1, support="positive")]
)
def test_values_are_spread_as_the_model_would_spread_them(model):
    test = KSDTest(model, resolution=2, rounding="up", n_resamples=19)
    x = recorded(D.Gamma(0.3, 0.1).sample((4000,)), 2, "up")
    spread = run_of(test, x, None, 0).scheme.fit.model.points[:, 0].exp()
    assert torch.equal(recorded(spread, 2, "up"), x)
    assert stats.kstest(spread.cpu(), stats.gamma(0.3, scale=10).cdf).pvalue > 0.001


def test_the_fit_allows_for_the_grid():
    x = recorded(D.Gamma(0.5, 0.1).sample((5000,)), 1, "up")
    cells = stats.CensoredData.interval_censored(x.cpu().numpy() - 1, x.cpu().numpy())
    shape, _, scale = stats.gamma.fit(cells, 0.5, floc=0, scale=10)
    test = CompositeKSDTest(gamma(), resolution=1, rounding="up", n_resamples=19)
    fitted = test(x, rng=0).parameters
    # Two standard errors; the fit to the values as they stand has shape 0.95.
    assert fitted["concentration"].item() == pytest.approx(shape, abs=0.025)
    assert 1 / fitted["rate"].item() == pytest.approx(scale, abs=0.6)


@pytest.mark.simulation
def test_a_fitted_family_keeps_its_level_on_a_grid():
    test = CompositeKSDTest(Gaussian(2), resolution=[1.0, 0], **FEW)

    def record(x):
        return torch.stack([x[:, 0].round(), x[:, 1] + x[:, 0]], 1)

    assert_level([test(record(normal(150, 2, seed=seed))).pvalue for seed in range(150)])
    assert test(record(4 * torch.rand(400, 2).double())).reject


@pytest.mark.simulation
def test_the_diagnostics_follow_the_grid():
    test = KSDTest(D.Exponential(0.1), resolution=2, rounding="up", **FEW)
    x = recorded(waits(150), 2, "up")
    level = simulate_level(test, x, n_runs=60, rng=0)
    assert level.rate * 60 <= binom.ppf(0.999, 60, 0.05)
    found = diagnose(test, x, rng=0)
    close(pickle.loads(pickle.dumps(found)).row_shares, found.row_shares)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "on the boundary.*resolution="),
        ({"resolution": 0.1, "rounding": "up"}, "rounding='up'"),
        ({"resolution": 0.25}, "does not lie on a grid of 0.25"),
        ({"resolution": [0.1, 0.1]}, "2 steps and x has 1"),
        ({"resolution": -1}, "resolution must be a positive"),
        ({"resolution": 0.1, "rounding": "ceil"}, "rounding must be one of"),
        ({"rounding": "up"}, "needs resolution="),
    ],
)
def test_errors_about_the_grid(options, message):
    x = recorded(D.Exponential(0.5).sample((300,)), 0.1)
    with pytest.raises(ValueError, match=message):
        KSDTest(D.Exponential(0.5), **options)(x)


def test_a_resolution_that_is_too_fine_is_reported():
    with advised("grid"):
        KSDTest(D.Exponential(0.1), resolution=0.1, **FEW)(waits().ceil())


@pytest.mark.parametrize("shape", [(300,), (300, 3)])
def test_laplace_with_ties_has_the_median_and_the_mean_deviation(shape):
    x = np.random.default_rng(0).laplace(0, 10, shape).round()
    family = DistributionFamily(D.Laplace, loc=np.ones(shape[1:]), scale=np.ones(shape[1:]))
    result = CompositeKSDTest(family, **FEW)(x, rng=0)
    loc = result.parameters["loc"].cpu().numpy()
    least = np.abs(x - np.median(x, 0)).mean(0)
    close(np.abs(x - loc).mean(0), least, 1e-6)  # any median has it
    close(result.parameters["scale"], least, 1e-5)
    assert result.n_failed == 0 and result.pvalue > 0.01


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.clamp_min(0.35),
        lambda x: recorded(x.clamp_max(4.0), 0.01),
        lambda x: torch.where(torch.rand_like(x) < 0.1, 1.0, x),
    ],
)
def test_censoring_draws_a_warning(spoil):
    with advised("censoring"):
        KSDTest(D.LogNormal(0.0, 1.0), **FEW)(spoil(normal(300).exp()))


@pytest.mark.simulation
def test_the_advice_on_censoring_works():
    truncated = zuko.distributions.Truncated(D.LogNormal(0.0, 1.0), *torch.tensor([0.35, 1e9]))
    samples = normal(150, 200).exp().clamp_min(0.35)
    assert_level([KSDTest(truncated, **FEW)(x[x > 0.35]).pvalue for x in samples])


def chains(count, length, correlation=0.9):
    return torch.stack([autoregression(length, correlation) for _ in range(count)])


@pytest.mark.filterwarnings("ignore:.*Run the chain for longer")
@pytest.mark.parametrize("options", [{}, {"flip_probability": "auto"}])
def test_interleaved_chains_draw_a_warning_whose_advice_works(options):
    x = chains(8, 200)
    with advised("dependence", match=r"Rows 8 apart.*chains=True"):
        KSDTest(Gaussian(1), **FEW, **options)(x.T.flatten())
    assert torch.equal(x.T.flatten().unflatten(0, (-1, 8)).transpose(0, 1), x)


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:.*Run the chain for longer")
@pytest.mark.parametrize(("count", "length"), [(8, 150), (150, 4)])
def test_several_chains_keep_the_level(count, length):
    test = KSDTest(Gaussian(1), chains=True, **FEW)
    rejections = sum(test(chains(count, length)).reject for _ in range(120))
    assert 0 < rejections <= binom.ppf(0.999, 120, 0.05)
    assert test(chains(count, length) + 1).reject


def test_chains_take_dicts_contexts_and_gaps():
    x = chains(4, 200, 0.3)
    test = KSDTest(Gaussian(1), chains=True, nan_policy="omit", **FEW)
    same_result(test({"mu": x}, rng=0), test(x, rng=0))
    centered = KSDTest(Score(lambda x, c: c - x), chains=True, **FEW)
    assert centered(x + x.flip(0), context=x.flip(0), rng=0).pvalue > 0.01
    assert centered(x, context=x.flip(0), rng=0).reject
    x[1, 0] = torch.nan
    assert test(x).n_omitted == 1
    with pytest.raises(ValueError, match=r"\(chains, draws"):
        test(x[0])


def test_two_outliers_are_not_taken_for_a_correlation():
    x = normal(300, 1)
    x[100:102] = 50.0
    assert "dependence" not in KSDTest(Gaussian(1))(x + 1)._advised


def test_a_fixed_arguments_state_loads_as_its_value():
    def family(fixed, rate):
        return DistributionFamily(D.Gamma, fixed, concentration=2.0, rate=rate)

    for target in (family([], 1.0), family(["rate"], 1.0)):
        target.load_state_dict(family(["rate"], 3.0).state_dict())
        assert target.rate.item() == pytest.approx(3.0)
    with pytest.raises(ValueError, match="keeps it fixed"):
        family(["rate"], 1.0).load_state_dict(family([], 3.0).state_dict())
    as_in_0_1_0 = {"raw_concentration": torch.tensor(0.0), "raw_rate": torch.tensor(3.0)}
    target.load_state_dict(as_in_0_1_0)
    assert target.rate.item() == 3.0


def test_an_argument_that_torch_does_not_list_is_fitted_or_reported():
    x = D.RelaxedBernoulli(torch.tensor(2.0), logits=torch.tensor(0.5)).sample((2000,))
    family = DistributionFamily(D.RelaxedBernoulli, temperature=1.0, logits=0.0)
    fitted = CompositeKSDTest(family, n_resamples=19)(x).parameters
    assert fitted["temperature"].item() == pytest.approx(2.0, abs=0.15)

    class Stretched(D.Normal):
        def __init__(self, loc, stretch):
            super().__init__(loc, stretch)

    with advised("not fitted"):
        DistributionFamily(Stretched, loc=0.0, stretch=2.0)


def test_the_advice_on_an_outlier_fits_the_test():
    x = D.Cauchy(0.0, 1.0).sample((300,)).double()
    x[0] = 1e5
    with advised("outlier", match="criticize") as caught:
        KSDTest(D.Cauchy(0.0, 1.0), alpha=0.01)(x, rng=0)
    assert "bootstrap=" not in str(caught[0].message)


def test_the_cell_at_a_circles_cut_is_not_taken_for_censoring():
    angles, step = D.VonMises(2.5, 2.0), math.pi / 6
    x = recorded(angles.sample((3000,)), step)
    assert KSDTest(angles, resolution=step, n_resamples=19)(x, rng=0).warnings == ()
