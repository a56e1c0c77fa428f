"""Fitting users' modules, and the scheme that the default then runs."""

import numpy as np
import pytest
import torch
import user_modules
from hypothesis import given
from hypothesis import strategies as st
from models import Quartic
from scipy import optimize, stats
from support import advised, close, counts, keeps_level, normal, resamples, same_result, tiny
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, FitError, ksd
from torchksd.composite import run_of
from torchksd.estimators import MinimumKSD, ScoreMatching
from torchksd.estimators._linear import LinearFit
from torchksd.families import (
    DistributionFamily,
    Energy,
    Gaussian,
    KernelExponentialFamily,
    LogDensity,
)
from torchksd.kernels import GaussianKernel, IMQKernel

FEW = {"n_resamples": 19}


class FullQuadratic(nn.Module):
    """Half of its matrix is redundant, and its constant has no effect."""

    def __init__(self, d):
        super().__init__()
        self.matrix = nn.Parameter(torch.eye(d))
        self.fields = nn.Parameter(torch.zeros(d))
        self.constant = nn.Parameter(torch.tensor(3.0))

    def forward(self, x):
        return (x @ self.matrix * x).sum(1) / 2 + x @ self.fields + self.constant


@tiny
@given(st.integers(-9, 9), st.sampled_from([0.0, 1e4]), st.booleans(), st.integers(0, 9))
def test_a_quadratic_energy_is_the_gaussian_in_any_units(exponent, offset, weighted, seed):
    x, indices = normal(60, 2, seed=seed), resamples(5, 60)
    weights = normal(60, seed=10).mul(0.3).exp() if weighted else None
    options = {"kernel": GaussianKernel(), "bootstrap": "recentered"}
    call = {"indices": indices, "weights": weights}
    found = CompositeKSDTest(Energy(FullQuadratic(2)), **options)(
        (x + offset) * 10**exponent, **call
    )
    same_result(found, CompositeKSDTest(Gaussian(2), **options)(x, **call), 1e-5)
    assert found.parameters["constant"] == 3


@tiny
def test_a_linear_score_on_simulated_samples():
    def draw(module, n):
        precision = (module.matrix + module.matrix.T) / 2
        mean = -torch.linalg.solve(precision, module.fields)
        return (
            mean
            + torch.randn(n, 2, dtype=mean.dtype) @ torch.linalg.cholesky(precision.inverse()).T
        )

    x, options = normal(50, 2), {"kernel": GaussianKernel(), "bootstrap": "parametric", **FEW}
    found = CompositeKSDTest(Energy(FullQuadratic(2), sample=draw), **options)(x, rng=0)
    same_result(found, CompositeKSDTest(Gaussian(2), **options)(x, rng=0), 1e-7)


class Powers(nn.Module):
    def __init__(self, link=None):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor([0.1, 0.5, 0.1, 0.1]))
        self.link = link or nn.Identity()

    def forward(self, x):
        return torch.cat([x, x**2, x**3, x**4], 1) @ self.link(self.weights)


@pytest.mark.parametrize(("estimator", "offset"), [(ScoreMatching(), 1000), (MinimumKSD(), 200)])
def test_powers_of_a_column_far_from_zero_are_not_taken_for_redundant(estimator, offset):
    x, family = normal(200, 1), Energy(Powers(), support="real")
    near, far = (
        ksd(CompositeKSDTest(family, estimator, bootstrap="wild")(each).model, each)
        for each in (x, x + offset)
    )
    close(far, near, 1e-3)


LINKS = {
    "none": (None, True),
    "a matrix": (lambda w: w.cumsum(0) * 3, True),
    "odd": (lambda w: w + w**3, False),
    "abs": (lambda w: torch.cat([w[:1], w[1:2].abs(), w[2:]]), False),
    "a clamp that the start is far from": (lambda w: w.clamp(max=100.0), False),
    "a product": (lambda w: w + w[0] * w[2], False),
}


@tiny
@pytest.mark.parametrize("name", LINKS)
def test_only_a_linear_score_is_taken_for_one(name):
    link, is_linear = LINKS[name]
    test = CompositeKSDTest(Energy(Powers(link)), bootstrap="wild", **FEW)
    x = normal(100, 1) * (0.05 if "clamp" in name else 1.0)
    assert isinstance(run_of(test, x, None, 0).scheme.fit, LinearFit) == is_linear


def test_linear_refits_make_no_pass_through_the_model():
    calls = []
    family = Energy(user_modules.GaussianGraph(2), lambda m, x: calls.append(1) or m(x))
    fit = run_of(CompositeKSDTest(family, **FEW), normal(200, 2), None, 0).scheme.fit
    calls.clear()
    thetas = fit.refit(counts(resamples(5, 200))).thetas
    found = fit.scores_at(thetas, slice(0, 200))
    assert not calls
    close(found, fit.model.scores(thetas))


