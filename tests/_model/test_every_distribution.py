"""`criticize` on every class of `torch.distributions`: a report or our own error, never a raw one.

TORCHKSD_EXAMPLES=5000 raises the number of examples.
"""

import dis
import inspect
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import tiny
from torch import distributions as D
from torch.distributions import constraints

import torchksd
from torchksd import FitError, criticize
from torchksd.families import DistributionFamily, Energy, LogDensity, Sampler

pytestmark = tiny
EXAMPLES = int(os.environ.get("TORCHKSD_EXAMPLES", "40"))


def three(z):
    return z[..., None] * z.new_tensor([1.0, 0.0, -0.5])


def matrix(z):
    return torch.diag_embed(three(z).exp()) + 0.2


# Each takes real numbers of any shape, which is then the batch's.
LAWS = {
    "Bernoulli": lambda z: D.Bernoulli(logits=z),
    "Beta": lambda z: D.Beta(z.exp(), 2.0),
    "Binomial": lambda z: D.Binomial((3 + 4 * z.abs()).round().detach(), logits=z),
    "Categorical": lambda z: D.Categorical(logits=three(z)),
    "Cauchy": lambda z: D.Cauchy(z, 1.0),
    "Chi2": lambda z: D.Chi2(1 + z.exp()),
    "ContinuousBernoulli": lambda z: D.ContinuousBernoulli(logits=z),
    "Dirichlet": lambda z: D.Dirichlet(three(z).exp()),
    "Exponential": lambda z: D.Exponential(z.exp()),
    "FisherSnedecor": lambda z: D.FisherSnedecor(2 + z.exp(), 6.0),
    "Gamma": lambda z: D.Gamma(z.exp(), 2.0),
    "GeneralizedPareto": lambda z: D.GeneralizedPareto(0.0, z.exp(), z.tanh() / 3),
    "Geometric": lambda z: D.Geometric(logits=z),
    "Gumbel": lambda z: D.Gumbel(z, 2.0),
    "HalfCauchy": lambda z: D.HalfCauchy(z.exp()),
    "HalfNormal": lambda z: D.HalfNormal(z.exp()),
    "Independent": lambda z: D.Independent(D.Poisson(three(z).exp()), 1),
    "InverseGamma": lambda z: D.InverseGamma(2 + z.exp(), 1.0),
    "Kumaraswamy": lambda z: D.Kumaraswamy(1 + z.exp(), 2.0),
    "LKJCholesky": lambda z: D.LKJCholesky(3, 1 + z.exp()),
    "Laplace": lambda z: D.Laplace(z, 1.0),
    "LogNormal": lambda z: D.LogNormal(z, 0.5),
    "LogisticNormal": lambda z: D.LogisticNormal(three(z), 1.0),
    "LowRankMultivariateNormal": lambda z: D.LowRankMultivariateNormal(
        three(z), z.new_ones(3, 1), z.new_ones(3)
    ),
    "MixtureSameFamily": lambda z: D.MixtureSameFamily(
        D.Categorical(logits=three(z)), D.Binomial(z.new_tensor([2, 5, 5]), logits=three(z))
    ),
    "Multinomial": lambda z: D.Multinomial(6, logits=three(z)),
    "MultivariateNormal": lambda z: D.MultivariateNormal(three(z), matrix(z)),
    "NegativeBinomial": lambda z: D.NegativeBinomial(3.0, logits=z),
    "Normal": lambda z: D.Normal(z, 1.0),
    "OneHotCategorical": lambda z: D.OneHotCategorical(logits=three(z)),
    "OneHotCategoricalStraightThrough": lambda z: D.OneHotCategoricalStraightThrough(
        logits=three(z)
    ),
    "Pareto": lambda z: D.Pareto(z.exp(), 3.0),
    "Poisson": lambda z: D.Poisson(z.exp()),
    "RelaxedBernoulli": lambda z: D.RelaxedBernoulli(z.new_tensor(0.7), logits=z),
    "RelaxedOneHotCategorical": lambda z: D.RelaxedOneHotCategorical(
        z.new_tensor(0.7), logits=three(z)
    ),
    "StudentT": lambda z: D.StudentT(4.0, z),
    "TransformedDistribution": lambda z: D.TransformedDistribution(
        D.Gamma(2 + z.exp(), 1.0), D.AffineTransform(z, -2.0)
    ),
    "Uniform": lambda z: D.Uniform(z, z + 2),
    "VonMises": lambda z: D.VonMises(z, 2.0),
    "Weibull": lambda z: D.Weibull(z.exp(), 1.5),
    "Wishart": lambda z: D.Wishart(z.new_tensor(6.0), matrix(z)),
}
LAWS = {name: law for name, law in LAWS.items() if hasattr(D, name)}
DISTORTIONS = {
    "none": lambda x, other: x,
    "another member": lambda x, other: other,
    "shifted": lambda x, other: x + 1,
    "halved": lambda x, other: x / 2,
    "rounded": lambda x, other: x.double().round(),
    "one far row": lambda x, other: torch.cat([x[:1] + 1000, x[1:]]),
    "some zeros": lambda x, other: torch.cat([0 * x[::2], x[1::2]]),
    "one row repeated": lambda x, other: x[:1].expand_as(x),
    "sorted": lambda x, other: x.sort(0).values,
}
FORMS = 2 * ["bare", "context", "sampler", "mixed"] + ["fitted", "family", "mixed energy"]


