"""Other libraries' models, as they are."""

import copy
import math
import warnings

import normflows
import numpy as np
import pandas as pd
import pytest
import torch
import zuko
from nflows import flows as nflows
from pomegranate import distributions as pom
from pomegranate.gmm import GeneralMixtureModel
from sbi.inference.posteriors import DirectPosterior
from sbi.neural_nets import posterior_nn
from sbi.utils import BoxUniform, process_prior
from scipy import stats
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KernelDensity
from support import close, normal
from torchebm.core import DoubleWellModel, GaussianModel
from torchflows.bijections.finite.autoregressive.architectures import RealNVP
from torchflows.flows import Flow

from torchksd import CompositeKSDTest, KSDTest, criticize
from torchksd.families import LogDensity, Sampler
from torchksd.families._automatic import as_family

N = 300
LEVEL = 0.002  # some fifty true models must all pass
REJECTED = 0.01


@pytest.fixture(autouse=True)
def _on_the_cpu(device):
    if device.type != "cpu":
        pytest.skip("these libraries' models are built on the CPU")


def stein_pvalue(model, x, context=None):
    return KSDTest(model, n_resamples=999)(x, context=context, rng=0).pvalue


def criticism(model, x, context=None, n_resamples=1499):
    return criticize(model, x, context=context, n_resamples=n_resamples, rng=0)


def trained(model, log_prob, steps=15):
    """Far enough from the identity map that a wrong convention would show."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(steps):
        context = torch.randn(128, 2)
        optimizer.zero_grad()
        (-log_prob(context + 0.5 * torch.randn(128, 2) + 1, context).mean()).backward()
        optimizer.step()
    return model.eval()


def zuko_flow(conditional):
    flow = zuko.flows.MAF(2, 2 * conditional, transforms=2, hidden_features=(16,))
    trained(flow, lambda x, c: flow(c if conditional else None).log_prob(x))
    return flow, lambda c: flow(c).sample(() if conditional else (N,))


def nflows_flow(conditional):
    from nflows.distributions import StandardNormal
    from nflows.transforms import MaskedAffineAutoregressiveTransform as Layer

    flow = nflows.Flow(Layer(2, 16, 2 if conditional else None), StandardNormal([2]))
    trained(flow, lambda x, c: flow.log_prob(x, c if conditional else None))
    return flow, lambda c: flow.sample(1, c)[:, 0] if conditional else flow.sample(N)


def normflows_flow(conditional):
    base = normflows.distributions.DiagGaussian(2)
    layer = normflows.flows.MaskedAffineAutoregressive(2, 16, 2 if conditional else None)
    kind = normflows.ConditionalNormalizingFlow if conditional else normflows.NormalizingFlow
    flow = kind(base, [layer])
    trained(flow, lambda x, c: flow.log_prob(x, c) if conditional else flow.log_prob(x))
    return flow, lambda c: (flow.sample(N, c) if conditional else flow.sample(N))[0]


def torchflows_flow(conditional):
    flow = Flow(RealNVP((2,), context_shape=(2,) if conditional else None))
    for name, buffer in flow.named_buffers():
        if name.endswith(".value"):  # torchflows leaves these unused ones uninitialised
            buffer.fill_(math.nan)
    trained(flow, lambda x, c: flow.log_prob(x, c if conditional else None))
    return flow, lambda c: flow.sample(N, c)


def sbi_estimator(kind):
    theta = torch.randn(200, 2)
    options = {} if kind == "mdn" else {"num_transforms": 2}
    estimator = posterior_nn(kind, hidden_features=16, **options)(
        theta, theta + torch.randn(200, 2)
    )
    trained(estimator, lambda x, c: estimator.log_prob(x[None], c))
    return estimator, lambda c: estimator.sample((1,), c)[0]


FLOWS = {
    f"{build.__name__}-{conditional}": (build, conditional)
    for build in (zuko_flow, nflows_flow, normflows_flow, torchflows_flow)
    for conditional in (False, True)
}
FLOWS |= {f"sbi-{kind}": (sbi_estimator, kind) for kind in ("maf", "nsf", "mdn", "zuko_nsf")}


def assert_told_apart(model, x, wrong, context=None, *, has_gradient=True):
    """The library's own draws pass, ours have their law, and the wrong rows fail."""
    ours = as_family(model).sample(len(x), rng=1, context=context).reshape(len(x), -1)
    for mine, theirs in zip(ours.T, torch.as_tensor(x).reshape(len(x), -1).T, strict=True):
        assert stats.ks_2samp(mine, theirs, method="asymp").pvalue > 1e-3
    assert criticism(model, x, context).pvalue > LEVEL
    assert criticism(model, wrong, context, 299).pvalue <= REJECTED
    if has_gradient:
        assert stein_pvalue(model, x, context) > LEVEL
        assert stein_pvalue(model, wrong, context) <= REJECTED


