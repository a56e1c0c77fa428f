"""Points that are single labels or tokens, with known probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..pool.odds import Odds
from ..pool.points import Pool

_TOP_P = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.92, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998)
_JUNK = (0.999, 0.9999, 0.99999)
_TOP_K = (
    *range(1, 9),
    *(k * 10**e for e in range(4) for k in (10, 12, 15, 20, 25, 30, 40, 50, 64, 80)),
)
_MOST_COMMON = 256
LOWEST_LOG_P = -20.0  # one wild row must not drown the rest


@dataclass(frozen=True)
class Labels:
    """A pool whose points are single labels, with the words for them."""

    pool: Pool
    odds: Odds
    name: Callable[[int], str]

    @cached_property
    def cuts(self) -> tuple[float, ...]:
        """Values of p for top-p, which are below 1, and then values of k for top-k."""
        largest = int(self.odds.rank.max())
        return (*_TOP_P, *_JUNK, *(k for k in _TOP_K if k <= largest))

    def beyond_cuts(self, rows: slice) -> Tensor:
        """(rows, slots, cuts): whether a decoder with that cut could not have drawn the point."""
        cuts = self.odds.tail.new_tensor(self.cuts)
        tail, rank = self.odds.tail[rows, :, None], self.odds.rank[rows, :, None]
        return torch.cat([tail <= 1 - cuts[cuts < 1], rank >= cuts[cuts >= 1]], -1)

    def beyond(self, cut: float) -> Tensor:
        """(n, slots), for one of the cuts."""
        return (
            self.odds.tail <= 1 - self.odds.tail.new_tensor(cut)
            if cut < 1
            else self.odds.rank >= cut
        )

    @cached_property
    def common(self) -> Tensor:
        """The labels that are most frequent among all points."""
        labels, counts = self.odds.labels.unique(return_counts=True)
        return labels[counts.argsort(descending=True, stable=True)[:_MOST_COMMON]]

    def is_common(self, rows: slice) -> Tensor:
        return self.odds.labels[rows, :, None] == self.common
