"""Models of every kind, each with rows that it did produce, built on a given device."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from scipy import stats
from torch import distributions as D
from torch import nn

from torchksd.families import (
    Autoregressive,
    Denoiser,
    DistributionFamily,
    Energy,
    Ensemble,
    Gaussian,
    GaussianMixture,
    Generated,
    LogDensity,
    Quantiles,
    Sampler,
    Score,
)

N = 120


@dataclass
class Case:
    model: Any
    x: Any
    options: dict = field(default_factory=dict)


def noise(device, *shape, seed=0):
    source = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(*shape, generator=source, device="cpu").to(device)


def uniform(device, *shape, seed=0):
    return torch.special.ndtr(noise("cpu", *shape, seed=seed)).to(device)


def full(device, value, *shape):
    return torch.full(shape, float(value), device=device)


class Diagonal(nn.Module):
    def __init__(self):
        super().__init__()
        self.loc, self.log_scale = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))

    def forward(self):
        return D.Independent(D.Normal(self.loc, self.log_scale.exp()), 1)


class Quadratic(nn.Module):
    """An energy that is linear in θ."""

    def __init__(self, d=2):
        super().__init__()
        self.precision, self.pull = nn.Parameter(torch.eye(d)), nn.Parameter(torch.zeros(d))

    def forward(self, x):
        return ((x @ self.precision) * x).sum(1) / 2 - x @ self.pull


class Conditional(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)
        nn.init.ones_(self.layer.weight), nn.init.zeros_(self.layer.bias)

    def forward(self, context):
        return D.Normal(self.layer(context), 1.0)


class Histogram(nn.Module):
    """A density on [0, 1] that looks up its bin, and does not say where it lives."""

    def __init__(self):
        super().__init__()
        self.heights = nn.Parameter(torch.zeros(8))

    def log_prob(self, x):
        bins = (x[:, 0] * 8).floor().long()
        return self.heights.log_softmax(0).gather(0, bins) + math.log(8) + 0 * x[:, 0]


class CrossEntropy(nn.Module):
    """The continuous Bernoulli's energy, which torch refuses outside [0, 1]."""

    def __init__(self):
        super().__init__()
        self.logit = nn.Parameter(torch.full((2,), 0.01))

    def forward(self, x):
        chances = self.logit.sigmoid().expand_as(x)
        return nn.functional.binary_cross_entropy(chances, x, reduction="none").sum(1)


class Table(nn.Module):
    """An energy on counts, with an entry for each count up to 5."""

    def __init__(self):
        super().__init__()
        self.energies = nn.Embedding(6, 1, _weight=torch.zeros(6, 1))

    def forward(self, x):
        return self.energies(x.long()).flatten(1).sum(1)


class ExactDenoiser(nn.Module):
    """For standard normal rows. It looks up the noise level of timesteps from 1 up."""

    def __init__(self):
        super().__init__()
        self.register_buffer("sigmas", torch.linspace(0.1, 0.95, 20))

    def forward(self, noised, t):
        return noised * self.sigmas.index_select(0, t.long() - 1)[:, None]

    def path(self, t):
        sigma = self.sigmas[t - 1]
        return (1 - sigma**2).sqrt(), sigma


class Uniform(nn.Module):
    """A language model with 5 tokens and 16 positions."""

    def __init__(self):
        super().__init__()
        self.tokens = nn.Embedding(5, 5, _weight=torch.zeros(5, 5))
        self.positions = nn.Embedding(16, 5, _weight=torch.zeros(16, 5))

    def forward(self, x):
        return self.tokens(x.roll(1, 1)) + self.positions(torch.arange(x.shape[1], device=x.device))


def tokens(device, steps=12):
    return (uniform(device, 20, steps) * 5).long()


def closure(device):
    net = Quadratic().to(device)
    return Case(Energy(lambda x: net(x)), noise(device, N, 2))


def conditional(device):
    context = noise(device, N, 1, seed=1)
    return Case(Conditional().to(device), context + noise(device, N, 1), {"context": context})


def for_each_row(device):
    means = noise(device, N, seed=1)
    return Case(D.Normal(means, 1.0), means + noise(device, N))


def counts(device, rate=3.0):
    return torch.tensor(stats.poisson.ppf(uniform("cpu", N), rate)).float().to(device)


def multinomial(device):
    first = torch.tensor(stats.binom.ppf(uniform("cpu", N), 300, 0.5)).float().to(device)
    return Case(D.Multinomial(300, full(device, 0.5, 2)), torch.stack([first, 300 - first], 1))


def lifetimes(device):
    return -uniform(device, N).log()


def quantiles(device):
    levels = [0.1, 0.5, 0.9]
    values = torch.tensor(stats.norm.ppf(levels)).float().to(device).expand(N, -1)
    return Case(Quantiles(values, levels), noise(device, N))


def denoiser(device):
    network = ExactDenoiser().to(device)
    model = Denoiser(network, schedule=network.path, times=(1, 20), prediction="noise")
    return Case(model, noise(device, N, 2))


def with_holes(device):
    x, draws = noise(device, N, 2), noise(device, 6 * N, 2, seed=1)
    for rows in (x, draws):
        rows[::10, 0] = 0.0
        rows[::10, 0] /= rows[::10, 0].clone()
    return Case(Generated(draws), x, {"nan_policy": "keep"})