@pytest.mark.libraries
@pytest.mark.parametrize("name", FLOWS)
def test_flows_and_estimators(name):
    build, conditional = FLOWS[name]
    model, draw = build(conditional)
    context = torch.randn(N, 2) if conditional else None
    with torch.no_grad():
        x = draw(context)
    state = copy.deepcopy(model.state_dict())
    assert_told_apart(model, x, x + 0.6, context)
    few = None if context is None else context[:60]
    assert criticism(model, x[:60].double() + 3, few, 299).reject  # with float64 stand-ins
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0, equal_nan=True)


@pytest.mark.libraries
@pytest.mark.parametrize("prior", ["box", "mixed"])
def test_a_direct_posterior_is_cut_to_its_prior(prior):
    estimator, _ = sbi_estimator("maf")
    one = torch.ones(1)
    parts = [torch.distributions.Uniform(0 * one, 2 * one), torch.distributions.Gamma(2 * one, one)]
    prior = (
        BoxUniform(torch.zeros(2), 2 * torch.ones(2)) if prior == "box" else process_prior(parts)[0]
    )
    posterior = DirectPosterior(estimator, prior, max_sampling_batch_size=100)
    context = 0.7 * torch.randn(N, 2).clamp(-1.5, 1.5)
    theta = posterior.sample_batched((1,), context, show_progress_bars=False)[0]
    assert prior.support.check(as_family(posterior).sample(N, context=context)).all()
    assert_told_apart(posterior, theta, theta / 2, context)

    with pytest.raises(ValueError, match=r"context=.*set_default_x"):
        KSDTest(posterior)(theta)
    posterior.set_default_x(context[:1])
    theta = posterior.sample((N,), show_progress_bars=False)
    assert_told_apart(posterior, theta, theta / 2)


@pytest.mark.libraries
def test_torchebm():
    x = normal(N, 2)
    gaussian = GaussianModel(torch.zeros(2), torch.eye(2))
    assert stein_pvalue(gaussian, x) == stein_pvalue(torch.distributions.Normal(x[0] * 0, 1), x)
    assert stein_pvalue(DoubleWellModel(), x) <= REJECTED
    assert criticism(gaussian, x).pvalue > LEVEL
    assert criticism(gaussian, 1.4 * x).pvalue <= REJECTED
    # It caches its dtype when first asked, which was while it had float64 stand-ins.
    assert gaussian(x.float()).dtype == gaussian.dtype == torch.float32


def two_gammas():
    return GeneralMixtureModel([pom.Gamma([2.0], [1.0]), pom.Exponential([3.0])], [0.3, 0.7])


