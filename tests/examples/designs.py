"""Weighted rows, whose population is N(0, 1), and censored times."""

import functools

import torch
import torch.distributions as D
from models import normal

from torchksd.families import DistributionFamily, Ensemble

N = 400


def survey(n, device):
    """A unit is sampled with a chance that rises fivefold with its value."""
    x = normal(4 * n, 1, device)[:, 0]
    chance = 0.2 + 0.8 * (2 * x).sigmoid()
    taken = (torch.rand_like(x) < chance).nonzero()[:n, 0]
    return x[taken], 1 / chance[taken]


def importance(n, device):
    """Draws of N(0.5, 1.5²)."""
    z = normal(n, 1, device)[:, 0]
    x = 0.5 + 1.5 * z
    return x, ((z**2 - x**2) / 2).exp()


def lognormal(n, device):
    """Weights with a σ of 1, which have nothing to do with the values."""
    return normal(n, 1, device)[:, 0], normal(n, 1, device)[:, 0].exp()


def negative(n, device):
    """A fifth of the rows are a background of N(1, 0.7²), and half of those take it off again."""
    x = normal(n, 1, device)[:, 0]
    kind = torch.rand_like(x)
    return torch.where(kind < 0.2, 1 + 0.7 * x, x), torch.where(kind < 0.1, -1.0, 1.0).to(x)


# Each with the rows that give a little over 300 effective ones.
DESIGNS = {"survey": (survey, 450), "importance": (importance, 450)}
DESIGNS |= {"log-normal": (lognormal, 1000), "negative": (negative, 550)}


def observed(times, limits, side=1):
    """What would be recorded, and the `censored=` that goes with it."""
    is_cut = side * (times - limits) > 0
    return times.where(~is_cut, limits), side * is_cut.int()


@functools.cache
def network():
    """A neural survival model: from four inputs to a Weibull law."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Linear(4, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2)
        return torch.nn.Sequential(*layers).requires_grad_(False)


def censored_case(name, share, shape=1.0):
    """The model is exponential, unless it is fitted or neural. The data have this Weibull shape."""
    model, context = D.Exponential(1.0), torch.randn(N, 4)
    times = D.Weibull(1.0, shape).sample((N,))
    limits = D.Exponential(share / (1 - share)).sample((N,))
    if name == "left":
        return model, *observed(times, D.Exponential((1 - share) / share).sample((N,)), -1), None
    if name == "one limit":
        limits = torch.full_like(times, share).log().neg()
    if name == "a fitted Weibull":
        model = DistributionFamily(D.Weibull, scale=1.0, concentration=1.0)
    if name == "stored draws":
        model = Ensemble(model.sample((200, N)))
    if name == "a network, with limits that follow its inputs":
        model = D.Weibull(*network()(context).double().mul(2).exp().T)
        return model, *observed(model.sample(), limits * (0.7 * context[:, 0]).exp()), context
    return model, *observed(times, limits), None