def test_a_resample_may_lack_every_row_that_a_parameter_affects():
    module = user_modules.GaussianGraph(1)
    module.rare = nn.Parameter(torch.zeros(()))
    family = Energy(module, lambda m, x, c: m(x) + m.rare * c[:, 0] * x[:, 0])
    x, context = normal(100, 1), (torch.arange(100) < 2).double()[:, None]
    weights = 1 - context.T
    found = ScoreMatching()(family, x, weights, context=context)
    close(found["couplings"], [[0.5 / float(x[2:].var(correction=0))]])


def student_terms(theta, x):
    """Each row's score and Hyvärinen loss, by hand, for one column."""
    scale, shape = np.exp(theta[1:])
    z = (x - theta[0]) / scale
    score = -2 * shape * z / (1 + z * z) / scale
    return np.stack([score, score**2 / 2 - 2 * shape * (1 - z * z) / (1 + z * z) ** 2 / scale**2])


def student_loss(theta, x):
    return student_terms(theta, x)[1].mean()


# In large units, the start's peak is so narrow that it looks like a kink.
@pytest.mark.filterwarnings("ignore:The score seems to jump")
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (100, 500), (0.01, 0), (1000, 0)])
def test_gauss_newton_finds_scipys_minimum_in_raw_units(scale, offset):
    x = stats.t(5).rvs((700, 2), random_state=0)
    fit = ScoreMatching()(Energy(user_modules.StudentColumns(2)), scale * x + offset)
    found = [(fit["loc"] - offset) / scale, fit["log_scale"] - np.log(scale), fit["log_shape"]]
    for column, own in zip(x.T, torch.stack(found).T, strict=True):
        best = optimize.minimize(student_loss, [0, 1, 1], (column,), "Nelder-Mead", tol=1e-10)
        close(own, best.x, 1e-4)


class JointStudent(nn.Module):
    def __init__(self, d):
        super().__init__()
        self.loc = nn.Parameter(torch.zeros(d))
        self.root = nn.Parameter(torch.eye(d))
        self.log_shape = nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.log_shape.exp() * ((x - self.loc) @ self.root).square().sum(1).log1p()


@pytest.mark.filterwarnings("ignore:The score seems to jump")
@pytest.mark.parametrize("module", [user_modules.StudentColumns, JointStudent])
@pytest.mark.parametrize(
    ("scale", "offset"),
    [((1, 50, 2000), (0, 170, -5000)), ((0.01, 5, 300), (0.3, 7, 200)), ((30,), (200,))],
)
def test_columns_in_any_mix_of_units_get_the_same_fit(module, scale, offset):
    x = stats.multivariate_t(np.zeros(3), df=5).rvs(1000, random_state=0)
    plain, raw = (ScoreMatching()(Energy(module(3)), each) for each in (x, x * scale + offset))
    close(raw["log_shape"], plain["log_shape"], 1e-3)
    close(raw["loc"], plain["loc"].cpu().numpy() * scale + offset, 1e-3)


@pytest.mark.parametrize("estimator", [ScoreMatching(), MinimumKSD()])
def test_a_fit_that_is_flat_along_a_column_is_doubted(estimator):
    def energy(module, x):
        return (module.weight.exp() * x[:, :1].square() + x[:, 1:].square() / 2)[:, 0]

    family, x = Energy(nn.Linear(1, 1, bias=False), energy, support="real"), normal(100, 2)
    CompositeKSDTest(family, estimator, **FEW)(x, rng=0)
    with advised("flat fit"):
        CompositeKSDTest(family, estimator, **FEW)(x * torch.tensor([1, 0.01]), rng=0)


def test_only_an_exponential_family_may_have_any_number_of_parameters(monkeypatch):
    monkeypatch.setattr("torchksd.estimators._linear.MOST_PARAMETERS", 3)
    for family, is_linear in [(KernelExponentialFamily(4), True), (Energy(Powers()), False)]:
        test = CompositeKSDTest(family, bootstrap="wild", **FEW)
        assert isinstance(run_of(test, normal(200, 1), None, 0).scheme.fit, LinearFit) == is_linear


def test_a_spike_at_one_row_is_no_fit():
    """In these rows' first column, the loss falls all the way from the truth to such a spike."""
    with torch.device("cpu"):
        torch.manual_seed(2)
        family, x, _ = user_modules.student_columns(300, 2)
        dive = optimize.minimize(student_loss, [-1, 0.8, 1.1], (x[:, 0].numpy(),), "Nelder-Mead")
        assert dive.x[1] < -5
        with pytest.raises(FitError):
            ScoreMatching()(family, x)


def test_minimum_ksd_by_gauss_newton_is_stationary():
    family, x, _ = user_modules.student_columns(400, 2)
    model = CompositeKSDTest(family, MinimumKSD(), IMQKernel(), **FEW)(x).model
    ksd(model, x, IMQKernel(), "v").backward()
    assert max(p.grad.abs().max() for p in model.parameters()) < 1e-7