POMEGRANATE = {
    "diagonal": (lambda: pom.Normal([1.0], [9.0], "diag"), [stats.norm(1, 3)]),
    "full": (lambda: pom.Normal([1.0, 0.0], [[9.0, 0], [0, 1]]), [stats.norm(1, 3), stats.norm()]),
    "lognormal": (lambda: pom.LogNormal([0.0], [0.64], "diag"), [stats.lognorm(0.8)]),
    "student": (lambda: pom.StudentT(6, [1.0], [4.0]), [stats.t(6, 1, 2)]),
    "gamma": (lambda: pom.Gamma([2.0], [4.0]), [stats.gamma(2, scale=0.25)]),
    "columns": (
        lambda: pom.IndependentComponents([pom.Exponential([2.0]), pom.Uniform([1.0], [3.0])]),
        [stats.expon(scale=2), stats.uniform(1, 2)],
    ),
    "poisson": (lambda: pom.Poisson([3.0]), [stats.poisson(3)]),
    "bernoulli": (lambda: pom.Bernoulli([0.3]), [stats.bernoulli(0.3)]),
}


@pytest.mark.libraries
@pytest.mark.parametrize("name", POMEGRANATE)
def test_pomegranate(name):
    build, columns = POMEGRANATE[name]
    model = build()
    source = np.random.default_rng(0)
    x = np.stack([column.rvs(N, random_state=source) for column in columns], axis=1)
    discrete = hasattr(columns[0], "pmf")
    logs = [(c.logpmf if discrete else c.logpdf)(v) for c, v in zip(columns, x.T, strict=True)]
    close(as_family(model).log_prob(torch.tensor(x).float()), sum(logs), 1e-5)
    state = copy.deepcopy(model.state_dict())
    wrong = np.stack([column.ppf(source.uniform(0.3, 1, N)) for column in columns], axis=1)
    assert_told_apart(model, x, wrong, has_gradient=not discrete)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)


@pytest.mark.libraries
def test_a_fitted_pomegranate_mixture():
    x = normal(2 * N, 2).float() + 3 * (torch.arange(2 * N) % 3 == 0)[:, None]
    model = GeneralMixtureModel([pom.Normal(), pom.Normal()], random_state=0).fit(x)
    close(as_family(model).log_prob(x), model.log_probability(x), 1e-5)
    rows = model.sample(N)
    assert_told_apart(model, rows, rows + 0.5)
    with pytest.raises(ValueError, match=r"fit\(x\)"):
        KSDTest(pom.Normal())


COVARIANCE = [[2.0, 1.0], [1.0, 1.0]]
SCIPY = {
    "gamma": stats.gamma(2.0, loc=1.0, scale=3.0),
    "columns": stats.beta([2.0, 0.5], 3.0),
    "poisson": stats.poisson(4.0),
    "binomial": stats.binom(10, 0.3),
    "table": stats.rv_discrete(values=([1, 2, 5], [0.2, 0.3, 0.5])),
    "normal": stats.multivariate_normal([0.0, 1.0], COVARIANCE, seed=3),
    "student": stats.multivariate_t([0.0, 1.0], COVARIANCE, df=4),
    "dirichlet": stats.dirichlet([2.0, 3.0, 4.0]),
}


def scipy_rows(name, seed=0):
    size = (N, 2) if name == "columns" else N
    return SCIPY[name].rvs(size=size, random_state=seed)


@pytest.mark.parametrize("name", SCIPY)
def test_scipy(name):
    model, x = SCIPY[name], scipy_rows(name)
    log_density = getattr(model, "logpdf", None) or model.logpmf
    expected = log_density(x.T if name == "dirichlet" else x).reshape(N, -1).sum(1)
    close(as_family(model).log_prob(torch.tensor(x)), expected)
    others = scipy_rows(name, 1)
    first_is_larger = x.reshape(N, -1)[:, 0] > others.reshape(N, -1)[:, 0]
    larger = np.concatenate([x[first_is_larger], others[~first_is_larger]])
    assert_told_apart(model, x, np.random.default_rng(0).permutation(larger), has_gradient=False)


