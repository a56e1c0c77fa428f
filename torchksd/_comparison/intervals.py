"""Intervals for mean losses and their differences, from the totals of independent groups.

Giving each group's total a random sign makes the means about normal, with the covariance below. We
use that limit, with Student's allowance for few groups, so two models get the paired t-test.
"""

import math
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from .._report.numbers import Estimate
from .._runtime.seeds import generator

_SIMULATIONS = 2**14


class Design(NamedTuple):
    """How n rows make a mean."""

    shares: Tensor  # (n,); they sum to 1
    groups: Tensor | None  # codes from 0 up, none of them unused
    inflation: Tensor  # for each group: it gives back what the mean has taken from its residual
    freedom: float  # Satterthwaite's degrees of it; NaN with one group

    @classmethod
    def of(cls, weights: Tensor, groups: Tensor | None) -> "Design":
        shares = weights / weights.abs().max()
        shares /= shares.sum()
        groups = None if groups is None else groups.unique(return_inverse=True)[1]
        own = _totals(shares, groups)
        inflation = (1 - 2 * own + own @ own).clamp_min(1e-12).rsqrt()
        squares = _totals(shares.abs(), groups).square()
        freedom = max(1.0, float(squares.sum() ** 2 / (squares @ squares)) - 1)
        return cls(shares, groups, inflation, freedom if len(own) > 1 else math.nan)

    def moments(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The means of (K, n) values, and their (K, K) covariance."""
        means = values @ self.shares
        totals = _totals((values - means[:, None]).mul_(self.shares), self.groups)
        totals *= self.inflation
        return means, totals @ totals.T

    def estimates(self, means: Tensor, variances: Tensor, tail: float) -> list[Estimate]:
        """Each bound is passed with chance `tail`."""
        reaches = -float(stdtrit(self.freedom, tail)) * variances.clamp_min(0).sqrt()
        pairs = zip(means.tolist(), reaches.tolist(), strict=True)
        return [Estimate(mean, mean - reach, mean + reach) for mean, reach in pairs]


def tail_for_all_pairs(covariance: Tensor, alpha: float) -> float:
    """What each bound may risk, for every pair's interval to hold with chance 1 − α."""
    count = len(covariance)
    bonferroni = alpha / max(2, count * (count - 1))
    if count <= 2 or alpha * _SIMULATIONS < 100 or not covariance.isfinite().all():
        return bonferroni
    covariance = covariance.cpu()
    sizes = covariance.diag().sqrt().clamp_min(1e-150)  # one model may be far worse than the rest
    values, vectors = torch.linalg.eigh(covariance / sizes / sizes[:, None])
    root = sizes[:, None] * vectors * values.clamp_min(0).sqrt()
    noise = torch.randn(count, _SIMULATIONS, generator=generator(0), device="cpu").to(root)
    largest = torch.zeros_like(noise[0])
    for index in range(1, count):
        pairs = torch.nn.functional.normalize(root[:index] - root[index], eps=1e-100)
        largest = largest.maximum((pairs @ noise).abs().amax(0))
    return min(alpha / 2, max(bonferroni, float(torch.special.ndtr(-largest.quantile(1 - alpha)))))


def _totals(values: Tensor, groups: Tensor | None) -> Tensor:
    if groups is None:
        return values
    totals = values.new_zeros(*values.shape[:-1], int(groups.max()) + 1)
    return totals.index_add_(-1, groups, values)
