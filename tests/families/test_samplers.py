"""`sample=`, `Sampler`, and the conventions that a model's own `sample` may follow."""

import random

import numpy as np
import pytest
import torch
import zuko
from scipy import stats
from torch import nn

from torchksd import criticize
from torchksd.families import Energy, Gaussian, LogDensity, Sampler, Score

N = 400


def assert_standard_normal(values):
    assert stats.kstest(values.flatten().cpu(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("wrapper", [LogDensity, Energy, Score])
def test_a_given_sampler_replaces_the_models_own(wrapper):
    model = torch.distributions.Normal(3.0, 1.0)
    family = wrapper(model, sample=lambda module, n: module.loc + torch.zeros(n, 1))
    assert family.sample(5).tolist() == [[3.0]] * 5
    context = torch.arange(5.0)[:, None]
    conditional = wrapper(lambda x, c: x, sample=lambda module, n, c: 2 * c)
    assert torch.equal(conditional.sample(5, context=context), 2 * context)
    with pytest.raises(TypeError, match=r"\(module, n, c\)"):
        family.sample(5, context=context)


CONVENTIONS = {
    "one a row": lambda n, c: c + torch.randn(n, 3),
    "context alone": lambda c: c + torch.randn_like(c),
    "context first": lambda context, num_samples: (
        context + torch.randn(num_samples, *context.shape)
    ),
    "keyword": lambda n, *, context: context + torch.randn(n, 3),
    "draws first": lambda shape, c: c + torch.randn(*shape, *c.shape),
    "rows first": lambda n, c: c[:, None] + torch.randn(len(c), n, 3),
    "with log p": lambda n, c: (c + torch.randn(n, 3), torch.zeros(n)),
    "numpy": lambda n, c: np.random.normal(c.cpu().numpy()),
}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_each_row_gets_its_own_draw(name):
    module = nn.Module()
    module.sample = CONVENTIONS[name]
    context = 10 * torch.randn(N, 3)
    for family in (Sampler(CONVENTIONS[name]), Sampler(module), Energy(module)):
        assert_standard_normal(family.sample(N, context=context, rng=0).cpu() - context.cpu())


def test_square_events_are_not_taken_for_many_draws_a_row():
    family = Sampler(lambda n, c: torch.randn(n, 3, 3))
    assert family.sample(7, context=torch.zeros(7, 1)).shape == (7, 3, 3)


@pytest.mark.parametrize(
    "model", [Gaussian(2), torch.distributions.Normal(torch.zeros(2), 1.0), zuko.flows.MAF(2)]
)
def test_a_density_can_be_taken_as_a_sampler(model):
    assert Sampler(model).sample(9, rng=0).shape == (9, 2)


def test_other_streams_follow_the_seed_and_are_left_alone():
    family = Sampler(lambda n: [[np.random.rand(), random.random()] for _ in range(n)])
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    draws = family.sample(4, rng=1)
    assert torch.equal(draws, family.sample(4, rng=1))
    assert (draws != family.sample(4, rng=2)).all()
    assert (draws[:, 0] != draws[:, 1]).all()
    np.testing.assert_equal(np.random.get_state(), numpy_state)
    assert random.getstate() == python_state


def test_bad_samplers():
    with pytest.raises(TypeError, match="Say how to draw"):
        Sampler(nn.Linear(2, 2)).sample(3)
    with pytest.raises(ValueError, match=r"asked for 3 draws.*\(2, 3\)"):
        Sampler(lambda n: torch.randn(2, n)).sample(3)
    with pytest.raises(NotImplementedError, match="sample="):
        Energy(lambda x: x**2).sample(3)
    with pytest.raises(TypeError, match="sample must be a function"):
        Energy(lambda x: x**2, sample=torch.randn(5))


class Generator(nn.Module):
    """Class-conditional, in float32, with a layer that learns from every batch in train mode."""

    def __init__(self):
        super().__init__()
        self.centers = nn.Embedding(3, 2)
        self.layers = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))

    def generate(self, n, labels):
        return self.centers(labels) + self.layers(torch.randn(n, 2))


def test_a_float32_generator_on_float64_rows_with_labels():
    generator, labels = Generator(), torch.randint(3, (200,))
    x = generator.eval().generate(200, labels).detach().double()
    model = Sampler(generator.train().generate)
    assert not criticize(model, x, context=labels, rng=0).reject
    assert criticize(model, x, context=labels.roll(1), rng=0).reject
    assert generator.training and generator.layers[1].num_batches_tracked == 0


def test_a_context_of_one_column_does_not_broadcast():
    context = torch.randn(200)
    model = Sampler(lambda n, c: c + torch.randn(n))
    assert not criticize(model, context + torch.randn(200), context=context, rng=0).reject
    assert criticize(model, context + 2 * torch.randn(200), context=context, rng=0).reject


@pytest.mark.parametrize("shape", [(3,), (4, 4, 3)])
def test_draws_must_be_shaped_like_the_rows(shape):
    with pytest.raises(ValueError, match=r"a row of x has shape \(3, 4, 4\)"):
        criticize(Sampler(lambda n: torch.randn(n, *shape)), torch.randn(50, 3, 4, 4))
