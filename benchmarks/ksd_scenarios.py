"""The scenarios of docs/calibration.md and docs/paper_study.md, which are about the KSD tests."""

import itertools
import math
from functools import partial

import torch
from call_scenarios import gamma
from common import Scenario, grid, level_and_power
from flows import with_own_draws
from torch import distributions as D

import models
import user_modules
from designs import DESIGNS
from models import normal, two_bumps
from torchksd import CompositeKSDTest, KSDTest
from torchksd.baselines import BFMTest, MMDTest
from torchksd.estimators import MinimumKSD, Prefitted, ScoreMatching
from torchksd.families import DistributionFamily, Energy, Gaussian, GaussianMixture
from torchksd.kernels import GaussianKernel, RandomFeatures
from torchksd.ustat import UStatisticTest

QUICK = {"n_resamples": 199, "progress": False}
composite, fixed = partial(CompositeKSDTest, **QUICK), partial(KSDTest, **QUICK)
KERNELS = {"default": None, "aggregate": "aggregate"}


def gaussian(d, kernel):
    return composite(Gaussian(d), kernel=kernel)(normal(200, d, None))


def skewed_law(wrong):
    return composite(gamma())((D.LogNormal(0.0, 1.0) if wrong else D.Gamma(1.0, 1.0)).sample([300]))


def beta(wrong):
    parts = D.Beta(torch.tensor([2.0, 8.0]), torch.tensor([8.0, 4.0]))
    truth = D.MixtureSameFamily(D.Categorical(torch.ones(2)), parts) if wrong else D.Beta(2.0, 5.0)
    family = DistributionFamily(D.Beta, concentration1=1.0, concentration0=1.0)
    return composite(family)(truth.sample([300]))


def student(wrong):
    family = DistributionFamily(D.StudentT, df=3.0, loc=0.0, scale=1.0)
    return composite(family)((D.Gumbel(0.0, 1.0) if wrong else D.StudentT(5.0)).sample([300]))


def laplace(wrong):
    family = DistributionFamily(D.Laplace, loc=0.0, scale=1.0)
    return composite(family)((D.Normal(0.0, 1.0) if wrong else D.Laplace(1.0, 2.0)).sample([300]))


def quartic(estimator, wrong):
    x = models.draw_from_energy(lambda x: x**4 - x**2 + 0.5 * wrong * x, 300)
    return composite(Energy(models.Quartic()), estimator())(x)


def prefitted_mixture(wrong):
    x = models.two_components(D.Laplace(0.0, 0.7).sample([300]) if wrong else torch.randn(300))
    return composite(models.Mixture().train_by_adam(x), Prefitted())(x)


def regression(wrong):
    context = torch.randn(300, 2)
    x = context @ torch.tensor([1.0, -0.5]) + 0.3 * wrong * context[:, 0] ** 2 + torch.randn(300)
    return composite(models.Regression(2))(x, context=context)


def rounded(wrong):
    x = (D.LogNormal(2.0, 1.0) if wrong else D.Gamma(1.0, 0.1)).sample([300]).double().ceil()
    return composite(gamma(), resolution=1, rounding="up")(x)


def chains(wrong):
    x = torch.stack([models.autoregression(250, 0.8) for _ in range(4)]) + 0.4 * wrong
    return fixed(D.Normal(0.0, 1.0), chains=True)(x)


def own_core(wrong):
    x = D.Laplace(0.0, 1.0).sample([300]) if wrong else torch.randn(300)
    return UStatisticTest(models.NormalMMDCore(), models.Moments(), **QUICK)(x)


MODELS = {
    "Gamma, against a log-normal": skewed_law,
    "Beta, against a mixture of two": beta,
    "Student's t, against a Gumbel": student,
    "Laplace, against a normal": laplace,
    "quartic energy by score matching, against a tilt": partial(quartic, ScoreMatching),
    "the same by minimum KSD": partial(quartic, MinimumKSD),
    "mixture trained by Adam, against Laplace components": prefitted_mixture,
    "linear regression, against a curve": regression,
    "Gamma on a grid, against a log-normal": rounded,
    "four Markov chains, against a shift": chains,
    "a core of the user's own, against a Laplace": own_core,
}
# The size of each, and a fault that the test finds about half of the time.
MODULES = {
    "gaussian_graph": (4, 0.66),
    "torus_graph": (3, 0.5),
    "small_rbm": (6, 0.82),
    "student_columns": (3, 0.85),
    "cholesky_normal": (4, 0.66),
    "mixture_density_network": (2, 0.8),
}


def module(name, wrong, kernel=None):
    size, fault = MODULES[name]
    family, x, context = getattr(user_modules, name)(500, size, wrong * fault)
    return composite(family, kernel=kernel)(x, context=context)


# Each gives a family, and rows of one of its members.
FEW_ROWS = {
    "Gaussian, d = 1, n = 20": lambda: (Gaussian(1), normal(20, 1, None)),
    "Gaussian, d = 3, n = 40": lambda: (Gaussian(3), normal(40, 3, None)),
    "Gamma, n = 20": lambda: (gamma(), D.Gamma(2.0, 1.0).sample([20])),
}
EDGES = {
    "Gaussian, d = 2, n = 200": lambda: (Gaussian(2), normal(200, 2, None)),
    "Gaussian, d = 4, n = 50": lambda: (Gaussian(4), normal(50, 4, None)),
    "two clusters, d = 2, n = 200": lambda: (
        GaussianMixture(2, 2),
        normal(200, 2, None) + 8 * (normal(200, 1, None) > 0.4),
    ),
}
SCHEMES = {name: name for name in ("recentered", "influence", "projected", "taylor")}


