"""Users' subclasses of `Family` and `Estimator`, and their overrides on the built-in families."""

import math

import pytest
import torch
from models import Regression
from support import SCHEMES, Location, Polynomial, close, normal, same_result
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning, stein_matrix
from torchksd.diagnostics import diagnose
from torchksd.estimators import Estimator, MaximumLikelihood
from torchksd.families import (
    DistributionFamily,
    Family,
    Gaussian,
    GaussianMixture,
    LogDensity,
)
from torchksd.kernels import GaussianKernel

FEW = {"n_resamples": 39, "kernel": GaussianKernel()}


class Shifted(Family):
    def __init__(self):
        super().__init__()
        self.loc = nn.Parameter(torch.zeros(1))
        self.log_scale = nn.Parameter(torch.zeros(1))


class ByDensity(Shifted):
    def log_prob(self, x):
        return D.Normal(self.loc, self.log_scale.exp()).log_prob(x)

    def sample(self, n):
        return self.loc + torch.randn(n, 1, dtype=self.loc.dtype) * self.log_scale.exp()


class ByScore(Shifted):
    def score(self, x):
        return (self.loc - x) * (-2 * self.log_scale).exp()


@pytest.mark.parametrize("scheme", ["recentered", "projected", "parametric"])
def test_a_subclass_with_a_density_gives_the_built_in_result(scheme):
    x = 2 * normal(80, 1) + 1
    found, expected = (
        CompositeKSDTest(family, bootstrap=scheme, **FEW)(x, rng=0)
        for family in (ByDensity(), Gaussian(1))
    )
    same_result(found, expected, 1e-4)
    assert isinstance(found.model, ByDensity)


def test_a_subclass_with_a_score_gives_the_built_in_result():
    x = 2 * normal(80, 1) + 1
    tests = [CompositeKSDTest(f, bootstrap="recentered", **FEW) for f in (ByScore(), Gaussian(1))]
    same_result(*(test(x, rng=0) for test in tests), 1e-4)
    same_result(*(KSDTest(f)(x, rng=0) for f in (ByScore(), ByDensity())))


def test_a_subclass_may_be_conditional_and_bounded():
    class Waiting(Family):
        support = "positive"

        def log_prob(self, x, context):
            return D.Exponential(context.exp()).log_prob(x)

    context = normal(300, 1)
    x = D.Exponential(context.exp()).sample()
    wrapped = LogDensity(lambda x, c: D.Exponential(c.exp()).log_prob(x), support="positive")
    same_result(*(KSDTest(m)(x, context=context, rng=0) for m in (Waiting(), wrapped)))
    assert KSDTest(Waiting())(x, context=context.flip(0), rng=0).reject


def test_a_subclass_that_defines_nothing_is_told_what_to_define():
    with pytest.raises(TypeError, match=r"log_prob\(x\) or score\(x\)"):
        KSDTest(Shifted())(normal(30))


BUILT_IN = {
    "Gaussian": (Gaussian, (1,), {}),
    "mixture": (GaussianMixture, (1, 2), {}),
    "exponential": (Polynomial, (), {}),
    "distribution": (DistributionFamily, (D.Normal,), {"loc": 0.0, "scale": 1.0}),
    "wrapper": (LogDensity, (Location(),), {}),
}
OVERRIDES = {
    "log_prob": lambda self, x: -((x[:, 0] - 3) ** 2) / 2,
    "score": lambda self, x: 3 - x,
}


@pytest.mark.parametrize("method", OVERRIDES)
@pytest.mark.parametrize("name", BUILT_IN)
def test_an_override_on_a_built_in_family_is_honoured(name, method):
    base, arguments, options = BUILT_IN[name]
    family = type("Overridden", (base,), {method: OVERRIDES[method]})(*arguments, **options)
    x = normal(50, 1) + 3
    close(family.score(x), 3 - x)
    close(stein_matrix(family, x), stein_matrix(Gaussian(1, mean=3.0), x))
    assert KSDTest(family)(x - 3, rng=0).reject


class HeavyTailed(Gaussian):
    def log_prob(self, x, context=None):
        return D.Cauchy(self.mean, self.covariance[0].abs().sqrt()).log_prob(x)


