"""Weighted rows in the KSD tests."""

import numpy as np
import oracle
import pandas as pd
import pytest
import torch
from designs import importance, negative
from hypothesis import given
from hypothesis import strategies as st
from support import (
    SCHEMES,
    Location,
    Polynomial,
    advised,
    assert_level,
    close,
    counts,
    fit_location,
    normal,
    resamples,
    same_result,
    tiny,
)

from torchksd import CompositeKSDTest, KSDTest
from torchksd._data.reading import read_sample
from torchksd._data.sample import join_samples, with_fields, with_scaled_weights
from torchksd.composite import run_of
from torchksd.estimators import MaximumLikelihood, MinimumKSD, Prefitted, ScoreMatching
from torchksd.families import Gaussian, GaussianMixture
from torchksd.kernels import GaussianKernel, RandomFeatures

FEW = {"n_resamples": 39, "progress": False}


def uneven(n, seed=1):
    """A tenth are negative."""
    return normal(n, seed=seed).mul(0.5).exp() * torch.where(torch.arange(n) % 10 == 3, -0.3, 1.0)


@tiny
@pytest.mark.parametrize("form", ["u", "v"])
def test_the_statistic_and_its_replicates_are_those_of_a_double_loop(form):
    x, given, indices = normal(12, 2), uneven(12), resamples(3, 12)
    w = given / given.mean()
    loops = oracle.Loops(oracle.gaussian(1.3), x, lambda i, j: w[i] * w[j])
    options = {"kernel": GaussianKernel(1.3), "statistic": form}
    call = {"weights": given, "indices": indices}

    def scores(weights):
        return weights @ x / weights.sum() - x

    fixed = KSDTest(Gaussian(2), **options)(x, **call)
    close(fixed.statistic, loops.q(-x, torch.ones(12), form))
    signs = counts(indices) - 1
    close(fixed.null_distribution, [loops.q(-x * e[:, None], e, form) for e in signs])
    fitted = CompositeKSDTest(Gaussian(2, covariance=1.0), **options)(x, **call)
    close(fitted.statistic, loops.q(scores(w), torch.ones(12), form))
    fields = [(c[:, None] * scores(c * w) - scores(w), c - 1) for c in counts(indices)]
    close(fitted.null_distribution, [loops.q(y, v, form) for y, v in fields])


FITS = {
    "moments": lambda: (Gaussian(1), MaximumLikelihood()),
    "descent": lambda: (Location(), MaximumLikelihood()),
    "linear scores": lambda: (Polynomial(), ScoreMatching()),
    "linear KSD": lambda: (Gaussian(1), MinimumKSD(GaussianKernel(1.0))),
    "KSD": lambda: (Location(), MinimumKSD(GaussianKernel(1.0))),
    "EM": lambda: (GaussianMixture(1, 2), MaximumLikelihood()),
}


@tiny
@pytest.mark.parametrize("name", FITS)
def test_a_fit_with_whole_weights_is_that_to_the_repeated_rows(name):
    family, estimator = FITS[name]()
    x, weights = normal(60, 1) + 2 * normal(60, 1, seed=2).sign(), torch.arange(60) % 4
    test = CompositeKSDTest(family, estimator, bootstrap="wild", **FEW)
    expected = estimator(family, x.repeat_interleave(weights, 0))
    for key, value in test(x, weights=weights).parameters.items():
        close(value, expected[key], 1e-4)


@tiny
@pytest.mark.parametrize("name", FITS)
def test_influence_values_give_the_slope_of_a_weighted_refit(name):
    x, move = normal(80, 1) + 2 * normal(80, 1, seed=2).sign(), normal(1, 80, seed=3)
    test = CompositeKSDTest(*FITS[name](), bootstrap="wild", **FEW)
    fit = run_of(test, x, None, 0, weights=uneven(80)).scheme.fit
    ahead, behind = fit.refit(1 + 0.02 * torch.cat([move, -move])).thetas
    slopes = torch.stack([fit.influence()(move)[0], (ahead - behind) / 0.04])
    close(*fit.model.scores(fit.theta + 1e-4 * slopes) - fit.scores, 0.01)


@tiny
@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "parametric"])
def test_the_scale_and_rows_of_weight_zero_change_nothing(scheme):
    x, weights = normal(60, 2), uneven(60)
    test = CompositeKSDTest(Gaussian(2), kernel="aggregate", bootstrap=scheme, **FEW)
    padded = torch.cat([x[:5] * 1e6, x]), torch.cat([0 * weights[:5], weights * 1e300])
    found = test(padded[0], weights=padded[1], rng=0)
    same_result(found, test(x, weights=weights, rng=0), 1e-6)
    assert (found.n_samples, found.n_omitted) == (60, 5)
    same_result(test(x, weights=[0.3] * 60, rng=0), test(x, rng=0), 0)


