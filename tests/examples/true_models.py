"""Models of many kinds with their own draws, for the level of `criticize`."""

import functools

import torch
import torch.distributions as D
from faults import classifier, labelled_rows, shop
from models import Quartic, draw_from_energy, normal

from torchksd.families import DistributionFamily, Energy, Gaussian, GaussianMixture, Sampler


def ising_energy(spins):
    """A 4×4 lattice with free edges and a coupling of 0.3."""
    down = (spins[:, 1:] * spins[:, :-1]).sum((1, 2))
    across = (spins[:, :, 1:] * spins[:, :, :-1]).sum((1, 2))
    return -0.3 * (down + across)


@functools.cache
def _ising_states():
    states = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 16).view(-1, 4, 4)
    return states, (-ising_energy(states)).softmax(0)


def _ising(n):
    states, probabilities = _ising_states()
    return Energy(ising_energy), states[torch.multinomial(probabilities, n, replacement=True)], {}


def _fitted(truth, **start):
    return lambda n: (DistributionFamily(type(truth), **start), truth.sample((n,)).double(), {})


def _gaussian(d):
    def case(n):
        columns = normal(n, d, "cpu") + 0.7 * normal(n, 1, "cpu")  # each pair is correlated
        return Gaussian(d), columns, {}

    return case


def two_modes(weight):
    """Of standard deviation 1, and 8 apart."""
    modes = D.Normal(torch.tensor([-4.0, 4.0]), 1.0)
    return D.MixtureSameFamily(D.Categorical(torch.tensor([weight, 1 - weight])), modes)


# Each gives a model, n of its own draws, and options.
TRUE_MODELS = {
    "Gaussian, d = 1": _gaussian(1),
    "Gaussian, d = 4": _gaussian(4),
    "Gaussian, d = 20": _gaussian(20),
    "Gamma": _fitted(D.Gamma(2.0, 0.5), concentration=1.0, rate=1.0),
    "Student's t": _fitted(D.StudentT(5.0), df=8.0, loc=0.0, scale=1.0),
    "separated mixture": lambda n: (
        GaussianMixture(1, 2),
        two_modes(0.4).sample((n,)).double(),
        {},
    ),
    "Poisson": _fitted(D.Poisson(4.0), rate=1.0),
    "negative binomial": _fitted(D.NegativeBinomial(3.0, 0.6), total_count=1.0, probs=0.5),
    "quartic energy": lambda n: (Energy(Quartic()), draw_from_energy(Quartic(), n), {"fit": True}),
    "Cauchy": lambda n: (D.Cauchy(0.0, 1.0), D.Cauchy(0.0, 1.0).sample((n,)), {}),
    "Ising": _ising,
    "10-class classifier": lambda n: (classifier(), *labelled_rows(n)),
    "mixed table with holes": lambda n: (
        Sampler(lambda k: shop(k)),
        shop(n),
        {"nan_policy": "keep"},
    ),
}