def rounded(device):
    x = (noise(device, N, 2) * 4).round() / 4
    return Case(Diagonal().to(device), x, {"resolution": 0.25})


def censored(device):
    x = lifetimes(device)
    return Case(D.Exponential(full(device, 1)), x.clamp_max(2), {"censored": x > 2})


WITH_PARAMETERS = {
    "module": lambda d: Case(Diagonal().to(d), noise(d, N, 2)),
    "module, and rows on the CPU": lambda d: Case(Diagonal().to(d), noise("cpu", N, 2)),
    "module, and an array": lambda d: Case(Diagonal().to(d), noise("cpu", N, 2).double().numpy()),
    "module on the CPU": lambda d: Case(Diagonal(), noise(d, N, 2)),
    "built in": lambda d: Case(Gaussian(2), noise(d, N, 2)),
    "built in, and moved": lambda d: Case(Gaussian(2).float().to(d), noise(d, N, 2)),
    "torch's class": lambda d: Case(DistributionFamily(D.Exponential, rate=1.0), lifetimes(d)),
    "energy": lambda d: Case(Energy(Quadratic().to(d)), noise(d, N, 2)),
    "conditional": conditional,
    "energy with a tensor of its own": lambda d: Case(
        Energy(Quadratic().to(d), lambda net, x, shift=full(d, 0, 2): net(x - shift)),  # noqa: B008
        noise(d, N, 2),
    ),
}
WITH_SCORES = WITH_PARAMETERS | {
    "law": lambda d: Case(
        D.MultivariateNormal(full(d, 0, 2), full(d, 1, 2).diag()), noise(d, N, 2)
    ),
    "bounded law": lambda d: Case(D.Uniform(full(d, 0), full(d, 1)), uniform(d, N)),
    "transformed law": lambda d: Case(
        D.TransformedDistribution(D.Gamma(full(d, 1), 1.0), D.AffineTransform(full(d, 1), 2.0)),
        1 + 2 * lifetimes(d),
    ),
    "function of a law": lambda d: Case(
        LogDensity(lambda x, law=D.Normal(full(d, 0, 2), 1.0): law.log_prob(x)),  # noqa: B008
        noise(d, N, 2),
    ),
    "simplex": lambda d: Case(
        D.Dirichlet(full(d, 1, 3)), (noise(d, 2, N, 3) ** 2).sum(0).log().softmax(1)
    ),
    "circle": lambda d: Case(
        D.VonMises(full(d, 0), full(d, 0.001)), math.pi * (2 * uniform(d, N) - 1)
    ),
    "closure": closure,
    "score": lambda d: Case(Score(lambda x: -x), noise(d, N, 2)),
    "law for each row": for_each_row,
}
EVERY_KIND = WITH_SCORES | {
    "SciPy": lambda d: Case(stats.norm(), noise(d, N)),
    "mixture": lambda d: Case(
        GaussianMixture(1, 2), noise(d, N) + 6 * (uniform(d, N, seed=1) > 0.5)
    ),
    "counts": lambda d: Case(D.Poisson(full(d, 3)), counts(d)),
    "counts as integers": lambda d: Case(D.Poisson(full(d, 3, N)), counts(d).long()),
    "classifier": lambda d: Case(D.Categorical(logits=full(d, 0, N, 5)), tokens(d, 6).flatten()),
    "many classes": lambda d: Case(
        D.Categorical(logits=full(d, 0, N, 300)), (300 * uniform(d, N)).long()
    ),
    "multinomial": multinomial,
    "bits": lambda d: Case(D.Bernoulli(full(d, 0.5, 3)), (noise(d, N, 3) > 0).float()),
    "sampler": lambda d: Case(Sampler(lambda n: torch.randn(n, 2, device=d)), noise(d, N, 2)),
    "ensemble": lambda d: Case(Ensemble(noise(d, 12, N, seed=1)), noise(d, N)),
    "quantiles": quantiles,
    "generated": lambda d: Case(Generated(noise(d, 6 * N, 2, seed=1)), noise(d, N, 2)),
    "holes": with_holes,
    "denoiser": denoiser,
    "denoiser with its times on the device": lambda d: Case(
        Denoiser(
            lambda x, t: x * (t / (1 + t**2))[:, None],
            schedule="sigma",
            times=torch.tensor([0.1, 0.5, 1.0], device=d),
        ),
        noise(d, N, 2),
    ),
    "language model": lambda d: Case(Autoregressive(Uniform().to(d)), tokens(d)),
    "logits": lambda d: Case(Autoregressive(full(d, 0, 20, 12, 5)), tokens(d)),
    "forecaster": lambda d: Case(Autoregressive(lambda x: D.Normal(0 * x, 1.0)), noise(d, 20, 12)),
    "rounded": rounded,
    "censored": censored,
    "weighted": lambda d: Case(
        Diagonal().to(d), noise(d, N, 2), {"weights": 0.5 + uniform(d, N, seed=1)}
    ),
    "masked": lambda d: Case(
        D.Normal(full(d, 0, N, 2), 1.0), noise(d, N, 2), {"mask": uniform(d, N, 2, seed=1) < 0.9}
    ),
    "grouped": lambda d: Case(
        Diagonal().to(d), noise(d, N, 2), {"groups": torch.arange(N, device=d) // 2}
    ),
}
