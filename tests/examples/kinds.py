"""One claim about the data, as every kind of model would make it.

A new kind gets the conformance tests and the sweep of options, in both calls, by being listed here.
"""

from dataclasses import dataclass

import torch
from scipy import stats
from support import normal
from torch.distributions import Normal

from torchksd.families import (
    Autoregressive,
    Denoiser,
    Energy,
    Ensemble,
    Generated,
    Quantiles,
    Sampler,
)

N = 160
LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]


@dataclass(frozen=True)
class Claim:
    """That each of a row's d cells is an independent N(centre, scale²)."""

    centre: float = 0.0
    scale: float = 1.0
    n: int = N
    d: int = 2
    members: int = 12  # of an ensemble
    seed: int = 99  # of stored draws

    def law(self, *rows):
        return Normal(torch.full((*rows, self.d), self.centre, dtype=torch.float64), self.scale)

    def draws(self, *rows):
        return self.centre + self.scale * normal(*rows, self.d, seed=self.seed)


def denoiser(claim):
    def exact(noised, t, context=None):
        return t[:, None] * (noised - claim.centre) / (claim.scale**2 + t[:, None] ** 2)

    return Denoiser(exact, schedule="sigma", times=(0.1, 0.3, 1.0))


def quantiles(claim):
    values = torch.tensor(stats.norm.ppf(LEVELS, claim.centre, claim.scale))
    return Quantiles(values.expand(claim.n, claim.d, -1), LEVELS)


KINDS = {
    "law": Claim.law,
    "law for each row": lambda claim: claim.law(claim.n),
    "energy": lambda claim: Energy(lambda x: ((x - claim.centre) / claim.scale) ** 2 / 2),
    "sampler": lambda claim: Sampler(lambda n: claim.law().sample((n,))),
    "ensemble": lambda claim: Ensemble(claim.draws(claim.members, claim.n)),
    "quantiles": quantiles,
    "generated": lambda claim: Generated(claim.draws(8 * claim.n)),
    "denoiser": denoiser,
    "sequences": lambda claim: Autoregressive(claim.law(claim.n)),
}
