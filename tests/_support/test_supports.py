"""A true model with a bounded or periodic support is never rejected in silence."""

import math
import warnings

import numpy as np
import pyro.distributions
import pytest
import torch
import zuko
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from models import Quartic, draw_from_energy
from scipy import stats
from support import advised, assert_level, close, lone_rows, normal, same_result
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning
from torchksd.families import DistributionFamily, Energy, LogDensity, Score

T = torch.tensor
FEW = {"n_resamples": 99}


def mixture(components):
    return D.MixtureSameFamily(D.Categorical(torch.ones(2)), components)


def scaled_sigmoid():
    return D.ComposeTransform([D.SigmoidTransform(), D.AffineTransform(0, 10)])


NESTED = {
    "truncated": lambda: zuko.distributions.Truncated(D.Normal(0.0, 1.0), T(0.0), T(2.0)),
    "angles": lambda: mixture(D.VonMises(T([0.0, 2.5]), T([2.0, 2.0]))),
    "composed": lambda: D.TransformedDistribution(D.Normal(0.0, 2.0), scaled_sigmoid()),
    "masked": lambda: pyro.distributions.VonMises(2.0, 1.0).mask(True),
    "flow": lambda: zuko.distributions.NormalizingFlow(
        zuko.transforms.ComposedTransform(scaled_sigmoid().inv), D.Normal(0.0, 2.0)
    ),
    "joint": lambda: zuko.distributions.Joint(D.Uniform(0.0, 1.0), D.VonMises(3.0, 1.0)),
    "by column": lambda: D.TransformedDistribution(
        D.Normal(torch.zeros(2), 1.0),
        D.CatTransform([D.ExpTransform(), D.SigmoidTransform()], dim=-1, lengths=[1, 1]),
    ),
    "circular flow": lambda: zuko.flows.NCSF(2, transforms=1, hidden_features=(4,))(),
}


@pytest.mark.simulation
@lone_rows
@pytest.mark.parametrize("name", NESTED)
def test_a_nested_support_is_found(name):
    distribution = NESTED[name]()
    test = KSDTest(distribution, **FEW)
    samples = distribution.sample((150, 120))
    assert_level([test(x).pvalue for x in samples])
    pooled = samples.reshape(-1, samples[0, 0].numel())[:1200]
    lower_half = pooled[pooled[:, 0] < pooled[:, 0].median()]
    assert test(lower_half).reject


def leaves():
    return st.sampled_from(
        [
            D.Normal(T([0.0, 1.0]), 1.0),
            D.Gamma(T([1.0, 2.0]), 1.0),
            D.Beta(T([1.0, 2.0]), 1.0),
            D.VonMises(T([0.0, 2.5]), 1.0),
            D.Uniform(T([-1.0, -1.0]), T([2.0, 2.0])),
            D.Uniform(T([-1.0, 0.0]), T([1.0, 2.0])),
            D.Exponential(T([1.0, 3.0])),
            D.Laplace(T([0.0, 1.0]), 1.0),
            zuko.distributions.Truncated(D.Normal(T([0.0, 1.0]), 1.0), T(-0.5), T(math.inf)),
        ]
    )


def transforms():
    plain = st.sampled_from(
        [
            D.AffineTransform(1.0, -0.5),
            D.AffineTransform(-0.5, 1.5),
            D.SigmoidTransform(),
            D.SoftplusTransform(),
        ]
    )
    return plain | st.lists(plain, min_size=2, max_size=2).map(D.ComposeTransform)


@st.composite
def nestings(draw):
    distribution = draw(leaves())
    for step in draw(st.lists(st.sampled_from("ttcmi"), min_size=1, max_size=3)):
        if step == "t":
            distribution = D.TransformedDistribution(distribution, draw(transforms()))
        elif step == "c" and isinstance(distribution, D.Normal | D.Exponential | D.Laplace):
            distribution = zuko.distributions.Truncated(distribution, T(0.25), T(1.5))
        elif step == "m" and distribution.batch_shape:
            distribution = mixture(distribution)
        elif step == "i" and distribution.batch_shape:
            distribution = D.Independent(distribution, 1)
    return distribution


@pytest.mark.libraries
@lone_rows
@settings(max_examples=40)
@given(nestings())
def test_any_nesting_passes_its_own_draws_or_is_refused_for_its_jumps(distribution):
    torch.manual_seed(0)
    samples = distribution.sample((4, 400))
    if torch.__version__ < "2.7":
        try:
            distribution.log_prob(samples[0])
        except RuntimeError:  # it cannot validate a mixture whose components have bounds
            reject()
        except ValueError:
            pass  # a draw of one component lies outside another, which the test must say too
    try:
        pvalues = [KSDTest(distribution, **FEW)(x).pvalue for x in samples]
    except ValueError as error:
        assert "bounds differ between the mixture's components" in str(error)
        return
    assert stats.combine_pvalues(pvalues).pvalue > 1e-4  # four p-values of 0.01 give 1.2e-5


class Cut(D.Distribution):
    """A class that calls its support real, as many do."""

    support = D.constraints.real

    def __init__(self, jump=False):
        super().__init__(validate_args=False)
        self.jump = jump

    def log_prob(self, x):
        return -x * x / 2 + self.jump * math.log(3) * (x > 0)

    def sample(self, shape=()):
        size = torch.randn(shape).abs()
        return torch.where(torch.rand(shape) < 0.25 * self.jump, -size, size)


@pytest.mark.parametrize(
    "distribution", [Cut(), Cut(jump=True), zuko.distributions.Sort(D.Normal(0.0, 1.0), 2)]
)
def test_an_unknown_class_is_caught_by_its_own_draws(distribution):
    with advised("boundary"):
        assert KSDTest(distribution, **FEW)(distribution.sample((600,))).reject


