import oracle
import pytest
import torch
from models import Moments, NormalMMDCore
from support import close, normal, reference, resamples, same_result, tiny
from torch import nn

from torchksd import CompositeKSDTest, ReliabilityWarning
from torchksd.estimators import MaximumLikelihood
from torchksd.families import Gaussian
from torchksd.kernels import GaussianKernel
from torchksd.ustat import UStatisticTest

SCHEMES = ["taylor", "published", "naive", "wild"]


class SteinCore(nn.Module):
    def __init__(self, length, fits_covariance=True):
        super().__init__()
        self.mean = nn.Parameter(torch.zeros(2))
        self.covariance = nn.Parameter(torch.eye(2), requires_grad=fits_covariance)
        self.width = length**2

    def forward(self, x, y):
        s, t = ((self.mean - rows) @ self.covariance.inverse() for rows in (x, y))
        gaps = (x[:, None] - y) / self.width
        squared = gaps.square().sum(-1)
        drift = ((s[:, None] - t) * gaps).sum(-1)
        return torch.exp(-squared * self.width / 2) * (s @ t.T + drift + 2 / self.width - squared)


def fit_moments(core, x):
    core.mean.data = x.mean(0)
    if core.covariance.requires_grad:
        core.covariance.data = x.T.cov(correction=0)


@tiny
@pytest.mark.parametrize("name", ["mean_only", "mean_and_covariance"])
def test_published_reproduces_the_reference(name):
    known = reference("published_bootstrap")
    core = SteinCore(known["bandwidth"], name != "mean_only")
    result = UStatisticTest(core, fit_moments, bootstrap="published")(
        known["x"], indices=known["indices"]
    )
    assert result.statistic == pytest.approx(known[name]["statistic"], rel=1e-8)
    assert result.null_distribution.tolist() == pytest.approx(known[name]["replicates"], rel=1e-8)
    assert not core.mean.any()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_stein_core_gives_the_composite_test(scheme):
    x, options = normal(70, 2), {"bootstrap": scheme, "n_resamples": 19}
    found = UStatisticTest(SteinCore(0.9), fit_moments, **options)(x, rng=0)
    same_result(
        found, CompositeKSDTest(Gaussian(2), None, GaussianKernel(0.9), **options)(x, rng=0)
    )


@tiny
@pytest.mark.parametrize("budget", ["20KB", "1GB"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_scheme_equals_a_double_loop(scheme, budget):
    x, indices, module = normal(12, 1), resamples(3, 12), NormalMMDCore()

    def core(theta):
        return torch.func.functional_call(module, {"mean": theta[0], "variance": theta[1]}, (x, x))

    fit = oracle.gaussian_fit
    expected = [
        oracle.general_replicate(scheme, core, fit(x), fit(x[rows]), rows) for rows in indices
    ]
    test = UStatisticTest(module, Moments(), bootstrap=scheme, max_memory=budget)
    close(test(x, indices=indices).null_distribution, torch.stack(expected))


def test_a_failed_refit_is_counted():
    calls = []

    def fit(core, x):
        calls.append(fit_moments(core, x))
        assert len(calls) != 7

    with pytest.warns(ReliabilityWarning):
        assert UStatisticTest(SteinCore(1.0), fit, n_resamples=29)(normal(70, 2)).n_failed == 1


@pytest.mark.parametrize(
    ("forward", "estimator", "message"),
    [
        (lambda self, x, y: (x - self.mean)[:, 0], Moments(), "every pair"),
        (lambda self, x, y: (x - self.mean) @ y.exp().T, Moments(), "symmetric"),
        (
            lambda self, x, y: NormalMMDCore.forward(self, x, y).detach(),
            Moments(),
            "finite differences",
        ),
        (NormalMMDCore.forward, nn.CosineSimilarity(), "dict"),
        (NormalMMDCore.forward, MaximumLikelihood(), "not cores"),
    ],
)
def test_bad_cores(forward, estimator, message):
    core = type("Core", (NormalMMDCore,), {"forward": forward})()
    with pytest.raises((TypeError, ValueError), match=message):
        UStatisticTest(core, estimator)(normal(40))