@pytest.mark.parametrize(
    ("model", "other"),
    [
        (stats.multinomial(10, [0.2, 0.3, 0.5]), stats.multinomial(10, [0.3, 0.2, 0.5])),
        (stats.wishart(4, np.eye(2)), stats.wishart(4, [[1, 0.4], [0.4, 1]])),
        (stats.vonmises_fisher([0, 0, 1.0], 5), stats.vonmises_fisher([0, 0, 1.0], 3)),
    ],
    ids=["multinomial", "wishart", "sphere"],
)
def test_scipys_other_multivariate_distributions(model, other):
    x, wrong = (each.rvs(size=N, random_state=0) for each in (model, other))
    assert_told_apart(model, x, wrong, has_gradient=False)
    with pytest.raises(ValueError, match="criticize"):
        KSDTest(model)(x)


def test_scipys_von_mises_is_periodic():
    angles = stats.vonmises(2.0).rvs(N, random_state=0) % (2 * math.pi)
    assert criticism(stats.vonmises(2.0), angles).pvalue > LEVEL
    assert criticism(stats.vonmises(2.0, loc=0.5), angles).pvalue <= REJECTED


def test_scipys_random_variables_and_kernel_estimates():
    x = normal(N, 2)
    variable, estimate = stats.Normal(mu=[0.0, 1.0], sigma=2.0), stats.gaussian_kde(x.T)
    close(as_family(variable).log_prob(x), variable.logpdf(x.numpy()).sum(1))
    close(as_family(estimate).log_prob(x), estimate.logpdf(x.T))
    assert_told_apart(variable, variable.sample(N, rng=0), x, has_gradient=False)
    assert_told_apart(estimate, estimate.resample(N, seed=0).T, x / 2, has_gradient=False)
    with pytest.raises(TypeError, match="Freeze it"):
        KSDTest(stats.norm)


def sklearn_mixture():
    x = normal(N, 2).numpy() + 8 * (np.arange(N) % 2)[:, None]
    return GaussianMixture(2, random_state=0).fit(pd.DataFrame(x, columns=["a", "b"])), x


@pytest.mark.libraries
def test_scikit_learn():
    model, x = sklearn_mixture()
    with warnings.catch_warnings(action="error"):
        found = as_family(model).log_prob(torch.tensor(x))
    close(found, model.score_samples(pd.DataFrame(x, columns=["a", "b"])))
    in_first_half = (Sampler(model).sample(2 * N, rng=0)[:N, 0] > 4).double().mean()
    assert abs(in_first_half - 0.5) < 4 * math.sqrt(0.25 / N)
    assert model.random_state == 0
    rows = np.random.default_rng(0).permutation(model.sample(N)[0])
    lopsided = np.delete(rows, np.flatnonzero(rows[:, 0] > 4)[::2], axis=0)
    assert_told_apart(model, rows, lopsided, has_gradient=False)
    estimate = KernelDensity(bandwidth=0.5).fit(x)
    assert_told_apart(estimate, estimate.sample(N, random_state=0), x + 1, has_gradient=False)


@pytest.mark.parametrize("model", [SCIPY["gamma"], SCIPY["normal"], sklearn_mixture()[0]])
def test_numpy_samplers_follow_our_seed_alone(model):
    family = as_family(model)
    stream = np.random.get_state()
    assert torch.equal(family.sample(9, rng=1), family.sample(9, rng=1))
    assert not torch.equal(family.sample(9), family.sample(9))
    np.testing.assert_equal(np.random.get_state(), stream)


@pytest.mark.parametrize("test", [KSDTest, CompositeKSDTest])
@pytest.mark.parametrize("model", [SCIPY["normal"], sklearn_mixture()[0]])
def test_a_numpy_model_is_sent_to_criticize(test, model):
    with pytest.raises(ValueError, match=r"no gradient.*criticize"):
        test(model)(normal(N, 2))
    assert criticism(model, normal(N, 2)).reject


def test_a_wrapped_numpy_density_is_sent_there_too():
    with pytest.raises(ValueError, match=r"no gradient.*criticize"):
        KSDTest(LogDensity(stats.norm().logpdf))(normal(N))
