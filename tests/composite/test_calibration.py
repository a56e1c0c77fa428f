"""Short simulations with fixed seeds. The long ones are in benchmarks/."""

import math
import random

import pytest
import torch
from models import Moments, NormalMMDCore, autoregression
from scipy.stats import binom
from support import advised, assert_level, close, keeps_level, normal
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, limit_law
from torchksd.baselines import BFMTest, MMDTest
from torchksd.estimators import MinimumMMD
from torchksd.families import DistributionFamily, Gaussian
from torchksd.kernels import GaussianKernel, RandomFeatures
from torchksd.ustat import UStatisticTest

FEW = {"n_resamples": 99}
TESTS = {
    "fixed": lambda: KSDTest(Gaussian(2), **FEW),
    "recentered": lambda: CompositeKSDTest(Gaussian(2), **FEW),
    "influence": lambda: CompositeKSDTest(Gaussian(2), bootstrap="influence", **FEW),
    "projected": lambda: CompositeKSDTest(Gaussian(2), bootstrap="projected", **FEW),
    "parametric": lambda: CompositeKSDTest(Gaussian(2), bootstrap="parametric", n_resamples=19),
    "aggregate": lambda: CompositeKSDTest(Gaussian(2), kernel="aggregate", **FEW),
    "features": lambda: CompositeKSDTest(Gaussian(2), kernel=RandomFeatures(None, 16), **FEW),
    "MMD": lambda: MMDTest(Gaussian(2), bootstrap="parametric", n_resamples=19),
}


def bumps(n, d, seed):
    return normal(n, d, seed=seed) + 3 * normal(n, 1, seed=seed + 1).sign()


def test_the_check_of_a_level_catches_a_test_that_never_rejects():
    uniform = torch.linspace(0.001, 1, 150)
    assert_level(uniform.tolist())
    for pvalues in (uniform.clamp_min(0.06), uniform / 3):
        with pytest.raises(AssertionError):
            assert_level(pvalues.tolist())


@pytest.mark.parametrize(("level", "low", "high"), [(0.05, 0.995, 1), (0.30, 0, 0.06)])
def test_the_sequential_check_tells_a_level_of_5_percent_from_one_of_30(level, low, high):
    source = random.Random(0)

    def pvalue():
        return source.random() * 0.05 / level

    kept = [keeps_level(lambda _: pvalue() <= 0.05) for _ in range(5000)]
    assert low <= sum(kept) / len(kept) <= high


@pytest.mark.simulation
@pytest.mark.parametrize("name", TESTS)
def test_level(name):
    test = TESTS[name]()
    assert_level([test(normal(120, 2, seed=seed), rng=seed).pvalue for seed in range(200)])


@pytest.mark.parametrize("name", TESTS)
def test_power(name):
    assert TESTS[name]()(bumps(500, 2, 0), rng=0).reject


@pytest.mark.simulation
def test_level_on_the_simplex():
    family = DistributionFamily(D.Dirichlet, concentration=torch.ones(3))
    test, true = (
        CompositeKSDTest(family, n_resamples=39),
        D.Dirichlet(torch.tensor([0.7, 2.0, 4.0])),
    )
    assert_level([test(true.sample((150,))).pvalue for _ in range(150)])
    bumpy = torch.cat([true.sample((200,)), true.sample((200,)).flip(1)])
    assert test(bumpy[torch.randperm(400)]).reject


@pytest.mark.simulation
def test_level_of_a_core_that_is_not_a_ksd():
    test = UStatisticTest(NormalMMDCore(), Moments(), **FEW)
    assert_level([test(normal(150, seed=seed), rng=seed).pvalue for seed in range(200)])
    assert test(bumps(300, 1, 0), rng=0).reject


@pytest.mark.simulation
@pytest.mark.parametrize(
    "test", [BFMTest(Gaussian(1)), MMDTest(Gaussian(1), **FEW)], ids=["BFM", "wild"]
)
def test_the_other_baselines_do_not_exceed_their_level(test):
    rejections = sum(
        test(normal(100, seed=seed).sort().values, rng=seed).reject for seed in range(200)
    )
    assert rejections <= binom.ppf(0.999, 200, 0.05)
    assert test(bumps(600, 1, 0), rng=0).reject


def test_keys_test_with_its_own_estimator():
    test = MMDTest(Gaussian(1), MinimumMMD(), bootstrap="parametric", n_resamples=19)
    assert test(bumps(150, 1, 0), rng=0).pvalue == 0.05


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:.*Run the chain for longer")  # a few of the chains look short
@pytest.mark.parametrize(("n", "correlation"), [(1000, 0.7), (1500, -0.9)])
def test_a_chain_needs_the_dependent_bootstrap(n, correlation):
    chains = [autoregression(n, correlation) for _ in range(200)]
    assert_level([KSDTest(Gaussian(1), flip_probability="auto", **FEW)(x).pvalue for x in chains])
    with advised("dependence", match="flip_probability='auto'"):
        wrong = sum(KSDTest(Gaussian(1), **FEW)(x).reject for x in chains)
    assert wrong > binom.ppf(0.999, 200, 0.05)


@pytest.mark.parametrize("correlation", [0.8, -0.9])
def test_the_tests_of_a_fitted_model_warn_of_a_chain(correlation):
    x, family, core = autoregression(300, correlation), Gaussian(1), NormalMMDCore()
    for test in (CompositeKSDTest(family), BFMTest(family), UStatisticTest(core, Moments(), **FEW)):
        with advised("dependence"):
            test(x)


def test_a_short_chain_is_flagged():
    with advised("short chain"):
        KSDTest(Gaussian(1), flip_probability="auto")(autoregression(300, 0.98))


LIMIT_MEAN = -1 / math.sqrt(3)


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("scheme", "mean"),
    [
        ("limit", LIMIT_MEAN),
        ("taylor", LIMIT_MEAN),
        ("recentered", LIMIT_MEAN),
        ("published", 0),
        ("naive", 0),
    ],
)
def test_the_factor_one_half(scheme, mean):
    """For N(θ, 1), the sample mean and ℓ = 1, the limit of the statistic has mean −1/√3."""
    family, kernel, draws = Gaussian(1, covariance=1.0), GaussianKernel(1.0), []
    for seed in range(12):
        x = normal(400, seed=seed)
        if scheme == "limit":
            draws.append(limit_law(family, x, None, kernel).sample(500, rng=seed).total)
        else:
            test = CompositeKSDTest(family, None, kernel, bootstrap=scheme, n_resamples=500)
            draws.append(test(x, rng=seed).null_distribution)
    assert torch.cat(draws).mean().item() == pytest.approx(mean, abs=0.07)  # four standard errors


def test_the_parts_of_the_limit_law():
    """With a = E k(X, X') = 1/√3: H* = 2a, Z₃ has variance 1, and cov(Z₂, Z₃) = −2a."""
    law = limit_law(Gaussian(1, covariance=1.0), normal(1500), None, GaussianKernel(1.0))
    draws, a = law.sample(4000, rng=0), -LIMIT_MEAN
    close(law.hessian, [[2 * a]], 0.05)
    close(law.covariance[1], [-2 * a, 1], 0.1)
    close(law.eigenvalues.sum(), 2.0, 0.05)  # E h(X, X) = E X² + 1
    means = [part.mean() for part in (draws.degenerate, draws.cross, draws.quadratic)]
    close(torch.stack(means), [0, -2 * a, a], 0.1)