class Regression(torch.nn.Module):
    def __init__(self, law):
        super().__init__()
        self.law, self.slope = law, torch.nn.Parameter(torch.ones(()))

    def forward(self, c):
        return self.law(self.slope * c)


class BesideABit(D.Distribution):
    """A law's columns, and then a bit."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, law):
        self.law, self.bit = law, D.Bernoulli(0.3)
        self.shape = law.batch_shape + law.event_shape
        super().__init__((), (self.shape.numel() + 1,), validate_args=False)

    @property
    def support(self):
        return constraints.cat([self.law.support, self.bit.support], -1, [self.shape.numel(), 1])

    def log_prob(self, value):
        own = self.law.log_prob(value[:, :-1].reshape(-1, *self.shape))
        return own.reshape(len(value), -1).sum(1) + self.bit.log_prob(value[:, -1])

    def sample(self, sample_shape=()):
        own = self.law.sample(sample_shape).reshape(*sample_shape, -1)
        return torch.cat([own, self.bit.sample((*sample_shape, 1))], -1)


def family_of(law):
    """With its own values as the start; or the law itself, if it is built from others."""
    names = inspect.signature(type(law)).parameters.keys() - {"validate_args"}
    if names & {"base_distribution", "component_distribution", "dim"}:
        return law
    spare = {"probs", "precision_matrix", "scale_tril", "lims"}  # the others say it all
    return DistributionFamily(type(law), **{name: getattr(law, name) for name in names - spare})


def case(name, form, batch, n):
    """A model, its own draws, those of another member of its class, and options."""
    build = LAWS[name]
    if form in ("context", "fitted"):
        c = torch.randn(n, *(batch or (1,)))
        model = Regression(build) if form == "fitted" else LogDensity(build)
        options = {"context": c, "fit": form == "fitted"}
        return model, build(c).sample(), build(1 - c).sample(), options
    z = torch.randn(batch)
    laws = [build(z), build(z + 1.5)]
    is_flat = len(laws[0].event_shape) + len(batch) < 2
    if form.startswith("mixed") and is_flat and name != "MixtureSameFamily":
        laws = [BesideABit(law) for law in laws]
    model = Sampler(laws[0]) if form == "sampler" else laws[0]
    if form == "family":
        model = family_of(model)
    if form == "mixed energy" and isinstance(model, BesideABit):
        model = Energy(lambda x: -laws[0].log_prob(x), support=laws[0].support)
    return model, *(law.sample((n,)) for law in laws), {}


def is_ours(error):
    """Whether a `raise` statement of the package made it, and not some operation that failed."""
    last = error.__traceback__
    while last.tb_next is not None:
        last = last.tb_next
    code = last.tb_frame.f_code
    in_package = Path(torchksd.__file__).parent in Path(code.co_filename).parents
    is_raised = dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return in_package and is_raised and isinstance(error, ValueError | TypeError | FitError)


def outcome(name, form, batch, n, distortion, wide, seed):
    """The report, or our own error."""
    torch.manual_seed(seed)
    model, own, other, options = case(name, form, batch, n)
    x = DISTORTIONS[distortion](own, other)
    if distortion == "rounded" and seed % 2:
        options["resolution"] = 1
    try:
        report = criticize(
            model, x.double() if wide else x, n_resamples=99, alpha=0.3, rng=seed, **options
        )
    except (ValueError, TypeError, FitError) as error:
        if not is_ours(error):
            raise
        return error
    assert 0 < report.pvalue <= 1 and report.reject == bool(report.findings)
    assert str(report) and not any(" nan" in finding.text for finding in report.findings)
    return report


def test_no_class_is_left_out():
    classes = {
        name
        for name, cls in vars(D).items()
        if inspect.isclass(cls) and issubclass(cls, D.Distribution)
    }
    assert classes - {"Distribution", "ExponentialFamily"} == set(LAWS)


def test_a_raw_error_is_told_from_ours():
    with pytest.raises(ValueError) as ours:
        criticize(D.Poisson(1.0), torch.rand(9))
    with pytest.raises(ValueError) as raw:
        criticize(LogDensity(lambda x: D.Normal(x, -1.0, validate_args=True)), torch.rand(9))
    assert is_ours(ours.value) and not is_ours(raw.value)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["bare", "context"])
def test_each_class_gets_a_report_on_its_own_draws(form):
    for name in LAWS:
        found = outcome(name, form, (), 20, "none", False, 0)
        assert not isinstance(found, Exception), (name, found)


def test_each_class_makes_a_family_and_a_multinomial_is_fitted():
    for build in LAWS.values():
        family_of(build(torch.zeros(())))
    x = D.Multinomial(6, torch.tensor([0.6, 0.3, 0.1])).sample((100,))
    report = criticize(family_of(LAWS["Multinomial"](torch.zeros(()))), x, rng=0)
    assert torch.allclose(report.parameters["logits"].softmax(0), x.mean(0) / 6, atol=1e-3)


@pytest.mark.slow
@settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
@given(
    name=st.sampled_from(sorted(LAWS)),
    form=st.sampled_from(FORMS),
    batch=st.sampled_from([(), (2,)]),
    n=st.sampled_from([8, 30]),
    distortion=st.sampled_from(sorted(DISTORTIONS)),
    wide=st.booleans(),
    seed=st.integers(0, 999),
)
def test_every_call_gives_a_report_or_our_own_error(name, form, batch, n, distortion, wide, seed):
    outcome(name, form, batch, n, distortion, wide, seed)
