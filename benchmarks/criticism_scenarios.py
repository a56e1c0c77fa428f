"""The scenarios of docs/measurements.md, which are about `criticize` and `compare`."""

import math
from functools import partial

import torch
from common import Scenario, grid
from flows import with_own_draws
from regressions import REGRESSIONS
from scipy import stats
from torch import distributions as D

import torchksd
from designs import DESIGNS, censored_case
from models import normal, two_bumps
from torchksd import CompositeKSDTest, compare
from torchksd.families import Autoregressive, Denoiser, Energy, Ensemble, Gaussian, Quantiles
from true_models import TRUE_MODELS

QUICK = {"n_resamples": 199, "progress": False}
criticize = partial(torchksd.criticize, **QUICK)


def true_model(case, n):
    model, x, options = case(n)
    return criticize(model, x, **options)


def weighted(design, fit):
    draw, n = design
    x, weights = draw(n, None)
    return criticize(Gaussian(1), x, weights=weights, fit=fit)


def censored(name, share, shape=1.0):
    model, x, flags, context = censored_case(name, share, shape)
    return criticize(model, x, censored=flags, context=context)


def rare_events(hazard):
    """The model's hazard is 0.01, and each row is watched until 1."""
    times = D.Exponential(hazard).sample([2000])
    return criticize(D.Exponential(0.01), times.clamp_max(1), censored=times > 1)


CENSORED = {
    "10%, on the right": partial(censored, "right", 0.1),
    "70%, on the right": partial(censored, "right", 0.7),
    "70%, on the left": partial(censored, "left", 0.7),
    "40%, at one limit": partial(censored, "one limit", 0.4),
    "40%, stored draws": partial(censored, "stored draws", 0.4),
    "40%, a network": partial(censored, "a network, with limits that follow its inputs", 0.4),
    "40%, a fitted Weibull": partial(censored, "a fitted Weibull", 0.4),
    "99% of 2,000 rows": partial(rare_events, 0.01),
}
WRONG_AND_CENSORED = {
    "40%, on the right": partial(censored, "right", 0.4, 1.3),
    "99% of 2,000 rows": partial(rare_events, 0.02),
}


def heavy_tails(n, d):
    """Multivariate t with 8 degrees of freedom."""
    return normal(n, d, None) / normal(n, 8, None).square().mean(1, keepdim=True).sqrt()


def skew(n, d):
    """Independent χ² columns with 30 degrees of freedom."""
    return normal(n * d, 30, None).square().sum(1).reshape(n, d)


def ripples(n, d):
    """The first column has density ∝ φ(x)(1 + 0.7·sin 6x)."""
    x = normal(n, d, None)
    kept = torch.rand_like(x[:, 0]) < (1 + 0.7 * torch.sin(6 * x[:, 0])) / 2
    x[:, 0] *= 2 * kept - 1
    return x


def outlier(n, d):
    x = normal(n, d, None)
    x[0, 0] = 8
    return x


def shapiro_wilk(x):
    """On each column, with Bonferroni's correction."""
    return x.shape[1] * stats.shapiro(x.cpu().numpy(), axis=0).pvalue.min()


FAULTS = {
    "heavy tails": heavy_tails,
    "skew": skew,
    "two bumps": lambda n, d: two_bumps(n, d, 1.5, None),
    "uniform": lambda n, d: torch.rand_like(normal(n, d, None)),
    "ripples": ripples,
    "one outlier": outlier,
}
TESTS_OF_NORMALITY = {
    "KSD": lambda x: CompositeKSDTest(Gaussian(x.shape[1]), **QUICK)(x),
    "aggregate": lambda x: CompositeKSDTest(Gaussian(x.shape[1]), kernel="aggregate", **QUICK)(x),
    "criticize": lambda x: criticize(Gaussian(x.shape[1]), x),
    "Shapiro–Wilk": shapiro_wilk,
}


def not_normal(fault, test):
    return test(fault(200, (1, 2, 4, 10)[torch.randint(4, ())]))


N = 300


def noise(groups, *shape):
    """Standard normal, with half of its variance shared within a group."""
    own = torch.randn(N, *shape)
    return own if groups is None else (own + torch.randn(N, *shape)[groups]) / 2**0.5


def off_by(score, mean):
    """A model whose mean is `mean`, of a kind for which `compare` chooses this score."""
    levels = [0.1, 0.5, 0.9]
    if score == "log":
        return D.Normal(mean, 1.0)
    if score == "log, by step":
        return Autoregressive(D.Normal(mean + torch.randn(N, 1), 1.0))
    if score == "pinball":
        return Quantiles(mean[:, None] + D.Normal(0, 1).icdf(torch.tensor(levels)), levels)
    if score == "hyvarinen":
        return Energy(lambda z, c: (z - mean).square().sum(1) / 2)
    if score == "denoising":
        return Denoiser(
            lambda z, t, c: (z - mean) * (t / (1 + t**2))[:, None],
            schedule="sigma",
            times=torch.logspace(-1, 0.5, 50),
        )
    return Ensemble(mean + torch.randn(10, *mean.shape))


def among_equals(score, has_groups):
    """Five models with the same expected score."""
    groups = torch.arange(N) // 10 if has_groups else None
    shape = {"log": (), "crps": (), "pinball": (), "log, by step": (10,)}.get(score, (2,))
    if score in ("denoising", "hyvarinen"):  # the same error, in five directions
        angles = torch.arange(5) * 2 * math.pi / 5
        means = 0.3 * torch.stack([angles.cos(), angles.sin()], 1)
    else:
        means = [0.5 * noise(groups, *shape) for _ in range(5)]
    models = {name: off_by(score, mean) for name, mean in enumerate(means)}
    return compare(models, noise(groups, *shape), context=torch.randn(N, 2), groups=groups)


SCORES = ["log", "log, by step", "crps", "energy", "pinball", "denoising", "hyvarinen"]
TRUE = (
    TRUE_MODELS
    | REGRESSIONS
    | {"a trained spline flow": lambda n: (*with_own_draws("moons", n), {})}
)

SCENARIOS = [
    *grid("criticize", TRUE, {"n = 300": 300}, 400, true_model),
    *grid("weighted", DESIGNS, {"fixed": False, "fitted": True}, 400, weighted),
    *(Scenario("censored", name, "level", 300, call) for name, call in CENSORED.items()),
    *(Scenario("censored", name, "power", 200, call) for name, call in WRONG_AND_CENSORED.items()),
    *grid("faults", FAULTS, TESTS_OF_NORMALITY, 400, not_normal),
    *grid("compare", {s: s for s in SCORES}, {"rows": False, "groups": True}, 500, among_equals),
]
