"""Six kinds of module that users test, each with rows from one of its members.

A `Case` draws its rows with `fault=0` under the null hypothesis. A larger fault takes them further
from the family.
"""

import math
from typing import NamedTuple

import torch
from models import RBM
from torch import nn
from torch.distributions import (
    Categorical,
    Chi2,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    VonMises,
)

from torchksd.families import Energy


class Case(NamedTuple):
    family: nn.Module
    x: torch.Tensor
    context: torch.Tensor | None = None


def noise(n, d, fault):
    """Standard normal, or two bumps of the same variance whose centres are ±fault."""
    z = torch.randn(n, d, dtype=torch.float64)
    return fault * torch.randn_like(z).sign() + math.sqrt(1 - fault**2) * z


def chained(n, d, fault):
    """Each column has correlation ½ with the one before it."""
    steps = torch.arange(d, dtype=torch.float64)
    factor = torch.linalg.cholesky(0.5 ** (steps[:, None] - steps).abs())
    return noise(n, d, fault) @ factor.T + steps / d


class GaussianGraph(nn.Module):
    """The energy of all products of the columns, and of the columns."""

    def __init__(self, d):
        super().__init__()
        self.register_buffer("pairs", torch.triu_indices(d, d))
        self.couplings = nn.Parameter((self.pairs[0] == self.pairs[1]) / 2)
        self.fields = nn.Parameter(torch.zeros(d))

    def forward(self, x):
        return (x[:, self.pairs[0]] * x[:, self.pairs[1]]) @ self.couplings + x @ self.fields


def gaussian_graph(n, d, fault=0.0):
    return Case(Energy(GaussianGraph(d)), chained(n, d, fault))


class TorusGraph(nn.Module):
    """The energy of angles, their sums and their differences (Klein et al., 2020)."""

    def __init__(self, d):
        super().__init__()
        self.register_buffer("pairs", torch.triu_indices(d, d, 1))
        self.weights = nn.Parameter(torch.zeros(2 * d * d))

    def forward(self, x):
        first, second = x[:, self.pairs[0]], x[:, self.pairs[1]]
        angles = torch.cat([x, first - second, first + second], 1)
        return -torch.cat([angles.cos(), angles.sin()], 1) @ self.weights


def torus_graph(n, d, fault=0.0):
    """Each angle is a von Mises step from the last. A fault turns the step by ±2·fault."""
    steps = VonMises(torch.zeros(d, dtype=torch.float64), 1.5).sample((n,))
    steps += 2 * fault * torch.randn_like(steps).sign()
    angles = torch.remainder(steps.cumsum(1) + math.pi, 2 * math.pi) - math.pi
    return Case(Energy(TorusGraph(d), support="circle"), angles)


def small_rbm(n, d, fault=0.0):
    """With three hidden units. It starts from small random weights, as in training."""
    weights = (torch.arange(d)[:, None] * torch.arange(1, 4) * 2.0).cos() * (3 / d) ** 0.5
    states = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 3)
    means = states @ weights.T
    labels = Categorical(logits=means.square().sum(1) / 2).sample((n,))
    start = RBM(0.3 * torch.randn(d, 3), torch.zeros(d), torch.zeros(3))
    return Case(Energy(start), means[labels] + noise(n, d, fault))


class StudentColumns(nn.Module):
    def __init__(self, d):
        super().__init__()
        self.loc = nn.Parameter(torch.zeros(d))
        self.log_scale = nn.Parameter(torch.zeros(d))
        self.log_shape = nn.Parameter(torch.ones(d))

    def forward(self, x):
        z = (x - self.loc) / self.log_scale.exp()
        return (self.log_shape.exp() * z.square().log1p()).sum(1)


def student_columns(n, d, fault=0.0):
    """With 5 degrees of freedom."""
    t = noise(n, d, fault) * (5 / Chi2(5.0).sample((n, d))).sqrt()
    return Case(Energy(StudentColumns(d)), t + torch.linspace(-1, 1, d))


class CholeskyNormal(nn.Module):
    def __init__(self, d):
        super().__init__()
        self.register_buffer("below", torch.tril_indices(d, d, -1))
        self.mean = nn.Parameter(torch.zeros(d))
        self.log_diagonal = nn.Parameter(torch.zeros(d))
        self.lower = nn.Parameter(torch.zeros(d * (d - 1) // 2))

    def forward(self):
        factor = self.log_diagonal.exp().diag().index_put(tuple(self.below), self.lower)
        return MultivariateNormal(self.mean, scale_tril=factor)


def cholesky_normal(n, d, fault=0.0):
    return Case(CholeskyNormal(d), chained(n, d, fault))


class MixtureDensityNetwork(nn.Module):
    """Two normal components, whose weights, means and scales follow one input."""

    def __init__(self, hidden):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 6))

    def forward(self, context):
        logits, means, log_scales = self.layers(context).chunk(3, -1)
        return MixtureSameFamily(Categorical(logits=logits), Normal(means, log_scales.exp()))


def mixture_density_network(n, hidden, fault=0.0):
    """The rows come from a network of two hidden units, so any more are redundant."""
    context = torch.randn(n, 1, dtype=torch.float64)
    left, right = (2 * context + 1.5).tanh(), (2 * context - 1.5).tanh()
    is_upper = torch.rand_like(context) < (0.5 * left).sigmoid()
    mean = torch.where(is_upper, 2 + left - right, -2 + right)
    scale = torch.where(is_upper, 0.2 * right - 0.5, -0.3 * left - 0.5).exp()
    return Case(MixtureDensityNetwork(hidden), mean + scale * noise(n, 1, fault), context)


class EnergyNetwork(nn.Module):
    """A standard normal's energy, and a network's."""

    def __init__(self, d, hidden):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(d, hidden),
            nn.Tanh(),
            nn.Linear(hidden, hidden),
            nn.Tanh(),
            nn.Linear(hidden, 1),
        )

    def forward(self, x):
        return x.square().sum(1) / 2 + self.layers(x)[:, 0]
