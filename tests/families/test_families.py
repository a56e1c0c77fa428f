import numpy as np
import pytest
import torch
from scipy import stats
from support import Location, Polynomial, close, normal
from torch import distributions as D

from torchksd import CompositeKSDTest, KSDTest, stein_matrix
from torchksd.families import (
    DistributionFamily,
    Energy,
    Gaussian,
    GaussianMixture,
    KernelExponentialFamily,
    LogDensity,
    Score,
)


def bumpy():
    family = KernelExponentialFamily(3)
    family.theta.data += torch.tensor([1.0, -3.0, 2.0], device="cpu")
    return family


SAMPLERS = {
    "gaussian": lambda: Gaussian(2, [1.0, -1.0], [[2.0, 0.8], [0.8, 1.0]]),
    "mixture": lambda: GaussianMixture(2, 3),
    "kernel exponential": bumpy,
    "distribution": lambda: DistributionFamily(D.StudentT, df=5.0, loc=1.0, scale=2.0),
    "log density": lambda: LogDensity(D.Gumbel(torch.zeros(2).double(), 1.0)),
}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.filterwarnings("ignore:The rows fall into")
def test_contract(name):
    family = SAMPLERS[name]()
    x = family.sample(1500, rng=0)
    assert x.ndim == 2
    assert torch.equal(x, family.sample((1500,), rng=0))
    steps = 1e-6 * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    slopes = [
        (family._log_density(x + e, None) - family._log_density(x - e, None)) / 2e-6 for e in steps
    ]
    close(family.score(x), torch.stack(slopes, 1), 1e-6)
    assert KSDTest(family, n_resamples=199, alpha=0.005)(x, rng=0).pvalue > 0.005
    assert KSDTest(family, n_resamples=199)(1.3 * x, rng=0).reject


def test_densities_match_scipy():
    x = normal(9, 2)
    expected = stats.multivariate_normal([1, -1], [[2, 0.8], [0.8, 1]]).logpdf(x.cpu())
    close(SAMPLERS["gaussian"]().log_prob(x), expected)
    parts = [stats.multivariate_normal([m, 0]).pdf(x.cpu()) for m in (-2, 0, 2)]
    close(GaussianMixture(2, 3).log_prob(x), np.log(np.mean(parts, 0)))


def test_the_three_wrappers_agree():
    x, model = normal(20, 2), Location(2)
    expected = stein_matrix(Gaussian(2), x)
    for family in (
        model,
        D.Normal(torch.zeros(2), 1.0),
        LogDensity(model, lambda module, x: module.log_prob(x).sum(1)),
        Energy(lambda x: x.square().sum(1, keepdim=True) / 2),
        Score(model, lambda module, x: module.loc - x),
    ):
        close(stein_matrix(family, x), expected)


def test_a_support_is_mapped_with_its_jacobian():
    x = normal(20, 1).exp()
    expected = stein_matrix(Gaussian(1), x.log())
    for family in (
        D.LogNormal(0.0, 1.0),
        Energy(lambda x: x.log() + x.log() ** 2 / 2, support="positive"),
        Score(lambda x: -(1 + x.log()) / x, support=D.constraints.positive),
    ):
        close(stein_matrix(family, x), expected)
    logit_normal = D.TransformedDistribution(
        D.Normal(0.0, 1.0), [D.SigmoidTransform(), D.AffineTransform(2.0, -3.0)]
    )
    close(stein_matrix(logit_normal, 2 - 3 * x / (1 + x)), expected)


def test_the_simplex_with_two_parts_is_the_interval():
    x = normal(20, 1).sigmoid()
    found = stein_matrix(D.Dirichlet(torch.tensor([2.0, 3.0])), torch.cat([x, 1 - x], 1))
    close(found, stein_matrix(D.Beta(2.0, 3.0), x))


def test_dirichlet_fit_solves_its_score_equation():
    family = DistributionFamily(D.Dirichlet, concentration=torch.ones(3))
    x = D.Dirichlet(torch.tensor([0.7, 2.0, 4.0]).double()).sample((200,))
    fitted = CompositeKSDTest(family, n_resamples=19)(x).parameters["concentration"]
    close(fitted.digamma() - fitted.sum().digamma(), x.log().mean(0), 1e-6)


@pytest.mark.parametrize("bad", [-1.0, 0.0])
def test_a_row_outside_the_support_is_named(bad):
    import zuko  # noqa: F401  (it turns argument validation off)

    x = normal(50).exp()
    x[2], x[17] = torch.nan, bad
    family = DistributionFamily(D.LogNormal, loc=0.0, scale=1.0)
    for test in (
        CompositeKSDTest(family, nan_policy="omit"),
        KSDTest(D.LogNormal(0.0, 1.0), nan_policy="omit"),
    ):
        with pytest.raises(ValueError, match=r"row 17 .* support"):
            test(x)


def test_a_support_that_moves_is_refused_and_a_known_one_is_not():
    x = torch.rand(100, dtype=torch.float64) + 1
    for family in (
        DistributionFamily(D.Uniform, low=0.0, high=3.0),
        DistributionFamily(D.Pareto, scale=0.5, alpha=1.0),
    ):
        with pytest.raises(ValueError, match="support moves"):
            CompositeKSDTest(family)(x)
    pareto = DistributionFamily(D.Pareto, fixed="scale", scale=1.0, alpha=1.0)
    close(CompositeKSDTest(pareto, n_resamples=19)(x).parameters["alpha"], 1 / x.log().mean(), 1e-6)
    assert KSDTest(D.Uniform(1.0, 2.0))(x, rng=0).pvalue > 0.01


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: CompositeKSDTest(DistributionFamily(D.Poisson, rate=1.0))(normal(30)), "discrete"),
        (lambda: KSDTest(D.Poisson(3.0))(normal(30)), "discrete"),
        (lambda: DistributionFamily(D.Normal(0.0, 1.0)), "takes a class"),
        (lambda: DistributionFamily(D.Normal, loc=0.0), "starting value"),
        (lambda: DistributionFamily(D.Normal, ["sigma"], loc=0.0, scale=1.0), "sigma"),
        (lambda: DistributionFamily(D.Normal, loc=0.0, scale=-1.0), "scale"),
        (lambda: Gaussian(2, mean=[0.0] * 3), r"shape \(2,\)"),
        (lambda: Gaussian(2, covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: KSDTest(lambda x: -x), "LogDensity.*Energy.*Score"),
        (lambda: KSDTest(torch.nn.Bilinear(1, 1, 1))(normal(30)), "LogDensity.*Energy.*Score"),
        (lambda: KSDTest(D.Normal), "Pass an instance"),
        (lambda: KSDTest(D.Normal(torch.zeros(3), 1.0))(normal(30, 1)), "dimension 3"),
        (lambda: KSDTest(Location(3))(normal(30, 1)), "one value for each row"),
        (lambda: KSDTest(Score(lambda x: x.sum(1)))(normal(30, 2)), "x's shape"),
        (lambda: KSDTest(Energy(lambda x: x.detach() ** 2))(normal(30)), "gradient in x"),
        (lambda: KSDTest(Energy(lambda x: x.detach() * x))(normal(30)), "gradient in x"),
        (lambda: CompositeKSDTest(D.Normal(0.0, 1.0))(normal(30)), "nothing to fit"),
        (
            lambda: CompositeKSDTest(Polynomial(), bootstrap="parametric")(normal(50)),
            "cannot sample",
        ),
        (
            lambda: CompositeKSDTest(KernelExponentialFamily(2))(normal(50) + 1e4),
            "Centre and scale",
        ),
    ],
)
def test_bad_models(run, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run()
