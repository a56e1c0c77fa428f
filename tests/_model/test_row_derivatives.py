"""Each row's derivatives in θ: right for any module, and in few passes where `vmap` runs it."""

import pytest
import torch
import user_modules
from hypothesis import given
from hypothesis import strategies as st
from support import close, normal, same_result, tiny
from torch import nn

from torchksd import CompositeKSDTest, criticize, limit_law
from torchksd._data.reading import read_sample
from torchksd._model.derivatives import Jacobian
from torchksd._model.model import Model
from torchksd._runtime.workspace import Workspace
from torchksd.estimators import Prefitted
from torchksd.families import Energy, LogDensity, Score
from torchksd.families._automatic import as_family

pytestmark = tiny


def model_of(family, x, context=None, max_memory="512MiB"):
    workspace = Workspace(x.device, max_memory)
    return Model(as_family(family), read_sample(x, context), workspace, fitted=True)


def assert_jacobian_is_right(model, seed=0):
    theta = model.initial + 0.1 * normal(len(model.initial), seed=seed)
    steps = 1e-5 * torch.eye(len(theta), dtype=theta.dtype)
    expected = (model.scores(theta + steps) - model.scores(theta - steps)) / 2e-5
    close(Jacobian(model, theta).block(slice(0, len(theta)), slice(0, model.n)), expected, 1e-7)


@given(
    st.sampled_from(["torus_graph", "small_rbm", "cholesky_normal", "mixture_density_network"]),
    st.integers(2, 4),
    st.sampled_from(["512MiB", "200KB"]),
    st.integers(0, 99),
)
def test_the_jacobian_is_that_of_finite_differences(name, size, max_memory, seed):
    torch.manual_seed(seed)
    assert_jacobian_is_right(model_of(*getattr(user_modules, name)(20, size), max_memory), seed)


def branching(network, x):
    """`vmap` cannot run a branch on a value."""
    return network(x) if x.abs().max() < 1e6 else 2 * network(x)


def squeezed(network, x):
    """A batch of one row loses its axis."""
    return network.layers(x).squeeze()[:, None] + x.square().sum(1, keepdim=True)


def centered(network, x):
    """A row alone would have no score."""
    energy = network(x)
    return energy - energy.mean() * (len(x) == 1)


@pytest.mark.parametrize("fn", [branching, squeezed, centered])
def test_a_module_that_cannot_take_its_rows_one_by_one(fn):
    assert_jacobian_is_right(model_of(Energy(user_modules.EnergyNetwork(2, 4), fn), normal(20, 2)))


def test_a_network_that_gives_the_score():
    network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))
    assert_jacobian_is_right(model_of(Score(network), normal(20, 2)))


@pytest.mark.parametrize("name", ["gaussian_graph", "student_columns"])
def test_without_vmap_the_result_is_the_same(name):
    family, x, _ = getattr(user_modules, name)(400, 2)
    found, expected = (
        CompositeKSDTest(each, n_resamples=19)(x, rng=0)
        for each in (Energy(family.module, branching), family)
    )
    assert found.bootstrap == expected.bootstrap
    same_result(found, expected, 1e-6)


def test_batch_statistics_are_refused():
    family = Energy(user_modules.GaussianGraph(2), lambda m, x: m(x / x.detach().std(0)))
    with pytest.raises(ValueError, match="other rows"):
        CompositeKSDTest(family)(normal(400, 2))


class OnAGrid(nn.Module):
    """Its normalising constant is a sum over many points."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(12))

    def height(self, x):
        return (x * torch.arange(1, 13)).cos() @ self.weights - x[:, 0] ** 2 / 2

    def log_prob(self, x):
        grid = torch.linspace(-6, 6, 20_000, dtype=x.dtype)[:, None]
        return self.height(x) - self.height(grid).logsumexp(0)


def test_rows_get_no_copies_of_a_large_normalising_sum(monkeypatch):
    monkeypatch.setattr(Model, "_each_alone", lambda *_: pytest.fail("each row had its own grid"))
    assert_jacobian_is_right(model_of(OnAGrid(), normal(20, 1)))


class Waves(nn.Module):
    """An energy that is linear in its p parameters, unless it `bends`."""

    def __init__(self, p, bends=False):
        super().__init__()
        self.register_buffer("frequencies", normal(2, p).float())
        self.weights = nn.Parameter(torch.zeros(p))
        self.bends = bends

    def forward(self, x):
        weights = self.weights.sinh() if self.bends else self.weights
        return (2 * x @ self.frequencies).cos() @ weights + x.square().sum(1) / 2


def regression(p):
    line = nn.Linear(p, 1)
    return LogDensity(line, lambda m, x, c: -((x - m(c)) ** 2) / 2, sample=draw_regression)


def draw_regression(line, n, context):
    return line(context) + torch.randn(n, 1)


X = normal(120, 2)
CALLS = {
    "recentered": lambda p: CompositeKSDTest(Energy(Waves(p)), n_resamples=19)(X),
    "influence": lambda p: CompositeKSDTest(Energy(Waves(p)), bootstrap="influence")(X),
    "projected": lambda p: CompositeKSDTest(Energy(Waves(p, bends=True)), Prefitted())(X),
    "limit_law": lambda p: limit_law(Energy(Waves(p)), X),
    "criticize": lambda p: criticize(
        regression(p), X[:, :1], context=normal(120, p, seed=1), fit=Prefitted(), rng=0
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_backward_passes_do_not_grow_with_the_parameters(name, monkeypatch):
    passes = []
    grad = torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: passes.append(1) or grad(*a, **k))

    def count(p):
        passes.clear()
        CALLS[name](p)
        return len(passes)

    assert count(40) - count(10) < 15  # one pass for each parameter would add 30 or more