@tiny
@pytest.mark.parametrize("scheme", ["wild", "recentered", "projected", "influence"])
@pytest.mark.parametrize("kernel", [None, RandomFeatures(GaussianKernel(), 16)])
def test_a_large_sample_is_weighted_under_any_budget(scheme, kernel):
    torch.manual_seed(1)
    x, weights = importance(2100, None)
    options = FEW | {"kernel": kernel, "bootstrap": scheme}
    found, small = (
        CompositeKSDTest(Gaussian(1), max_memory=size, **options)(x, weights=weights, rng=0)
        for size in ("512MB", "4MB")
    )
    same_result(found, small, 1e-6)
    assert abs(float(found.parameters["covariance"]) - 1) < 0.1 and found.pvalue > 0.025


@pytest.mark.simulation
@pytest.mark.parametrize(("kind", "design"), [(KSDTest, negative), (CompositeKSDTest, importance)])
def test_weights_make_a_biased_sample_pass_and_a_wrong_model_still_fail(kind, design):
    samples = [design(600, None) for _ in range(150)]
    test = kind(Gaussian(1), **FEW)
    assert_level([test(x, weights=weights).pvalue for x, weights in samples])
    x, weights = samples[0]
    assert test(x + 0.15 * x**2, weights=weights).reject
    assert KSDTest(Gaussian(1), **FEW)(x).reject


@tiny
@given(st.sets(st.integers(0, 39), max_size=10), st.sets(st.integers(0, 39), max_size=10))
def test_weights_follow_the_rows_that_are_omitted(holes, zeros):
    x, weights = normal(40), uneven(40)
    x[list(holes)], weights[list(zeros)], weights[list(holes)] = torch.nan, 0.0, torch.nan
    left = sorted(set(range(40)) - holes - zeros)
    test = KSDTest(Gaussian(1), nan_policy="omit", **FEW)
    run = run_of(test, x, None, 0, weights=weights)
    same_result(run.result, test(x[left], weights=weights[left], rng=0))
    assert run.scheme.fit.model.sample.positions().tolist() == left


@tiny
def test_chains_take_a_weight_for_each_draw():
    x, weights = normal(3, 20), uneven(60).view(3, 20)
    weights[1, :2] = 0
    test = KSDTest(Gaussian(1), chains=True, **FEW)
    sample = run_of(test, x, None, 0, weights=weights).scheme.fit.model.sample
    assert sample.positions()[sample.chain_starts].tolist() == [0, 22, 40]
    with pytest.raises(ValueError, match=r"shape \(3, 20"):
        test(x, weights=weights.T)


def test_the_ranks_weights_are_scaled_together():
    given = ([-1.0, 0.0], [], [3.0, 4.0])
    shards = [with_fields(read_sample(normal(len(w))), weights=w) for w in given]
    close(with_scaled_weights(join_samples(shards)).weights, [-0.5, 1.5, 2.0])
    with pytest.raises(ValueError, match="some of the ranks"):
        join_samples([*shards, read_sample(normal(2))])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1.0] * 9, "9 rows and x has 10"),
        ([1.0] * 9 + [np.nan], "nan in row 9"),
        ([np.inf] + [1.0] * 9, "inf in row 0"),
        ([0.0] * 10, "must be positive"),
        ([-2.0] * 10, "must be positive"),
        ([0.1, 0.2, -0.3, 1, -1] * 2, "must be positive"),
        (np.ones((10, 2)), "one number a row"),
        (["a"] * 10, "text"),
        (pd.Series(np.ones(10), index=range(9, -1, -1)), "another order"),
        (2.0, "weights"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        KSDTest(Gaussian(1))(pd.Series(np.linspace(-1, 1, 10)), weights=weights)


@tiny
def test_what_cannot_use_weights_names_what_can():
    x, weights = normal(50), uneven(50)
    with pytest.raises(ValueError, match="'recentered'"):
        CompositeKSDTest(Gaussian(1), bootstrap="parametric")(x, weights=weights)
    with pytest.raises(ValueError, match="MaximumLikelihood"):
        CompositeKSDTest(Location(), fit_location)(x, weights=weights)
    assert CompositeKSDTest(Gaussian(1), **FEW)(x, weights=weights).bootstrap == "recentered"
    assert CompositeKSDTest(Location(), Prefitted())(x, weights=weights).bootstrap == "projected"


def test_a_dominant_weight_is_warned_of():
    x, weights = normal(500, 2), torch.ones(500)
    weights[7] = 1e6
    with advised("weights", match="row 7"):
        run = run_of(KSDTest(Gaussian(2), **FEW), x, None, 0, weights=weights)
    assert run.scheme.fit.model.workspace.log.codes == {"weights"}
    assert "worth 1 " in str(run.result)


@tiny
def test_rounded_rows_are_fitted_with_their_weights():
    x, weights = importance(1500, None)
    result = CompositeKSDTest(Gaussian(1), resolution=1, **FEW)(x.round(), weights=weights, rng=0)
    assert abs(float(result.parameters["mean"])) < 0.1
    assert abs(float(result.parameters["covariance"]) - 1) < 0.12
