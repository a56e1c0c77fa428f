"""Tables of the ranks of one input or of two, at several grains, and the regions that they give.

A table of depth k has 4ᵏ cells: so many bins of one input, or 2ᵏ of each of two. The bits of two
bins take turns in a cell's number (Morton's order). So in either kind, four cells in a row make one
cell of the next coarser table.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._data.ranks import normal_scores
from .._runtime.workspace import split
from .regions import MISSING, Folds

ALONE = -1  # in place of a table's second input
USUAL_DEPTH = 5  # 1,024 cells, which is the least that is searched
_MOST_DEPTH = 7
_MOST_CELLS = 2**23  # in all the tables together
_COARSE_DEPTHS = 3  # that a smooth fault needs
_CODES_PER_PART = 2**19  # what stays in the cache
_PLAIN = 3.0  # a cell's gap, over the root of its pooled count. Chance must hardly ever reach it
_LUCK = 1.5  # standard errors, by which a merit that has just passed the bar is too large
_SLOPE = 0.7  # the mean slope of `_soft_sign` in z, where there is only noise


class Tables:
    """Of (n, slots, k) normal scores, and of the (n, c) context's, whose numbers follow theirs.

    A table is named by the numbers of its two inputs.
    """

    def __init__(
        self, folds: Folds, points: Tensor, context: Tensor, *, is_deep: bool = False
    ) -> None:
        """Deep tables are too sparse to give a region, but still show that there is a pattern."""
        n, self.slots, count = points.shape
        self.halves = folds.block_of_row % 2
        n_cells = min(2 * n, _MOST_CELLS / (count * (count / 2 + context.shape[1]))) * 8**is_deep
        self.depth = min(_MOST_DEPTH, max(USUAL_DEPTH, int(math.log(n_cells, 4))))
        # On this scale, leaving a row out takes about 1 from a count.
        self.weights = (folds.weights / folds.weights.square().mean()).float()
        of_context = self._bins(context[:, None]).expand(-1, -1, self.slots)
        self.bins = torch.cat([self._bins(points), of_context])  # (k + c, n, slots)

    def merits(self, tables: Tensor, rows: slice = slice(None)) -> Tensor:
        """(tables, halves, depth): about the gap, in rows, that each region has on new rows."""
        return self._each(tables, 2, rows, lambda *counts: self._merits(*counts).sum(2))

    def region(self, tables: Tensor) -> Tensor:
        """(n, slots): 1 in the cells where the other half has too many data, and ½ at a tie.

        There is one of the `tables` for each half, which also chooses its depth.
        """
        inside = self.weights.new_empty(self.bins.shape[1:])
        for half, table in enumerate(tables[:, None]):
            counts = [(data[:, half], model[:, half]) for data, model in self._counts(table, 2)]
            coarser = int(torch.stack([self._merits(*each).sum() for each in counts]).argmax())
            data, model = counts[coarser]
            cells = self._cells(table)[0].long() >> 2 * coarser
            found = (1 + (data - model)[0].round(decimals=3).sign())[cells] / 2
            inside = found.where(self.halves[:, None] != half, inside)
        return inside

    def eventual_gap(self, tables: Tensor, rows: slice, needed: float) -> float:
        """About the largest gap that more rows would show, in a table whose z-score is as `needed`.

        A cell whose gap is plain has shown it all. But a gap t that is spread thinly over cells
        whose noises add up to S has a merit of only 2·slope·(tn)²/S, which is solved for t. Cells
        also blur a pattern, so what the last two grains have added is taken to come once more.
        """

        def gap(data: Tensor, model: Tensor) -> Tensor:
            merits, pooled = self._merits(data, model), (data + model).abs()
            noises = (pooled + 1).sqrt()
            plain = (merits * ((data - model).abs() > _PLAIN * noises)).sum(2)
            rest = (merits.sum(2) - plain).clamp_min(0)
            # A cell's variance is half of `pooled`, and a little more for the companions' part.
            spread = (pooled / noises).square().sum(2).sqrt() * self.slots / (self.slots - 1)
            error = spread * _SLOPE / 8**0.5
            bar, lowest = needed * error, (rest - _LUCK * error).clamp_min(0)
            thin = (lowest * (noises * (pooled > 0)).sum(2) / (2 * _SLOPE)).sqrt()
            return (plain + rest.maximum(thin * (rest > bar))) * (plain + rest > bar)

        gaps = self._each(tables, 1, rows, gap)[:, 0] / self.weights[rows].sum()
        last = ((gaps > 0) * torch.arange(self.depth, device=gaps.device)).amax(1, keepdim=True)
        so_far = gaps.cummax(1).values
        earlier = so_far.gather(1, (last - 2).clamp_min(_COARSE_DEPTHS - 1))[:, 0]
        return float((2 * so_far[:, -1] - earlier).max())

    def _merits(self, data: Tensor, model: Tensor) -> Tensor:
        """Each point is scored by a soft region made from all the others, so noise adds nothing."""
        gaps, pooled, step = data - model, (data + model).abs_(), 1 / (self.slots - 1)
        for_data = _soft_sign(gaps - 1, pooled + 1e-6)
        for_model = _soft_sign(gaps.add_(step), pooled.add_(1 - step + 1e-6))
        return for_data.mul_(data).addcmul_(for_model, model, value=-1).div_(2)

    def _each(
        self, tables: Tensor, n_parts: int, rows: slice, figure: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """(tables, parts, depth): a figure of the counts, from the coarsest grain down."""
        size = max(self.bins[0, rows].numel(), 2 * n_parts * 4**self.depth)
        found = []
        for some in split(len(tables), _CODES_PER_PART // size):
            by_depth = list(itertools.starmap(figure, self._counts(tables[some], n_parts, rows)))
            found.append(torch.stack(by_depth[::-1], 2))
        return torch.cat(found)

    def _bins(self, scores: Tensor) -> Tensor:
        """From (n, slots, k) to (k, n, slots), at the finest grain."""
        if (scores == MISSING).any():  # missing cells then take up their share of the bins
            scores = normal_scores(scores)
        count = 4**self.depth
        bins = torch.special.ndtr(scores).mul_(count).clamp_max_(count - 1).short()
        return bins.permute(2, 0, 1).contiguous()

    @cached_property
    def _spread_bins(self) -> Tensor:
        """The leading half of the bits of each bin, with a 0 between each two."""
        bits = self.bins >> self.depth
        for shift, mask in ((4, 0x0F0F), (2, 0x3333), (1, 0x5555)):
            bits.bitwise_or_(bits << shift).bitwise_and_(mask)
        return bits

    def _cells(self, tables: Tensor, rows: slice = slice(None)) -> Tensor:
        """(tables, rows, slots). They must all have one input, or all have two."""
        first, second = tables.T
        if second[0] == ALONE:
            return self.bins[:, rows].index_select(0, first)
        bits = self._spread_bins[:, rows]
        return bits.index_select(0, first).add_(bits.index_select(0, second), alpha=2)

    def _counts(
        self, tables: Tensor, n_parts: int, rows: slice = slice(None)
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """From the finest grain up: (tables, parts, cells) of data, and of the mean companion.

        The parts are the two halves, or all the rows as one.
        """
        is_companion = torch.arange(self.slots, device=tables.device) > 0
        sides = is_companion * n_parts + self.halves[rows, None] % n_parts
        codes = (self._cells(tables, rows) + sides * 4**self.depth).flatten(1)
        weights = self.weights[rows].repeat_interleave(self.slots).expand_as(codes)
        counts = weights.new_zeros(len(tables), 2 * n_parts * 4**self.depth)
        counts = counts.scatter_add_(1, codes, weights).view(len(tables), 2, n_parts, -1)
        for _ in range(self.depth):
            yield counts[:, 0], counts[:, 1] / (self.slots - 1)
            counts = counts[..., ::2] + counts[..., 1::2]
            counts = counts[..., ::2] + counts[..., 1::2]


def single_tables(count: int, device: torch.device) -> Tensor:
    """(count, 2): a table of each input by itself."""
    numbers = torch.arange(count, device=device)
    return torch.stack([numbers, torch.full_like(numbers, ALONE)], 1)


def pair_tables(count: int, n_contexts: int, device: torch.device) -> Tensor:
    """(pairs, 2): each input beside each later one, and beside each column of the context."""
    return torch.triu_indices(count, count + n_contexts, 1, device=device).T


def _soft_sign(gaps: Tensor, variances: Tensor) -> Tensor:
    """z / √(1 + z²), in place."""
    return gaps.mul_(variances.addcmul_(gaps, gaps).rsqrt_())