def test_an_overridden_density_is_what_is_fitted():
    x = D.StudentT(3.0).sample((150, 1)).double()
    found = CompositeKSDTest(HeavyTailed(1), **FEW)(x, rng=0)
    cauchy = DistributionFamily(D.Cauchy, loc=0.0, scale=1.0)
    same_result(found, CompositeKSDTest(cauchy, **FEW)(x, rng=0), 1e-3)
    with pytest.raises(ValueError, match=r"its own sample\(n\)"):
        CompositeKSDTest(HeavyTailed(1), bootstrap="parametric", **FEW)(x)


def test_an_override_that_changes_nothing_keeps_the_sampler_and_the_likelihood():
    class Logged(Gaussian):
        def score(self, x, context=None):
            return super().score(x)

    class Doubled(Gaussian):
        def score(self, x, context=None):
            return 2 * super().score(x)

    x, options = normal(60, 1), {"estimator": MaximumLikelihood(), "bootstrap": "parametric", **FEW}
    found, expected = (CompositeKSDTest(f(1), **options)(x, rng=0) for f in (Logged, Gaussian))
    same_result(found, expected, 1e-4)
    with pytest.raises(ValueError, match="ScoreMatching"):
        CompositeKSDTest(Doubled(1), **options)(x)
    fitted = CompositeKSDTest(Doubled(1), **FEW)(x).parameters
    close(fitted["covariance"][0], 2 * x.var(0, correction=0), 1e-4)


class Moments(Estimator):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def forward(self, family, x, weights):
        self.sizes.append(len(weights))
        mean = weights @ x / len(x)
        variance = weights @ x**2 / len(x) - mean**2
        values = {"mean": mean, "covariance": variance, "loc": mean, "scale": variance.sqrt()}
        return values | {"log_scale": variance.log() / 2}


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "influence"])
def test_an_estimator_subclass_gives_the_built_in_result(scheme):
    x = normal(60, 1)
    found, expected = (
        CompositeKSDTest(Gaussian(1), estimator, bootstrap=scheme, **FEW)(x, rng=0)
        for estimator in (Moments(), None)
    )
    same_result(found, expected)


@pytest.mark.parametrize("family", [Location(), DistributionFamily(D.Normal, loc=0.0, scale=1.0)])
def test_an_estimator_subclass_is_called_on_batches_with_the_users_names(family):
    x, estimator = 3 * normal(60, 1), Moments()
    found = CompositeKSDTest(family, estimator, bootstrap="recentered", **FEW)(x, rng=0)
    same_result(found, CompositeKSDTest(Gaussian(1), bootstrap="recentered", **FEW)(x, rng=0))
    assert estimator.sizes == [1, 39]


def test_a_built_in_estimators_forward_may_be_overridden():
    class Inflated(MaximumLikelihood):
        def forward(self, family, x, weights=None, *, context=None):
            values = super().forward(family, x, weights, context=context)
            return values | {"log_scale": values["log_scale"] + math.log(2)}

    x, context = normal(60, 1), normal(60, 1, seed=1)
    found, plain = (
        CompositeKSDTest(Regression(1), estimator, **FEW)(x, context=context).parameters
        for estimator in (Inflated(), None)
    )
    close(found["log_scale"], plain["log_scale"] + math.log(2), 1e-6)


def test_an_estimator_subclass_reports_failures_and_wrong_shapes():
    class Failing(Moments):
        def forward(self, family, x, weights):
            values = super().forward(family, x, weights)
            values["mean"][3::20] = torch.nan
            return values

    class Unbatched(Estimator):
        def forward(self, family, x, weights):
            return {"mean": x.mean(0)}

    with pytest.warns(ReliabilityWarning):
        assert CompositeKSDTest(Gaussian(1), Failing(), **FEW)(normal(60, 1)).n_failed == 2
    with pytest.raises(ValueError, match="one value for each row of weights"):
        CompositeKSDTest(Gaussian(1), Unbatched(), **FEW)(normal(60, 1))


@pytest.mark.parametrize(("scheme", "added"), [("recentered", 0), ("taylor", 0), ("parametric", 1)])
def test_the_witness_does_not_refit_at_each_call(scheme, added):
    estimator = Moments()
    found = diagnose(CompositeKSDTest(Gaussian(1), estimator, bootstrap=scheme, **FEW), normal(60))
    before = len(estimator.sizes)
    for point in (0.0, 1.0, 2.0):
        found.witness([point])
    assert len(estimator.sizes) == before + added