def test_a_sound_unknown_class_is_rejected_without_a_warning():
    model = LogDensity(lambda x: -x * x / 2, sample=lambda _, n: torch.randn(n, 1))
    assert KSDTest(model, **FEW)(normal(300) + 1).reject


def posterior(support=None):
    t = 2 * torch.rand(300, 2) - 1
    model = LogDensity(lambda t, c: -((t - c) ** 2).sum(1) / 0.18, support=support)
    return KSDTest(model, **FEW)(t, context=t + 0.3 * torch.randn(300, 2))


@pytest.mark.simulation
def test_data_that_stop_abruptly_are_reported_and_the_advice_works():
    with advised("boundary", match="interval"):
        posterior()
    assert_level([posterior(D.constraints.interval(-1, 1)).pvalue for _ in range(150)])


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("wrapper", "function", "draw"),
    [
        (Score, lambda x: -torch.ones_like(x), lambda: D.Exponential(1.0).sample((300,))),
        (Score, lambda x: -x, lambda: torch.randn(300).abs()),
        (Energy, lambda x: x * x / 2, lambda: torch.randn(300).abs()),
    ],
)
def test_an_undeclared_half_line_is_reported_and_the_advice_works(wrapper, function, draw):
    with advised("boundary", match="support='positive'"):
        KSDTest(wrapper(function), **FEW)(draw())
    test = KSDTest(wrapper(function, support="positive"), **FEW)
    assert_level([test(draw()).pvalue for _ in range(150)])
    assert test(2 * draw()).reject


def test_a_fitted_energy_with_an_undeclared_boundary_is_reported():
    class Quadratic(nn.Module):
        def __init__(self):
            super().__init__()
            self.theta = nn.Parameter(torch.ones(2))

        def forward(self, x):
            return self.theta[0] * x + self.theta[1] * x * x

    with advised("boundary"):
        CompositeKSDTest(Energy(Quadratic()), **FEW)(normal(500).abs())


@pytest.mark.simulation
def test_a_wrong_fit_to_a_steep_tail_is_seldom_taken_for_a_boundary():
    test = CompositeKSDTest(Energy(Quartic()), **FEW)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        results = [test(draw_from_energy(lambda x: x**4 - x**2 + x / 2, 300)) for _ in range(80)]
    assert sum(result.reject for result in results) > 40
    assert sum(bool(result.warnings) for result in results) <= stats.binom.ppf(0.999, 80, 0.01)


@pytest.mark.skipif(not hasattr(D, "GeneralizedPareto"), reason="this torch lacks the class")
@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("shape", [0.5, -0.2])
@pytest.mark.parametrize("start", [0.1, -0.3])
def test_the_generalised_pareto_has_scipys_fit(shape, start):
    arguments = {"loc": 0.0, "scale": 1.0, "concentration": start}
    test = CompositeKSDTest(DistributionFamily(D.GeneralizedPareto, ["loc"], **arguments), **FEW)
    x = stats.genpareto(shape, scale=2).rvs(300, random_state=0)
    result, (concentration, _, scale) = test(x, rng=0), stats.genpareto.fit(x, floc=0)
    close(
        [result.parameters["concentration"], result.parameters["scale"]],
        [concentration, scale],
        1e-3,
    )
    assert result.pvalue > 0.01 and result.n_failed == 0
    assert test(stats.lognorm(0.7).rvs(300, random_state=0) + 0.5, rng=0).reject


def test_a_bound_that_is_computed_from_theta_but_stays_put_is_allowed():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.log_scale = nn.Parameter(torch.zeros(()))

        def forward(self):
            scale = D.AffineTransform(0.0, self.log_scale.exp())
            return D.TransformedDistribution(D.Exponential(torch.ones_like(self.log_scale)), scale)

    x = D.Exponential(0.5).sample((200,)).double()
    plain = DistributionFamily(D.Exponential, rate=1.0)
    same_result(*(CompositeKSDTest(f, **FEW)(x, rng=0) for f in (Scaled(), plain)), 1e-4)


@pytest.mark.parametrize(
    "test",
    [
        KSDTest(D.VonMises(2.5, 1.0), **FEW),
        KSDTest(Energy(lambda x: -torch.cos(x - 2.5), support="circle"), **FEW),
        CompositeKSDTest(DistributionFamily(D.VonMises, loc=0.0, concentration=1.0), **FEW),
    ],
)
def test_angles_are_periodic(test):
    x = D.VonMises(2.5, 1.0).sample((200,)).double()
    expected = test(x, rng=0)
    for turned in (x % (2 * math.pi), x - 4 * math.pi):
        same_result(test(turned, rng=0), expected, 1e-5)
    at_cut = [test(torch.cat([x, x.new_tensor([end])]), rng=0) for end in (math.pi, -math.pi)]
    same_result(*at_cut, 1e-5)
    assert at_cut[0].pvalue > 0.01
    with advised("degrees"):
        test(x.rad2deg())


def test_rounded_proportions_are_renormalised():
    distribution = D.Dirichlet(T([3.0, 4.0, 5.0]))
    test, x = KSDTest(distribution, **FEW), distribution.sample((300,)).double().round(decimals=3)
    same_result(test(x, rng=0), test(x / x.sum(1, keepdim=True), rng=0))
    with pytest.raises(ValueError, match="sum to 1"):
        test(1.2 * x)


def test_a_support_that_no_map_reaches_points_to_criticize():
    steps = mixture(D.Uniform(T([0.0, 1.0]), T([2.0, 4.0]), validate_args=False))
    with pytest.raises(ValueError, match=r"not smooth.*criticize"):
        KSDTest(steps)(np.linspace(0.1, 3.9, 50))
