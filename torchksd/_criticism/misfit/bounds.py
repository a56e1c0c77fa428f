"""From the gaps of many regions to one estimate, with bounds."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..._data.places import sums_by_bin
from ..._report.numbers import Estimate
from ..findings.sizes import blocks_of
from ..pool.points import Pool

_MOST_BLOCKS = 128
_UNSEEN = 3.0  # rows; a region with none in so many may still hold this many on average


class Regions(NamedTuple):
    """In each block of rows, how many more data than companions each region holds."""

    gaps: Tensor  # (blocks, regions)
    log_searched: float = 0.0  # if the data chose them, the log of how many each was the best of


class Halves:
    """The rows in blocks, with groups kept whole. Even blocks are one half, and odd the other."""

    def __init__(self, pool: Pool) -> None:
        self.of_row = blocks_of(pool) % _MOST_BLOCKS
        self.weights = pool.weighted(pool.x.new_ones(pool.n))
        self.sizes = sums_by_bin(self.weights, self.of_row, int(self.of_row.max()) + 1)
        self.halves = self.of_row % 2

    def __len__(self) -> int:
        return len(self.sizes)

    def means(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Each region's gap as a share of the rows, and its standard error."""
        n, count = self.sizes.sum(), len(self)
        means = gaps.sum(0) / n
        squares = (gaps - self.sizes[:, None] * means).square().sum(0) * count / max(1, count - 1)
        # A rare region's own variance is too small, and a group may hold many of its rows at once.
        clump = (squares.max() / (n / 4)).clamp_min(1)
        return means, (squares + _UNSEEN * clump).sqrt() / n


def estimate(
    blocks: Halves, plain: Iterable[Regions], learned: Sequence[Tensor], alpha: float, n_fitted: int
) -> Estimate:
    """`learned` are (blocks,) gaps of regions that each half has chosen for the other.

    The lower bound allows for the search. The upper one needs no correction: it fails only if the
    bound of the one worst region does.
    """

    def reach(log_chance: float) -> float:
        return -float(stdtrit(max(1, len(blocks) - 1), math.exp(max(log_chance, -600))))

    plain = list(plain)
    gaps = torch.cat([each.gaps for each in plain], 1)
    means, errors = blocks.means(gaps)
    # Half of α is for the plain regions, and each table of them has an equal part.
    reaches = [
        reach(math.log(alpha / 2 / len(plain) / each.gaps.shape[1]) - each.log_searched)
        for each in plain
    ]
    counts = torch.tensor([each.gaps.shape[1] for each in plain], device=gaps.device)
    low = (means - errors * gaps.new_tensor(reaches).repeat_interleave(counts)).max()
    high = (means + errors * reach(math.log(alpha))).max()
    # The best plain region is a learned one too, unless all the rows had a part in choosing it.
    is_blind = gaps.new_tensor([not each.log_searched for each in plain]).repeat_interleave(counts)
    best = torch.empty_like(gaps[:, 0])
    for half in (0, 1):
        best[half::2] = gaps[half::2, (gaps[1 - half :: 2].sum(0) * is_blind).argmax()]
    means, errors = blocks.means(torch.stack([best, *learned], 1))
    # Each half has chosen the other's region, which can double the variance of their sum.
    low = low.maximum((means - errors * 2**0.5 * reach(math.log(alpha / 2 / len(means)))).max())
    high = high.maximum((means + errors * reach(math.log(alpha))).max())
    value, lower, upper = torch.stack([means.max(), low, high]).clamp(0, 1).tolist()
    # A fit hides its own error from these rows: about √(p/n) standard deviations in all.
    hidden = math.sqrt(n_fitted / float(blocks.sizes.sum()) / (2 * math.pi))
    return Estimate(max(value, lower), lower, min(1.0, math.hypot(upper, hidden)))


def rows_to_decide(misfit: Estimate, tolerance: float, n: int) -> float:
    """About how many rows would bring a bound past the tolerance, if the value stayed as it is."""
    margin = misfit.high - misfit.value if misfit.value <= tolerance else misfit.value - misfit.low
    return n * max(1.5, (margin / max(abs(tolerance - misfit.value), tolerance / 10)) ** 2)
