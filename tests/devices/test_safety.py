"""No valid input causes what CUDA would assert on. The `accelerator` fixture counts those."""

import pytest
import torch
from on_device import CrossEntropy, Histogram, Table, Uniform, noise, tokens, uniform
from support import advised, tiny
from torch import distributions as D
from torch import nn

from torchksd import CompositeKSDTest, KSDTest, Monitor, compare, criticize
from torchksd._runtime.guard import checked_arguments
from torchksd.families import Autoregressive, Denoiser, Energy, LogDensity, Sampler

pytestmark = tiny


def edge_to_edge(device, *shape):
    """The first rows, on which a model is tried, lie at the very ends of [0, 1)."""
    x = uniform("cpu", *shape)
    x[0], x[1] = 0.0, 1 - 1e-7
    return x.to(device)


BOUNDED = {
    "gather": lambda d: (Histogram().to(d), edge_to_edge(d, 200, 1)),
    "cross entropy": lambda d: (Energy(CrossEntropy().to(d)), edge_to_edge(d, 200, 2)),
    "closure": lambda d: (
        LogDensity(lambda x, net=Histogram().to(d): net.log_prob(x)),  # noqa: B008
        edge_to_edge(d, 200, 1),
    ),
}


@pytest.mark.parametrize("kind", BOUNDED)
def test_a_density_that_refuses_points_beyond_its_rows(accelerator, kind):
    model, x = BOUNDED[kind](accelerator)
    result = KSDTest(model)(x, rng=0)
    assert "boundary" in result._advised
    assert criticize(model, x, rng=0).pvalues
    assert compare({"it": model}, x, rng=0).best == "it"
    assert Monitor(x)(model).is_best
    if kind == "cross entropy":
        assert CompositeKSDTest(model, n_resamples=19)(x, rng=0).parameters


def test_a_test_stays_within_the_rows_on_the_accelerator(accelerator):
    seen = []

    class Watched(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(()))

        def forward(self, x):
            if not x.is_cpu:
                seen.append(x.detach().cpu())
            return (x / self.scale).square().sum(1) / 2

    x = edge_to_edge(accelerator, 200, 2)
    for call in (
        KSDTest(Energy(Watched().to(accelerator))),
        lambda x: Monitor(x)(Energy(Watched().to(accelerator))),
    ):
        call(x)
    assert torch.cat(seen).min() >= 0 and torch.cat(seen).max() <= 1


@pytest.mark.parametrize("support", [None, "counts"])
def test_a_lookup_table_on_counts(accelerator, support):
    x = (uniform(accelerator, 200, 2) * 6).floor()
    model = Energy(Table().to(accelerator), support=support)
    if support is None:
        assert criticize(model, x, rng=0).pvalue > 0.001
    else:  # its chains run off the end of the table, as on the CPU
        with pytest.raises(ValueError, match="support="):
            criticize(model, x, rng=0)


def test_a_denoiser_that_looks_its_timestep_up(accelerator):
    class TooSure(nn.Module):
        def __init__(self):
            super().__init__()
            self.levels = nn.Embedding(20, 1, _weight=torch.full((20, 1), 3.0))

        def forward(self, noised, t):
            return noised * self.levels(t.long() - 1)

    def path(t):
        return (1 - (t / 21) ** 2).sqrt(), t / 21

    model = Denoiser(TooSure().to(accelerator), schedule=path, times=(1, 20), prediction="noise")
    assert criticize(model, noise(accelerator, 100, 2), rng=0).reject


def test_a_text_that_the_model_cannot_take(accelerator):
    model = Autoregressive(Uniform().to(accelerator))
    with pytest.raises(IndexError, match="embedding"):
        criticize(model, tokens(accelerator, steps=17))
    with pytest.raises(ValueError, match="outside the vocabulary"):
        criticize(model, [tokens(accelerator)[0], tokens(accelerator)[1] + 5] * 4)
    assert criticize(model, tokens(accelerator), rng=0).pvalue > 0.001


def test_a_sampler_that_has_diverged(accelerator):
    chances = nn.Linear(1, 3).to(accelerator)

    def draw(n):
        weights = (1e4 * chances.bias).exp()
        return torch.multinomial(weights / weights.sum(), n, replacement=True).float()

    chances.bias.data.fill_(1.0)
    with advised("diverged"):
        assert Monitor(noise(accelerator, 50))(Sampler(draw)).score.value == torch.inf


OPERATORS = {
    "embedding": lambda table, i: nn.functional.embedding(i, table),
    "index": lambda table, i: table[:, i],
    "index after a mask": lambda table, i: table[None][table[:1, 0] > -1, i],
    "index_put": lambda table, i: table.index_put((i,), table[0]),
    "gather": lambda table, i: table.gather(1, i[None]),
    "index_select": lambda table, i: table.index_select(-1, i),
    "scatter": lambda table, i: table.scatter(0, i[None], 1.0),
    "take": lambda table, i: table[0].take(i),
    "cross_entropy": lambda table, i: nn.functional.cross_entropy(table[:1], i),
    "binary_cross_entropy": lambda table, i: nn.functional.binary_cross_entropy(
        table[0, :1], i / 2
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_guard_refuses_only_what_the_cpu_refuses(accelerator, name):
    table, last = uniform(accelerator, 3, 3), torch.tensor([2], device=accelerator)
    with checked_arguments(accelerator):
        found = OPERATORS[name](table, last)
        with pytest.raises((IndexError, ValueError)):
            OPERATORS[name](table, last + 1)
    torch.testing.assert_close(found.cpu(), OPERATORS[name](table.cpu(), last.cpu()))


def test_the_simulator_counts_an_assert_that_was_caught(simulator):
    law = D.Categorical(torch.ones(3, device=simulator.DEVICE), validate_args=False)
    with simulator.ledger() as used, pytest.raises(RuntimeError):
        law.log_prob(torch.tensor(3, device=simulator.DEVICE))
    assert used.asserts == 1