def test_a_minimum_at_infinity_is_reached_without_a_warning():
    x = stats.t(10).rvs((1500, 1), random_state=0)  # heavy tails leave the quartic term no weight
    fit = ScoreMatching()(Energy(Quartic()), x)
    close(fit["a"], 0.5 / np.mean(x**2), 1e-5)


def test_the_influence_of_score_matching_by_hand():
    family, x, _ = user_modules.student_columns(400, 1)
    fit = run_of(CompositeKSDTest(family, **FEW), x, None, 0).scheme.fit
    theta, column = fit.theta.cpu().numpy(), x[:, 0].cpu().numpy()
    steps = 1e-6 * np.eye(3)
    changes = [student_terms(theta + h, column) - student_terms(theta - h, column) for h in steps]
    jacobian, gradients = np.stack(changes, 1) / 2e-6
    expected = -np.linalg.solve(jacobian @ jacobian.T, gradients).T
    close(fit.influence()(torch.eye(400)), expected, 1e-6)


@pytest.mark.slow
def test_a_network_whose_loss_only_levels_off_is_tested_with_a_warning():
    family, x, context = user_modules.mixture_density_network(1000, 5)
    with advised("no minimum"):
        result = CompositeKSDTest(family, alpha=0.01, n_resamples=199)(x, context=context, rng=0)
    assert (result.bootstrap, result.reject) == ("projected", False)


def pareto(n):
    law = D.GeneralizedPareto if hasattr(D, "GeneralizedPareto") else pytest.skip("torch has none")
    x = law(0.0, 1.0, 0.2).sample((n, 1)).double()
    return DistributionFamily(law, ["loc"], loc=0.0, scale=1.0, concentration=0.1), x, None


def laplace(n):
    x = D.Laplace(0.0, 1.0).sample((n, 1)).double()
    return DistributionFamily(D.Laplace, loc=0.0, scale=1.0), x, None


SCHEMES = {
    "linear": (lambda: user_modules.gaussian_graph(400, 3), "recentered"),
    "over a hundred parameters": (lambda: user_modules.gaussian_graph(400, 13), "influence"),
    "not linear": (lambda: user_modules.student_columns(400, 2), "influence"),
    "maximum likelihood": (lambda: user_modules.cholesky_normal(400, 2), "influence"),
    "few rows": (lambda: user_modules.cholesky_normal(399, 2), "recentered"),
    "few rows for each parameter": (
        lambda: (
            LogDensity(nn.Linear(20, 1), lambda m, x, c: -((x - m(c)) ** 2) / 2),
            normal(400, 1),
            normal(400, 20, seed=1),
        ),
        "recentered",
    ),
    "a kink": (lambda: laplace(401), "recentered"),
    "a moving support": (lambda: pareto(400), "recentered"),
    "a closed form": (lambda: (Gaussian(13), normal(400, 13), None), "recentered"),
}


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.filterwarnings("ignore:Row .* alone makes up")
def test_the_result_names_the_scheme_that_ran(name):
    build, scheme = SCHEMES[name]
    family, x, context = build()
    found = CompositeKSDTest(family, **FEW)(x, context=context, rng=0)
    assert found.bootstrap == scheme
    same_result(found, CompositeKSDTest(family, bootstrap=scheme, **FEW)(x, context=context, rng=0))


@tiny
def test_refits_run_if_the_user_names_them_or_gives_resamples_or_weights_leave_few_rows():
    family, x, _ = user_modules.cholesky_normal(400, 2)
    gaussian = CompositeKSDTest(Gaussian(2), kernel=GaussianKernel(), **FEW)
    named = CompositeKSDTest(family, kernel=GaussianKernel(), bootstrap="recentered", **FEW)
    default = CompositeKSDTest(family, kernel=GaussianKernel(), **FEW)
    same_result(named(x, rng=0), gaussian(x, rng=0), 1e-4)
    for call in ({"indices": resamples(5, 400)}, {"weights": normal(400).exp(), "rng": 0}):
        same_result(default(x, **call), gaussian(x, **call), 1e-4)


@pytest.mark.simulation
@pytest.mark.parametrize("name", ["student_columns", "cholesky_normal"])
@pytest.mark.parametrize("weighted", [False, True])
@tiny
def test_the_default_passes_a_true_module_and_fails_a_wrong_one(name, weighted):
    def rejects(seed, fault=0.0):
        torch.manual_seed(seed)
        family, x, _ = getattr(user_modules, name)(500, 2, fault)
        weights = 1 + torch.rand(500) if weighted else None
        result = CompositeKSDTest(family, n_resamples=99)(x, weights=weights)
        assert result.bootstrap == "influence"
        return result.reject

    assert keeps_level(rejects)
    assert rejects(0, fault=0.95)
