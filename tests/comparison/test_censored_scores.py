"""The log score of a value that is only a bound."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import advised, normal, tiny
from torch import distributions as dist

from torchksd import compare
from torchksd.families import Autoregressive, DistributionFamily, Ensemble, LogDensity

N = 90
SIDES = np.random.default_rng(1).integers(-1, 2, N)
SCALES = np.random.default_rng(2).uniform(1, 3, N)


def expected_losses(law, x, sides):
    is_discrete = hasattr(law.dist, "pmf")
    exact = law.logpmf(x) if is_discrete else law.logpdf(x)
    return -np.select([sides > 0, sides < 0], [law.logsf(x), law.logcdf(x - is_discrete)], exact)


@pytest.mark.parametrize(
    "make, law",
    [
        (lambda: dist.Weibull(2.0, 1.3), stats.weibull_min(1.3, scale=2)),
        (lambda: dist.Weibull(torch.tensor(SCALES), 1.3), stats.weibull_min(1.3, scale=SCALES)),
        (lambda: LogDensity(lambda c: dist.Normal(c, 0.5)), stats.norm(SCALES, 0.5)),
        (lambda: stats.gamma(2), stats.gamma(2)),
        (lambda: stats.gamma(2, scale=SCALES), stats.gamma(2, scale=SCALES)),
        (lambda: dist.Poisson(20 * torch.tensor(SCALES)), stats.poisson(20 * SCALES)),
        (lambda: stats.nbinom(3, 0.002), stats.nbinom(3, 0.002)),
        (lambda: dist.Uniform(0.0, 4 * torch.tensor(SCALES)), stats.uniform(0, 4 * SCALES)),
    ],
)
def test_it_is_the_mass_beyond_the_limit(make, law):
    x = law.rvs(N, random_state=0).astype(float)
    result = compare({"it": make()}, x, censored=SIDES, context=SCALES)
    assert result.scores["it"].value == pytest.approx(expected_losses(law, x, SIDES).mean(), 1e-4)


def test_the_other_columns_keep_their_density():
    law = stats.lognorm(1.0)
    x, sides = law.rvs((N, 2), random_state=0), np.stack([SIDES, 0 * SIDES], 1)
    result = compare({"it": dist.LogNormal(torch.zeros(2), 1.0)}, x, censored=sides)
    assert result.scores["it"].value == pytest.approx(
        expected_losses(law, x, sides).sum(1).mean(), 1e-4
    )


def test_ignoring_the_limit_would_choose_wrongly():
    times = dist.Exponential(1.0).sample((1000,))
    models = {"right": dist.Exponential(1.0), "short": dist.Exponential(2.5)}
    assert compare(models, times.clamp_max(0.5)).tied == ("short",)
    assert compare(models, times.clamp_max(0.5), censored=times > 0.5).tied == ("right",)


@tiny
def test_a_family_is_fitted_by_the_censored_likelihood():
    x, weights = normal(10).abs(), 1 + normal(10, seed=1).abs()  # as many rows as folds
    is_open = torch.arange(10) % 3 == 0
    events, times = weights * ~is_open, weights * x
    rates = (events.sum() - events) / (times.sum() - times)
    expected = weights @ (rates * x - rates.log() * ~is_open) / weights.sum()
    family = DistributionFamily(dist.Exponential, rate=1.0)
    result = compare({"it": family}, x, censored=is_open, weights=weights)
    assert result.scores["it"].value == pytest.approx(expected.item(), 1e-3)


def test_a_limit_outside_the_support_holds_all_of_the_mass_or_none():
    x, models = normal(30).abs(), {"it": dist.Exponential(1.0)}
    x[0], sides = 0, torch.zeros(30)
    sides[0] = 1
    assert compare(models, x, censored=sides).scores["it"].value == pytest.approx(x.mean().item())
    with advised("impossible rows", match="row 0"):
        assert compare(models, x, censored=-sides).scores["it"].value == math.inf


@pytest.mark.parametrize(
    "model, score, remedy",
    [
        (dist.Normal(0.0, 1.0), "crps", "clamp"),
        (Ensemble(torch.zeros(5, N)), None, "clamp"),
        (None, lambda model, x: x, "leave censored= out"),
        (Autoregressive(torch.zeros(N, 1, 2)), None, "mask="),
    ],
)
def test_a_score_that_would_not_be_proper_is_refused(model, score, remedy):
    with pytest.raises(ValueError, match=remedy):
        compare({"it": model}, normal(N), censored=SIDES, score=score)