def by_scheme(case, scheme):
    family, x = case()
    return composite(family, bootstrap=scheme)(x)


def weighted(design, test):
    draw, n = design
    x, weights = draw(n, None)
    return test(Gaussian(1))(x, weights=weights)


def laplace_columns(d):
    return D.Laplace(0.0, 0.5**0.5).sample([500, d])


def rotated_laplace():
    return Gaussian(50), laplace_columns(50) @ torch.linalg.qr(torch.randn(50, 50)).Q


def one_narrow_column():
    x = torch.randn(500, 100)
    x[:, 0] *= 0.5**0.5
    return Gaussian(100), x


# Each gives a fixed model, and 500 rows.
WIDE = {
    "true: a normal, d = 100": lambda: (Gaussian(100), torch.randn(500, 100)),
    "true: a flow trained on diamonds, d = 7": partial(with_own_draws, "diamonds", 500),
    "Laplace columns, d = 100": lambda: (Gaussian(100), laplace_columns(100)),
    "one variance halved, d = 100": one_narrow_column,
    "rotated Laplace columns, d = 50": rotated_laplace,
}


def wide(case, kernel):
    model, x = case()
    return fixed(model, kernel)(x)


def named_column(shift, columns):
    """The least p-value of some columns, when the first of 30 is shifted."""
    x = torch.randn(300, 30)
    x[:, 0] += shift
    return min(list(fixed(Gaussian(30), "aggregate")(x).column_pvalues.values())[columns])


def features(shift, count):
    kernel = GaussianKernel(whiten=True)
    if count:
        kernel = RandomFeatures(kernel, count, seed=int(torch.randint(2**31, ())))
    return composite(Gaussian(4), kernel=kernel)(two_bumps(2000, 4, shift, None))


def gamma_shape(excess):
    return KSDTest(D.Gamma(5.0, 0.2), "aggregate")(D.Gamma(5 + excess, 0.2).sample([500]))


def noisy_rbm(noise):
    rbm, x = models.large_rbm(noise, 1000)
    return KSDTest(Energy(rbm), "aggregate")(x)


# The cases of Schrab, Guedj and Gretton (2022), named with the power that they publish for KSDAgg.
KSDAGG = {
    "Gamma, shape 5.1 for 5: 0.17": partial(gamma_shape, 0.1),
    "Gamma, shape 5.2 for 5: 0.43": partial(gamma_shape, 0.2),
    "Gamma, shape 5.3 for 5: 0.75": partial(gamma_shape, 0.3),
    "Gamma, shape 5.4 for 5: 0.915": partial(gamma_shape, 0.4),
    "RBM, noise 0.01: 0.31": partial(noisy_rbm, 0.01),
    "RBM, noise 0.02: 0.99": partial(noisy_rbm, 0.02),
}

_PAPERS = {"n_resamples": 200, "progress": False}
PAPER_METHODS = {
    "recentered": partial(CompositeKSDTest, **_PAPERS),
    "published": partial(CompositeKSDTest, bootstrap="published", **_PAPERS),
    "wild": partial(CompositeKSDTest, bootstrap="wild", statistic="v", **_PAPERS),
    "MMD (Key et al.)": partial(MMDTest, **_PAPERS),
    "MMD (BFM)": BFMTest,
}
# Each is μ, c, d and n.
PAPER_LEVEL = list(itertools.product([0], [0.2, 1.0], [1, 2, 4], range(200, 700, 100)))
PAPER_POWER = list(itertools.product([1, 2, 4], [1.0], [1, 2, 4], range(100, 600, 100)))


def paper_row(setting):
    return "μ = {}, c = {}, d = {}, n = {}".format(*setting)


def paper(setting, method):
    mu, c, d, n = setting
    return method(Gaussian(d), kernel=GaussianKernel(c * math.sqrt(d)))(two_bumps(n, d, mu, None))


SCENARIOS = [
    *grid("gaussians", {f"d = {d}": d for d in (1, 2, 4, 10)}, KERNELS, 1000, gaussian),
    *level_and_power("models", MODELS, 400, 100),
    *level_and_power("modules", {name: partial(module, name) for name in MODULES}, 500, 100),
    *(
        Scenario("modules", name, "aggregate's level", 500, partial(module, name, 0, "aggregate"))
        for name in MODULES
    ),
    *grid("small", FEW_ROWS, {"default": None, "recentered": "recentered"}, 400, by_scheme),
    *grid("schemes", EDGES, SCHEMES, 2000, by_scheme),
    *grid("weights", DESIGNS, {"KSDTest": fixed, "CompositeKSDTest": composite}, 1000, weighted),
    *grid("columns", WIDE, KERNELS, 400, wide),
    *grid(
        "naming",
        {"shifted by 0.3": 0.3, "shifted by 0.2": 0.2},
        {"that column": slice(1), "another": slice(1, None)},
        400,
        named_column,
    ),
    *grid(
        "features",
        {"true": 0.0, "a mixture": 1.0},
        {"32": 32, "128": 128, "exact": None},
        200,
        features,
    ),
    *(Scenario("ksdagg", name, "aggregate", 200, call) for name, call in KSDAGG.items()),
    *grid("paper", {paper_row(each): each for each in PAPER_LEVEL}, PAPER_METHODS, 500, paper),
    *grid("paper", {paper_row(each): each for each in PAPER_POWER}, PAPER_METHODS, 300, paper),
]
