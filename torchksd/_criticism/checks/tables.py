"""The `tables` check: half of the rows choose a table and its cells, and the other half test them.

The same search gives the misfit two of its regions, and tells how much it may have overlooked.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import stdtr
from torch import Tensor

from ..._runtime.errors import Skip
from ..._runtime.tensors import ceil_div, thin
from ..pool.null import Randomization, Statistic
from ..pool.points import Pool, less_companions
from ..regions import UNSEEN, Folds, Inputs, inputs_of
from ..tables import USUAL_DEPTH, Tables, pair_tables, single_tables
from .dependence import choose_pairs

ALL_PAIRS_UP_TO = 128  # columns
_MOST_PAIRS = 1024  # of wider rows
_PAIRS_PER_INPUT = 40  # with more, the deep tables count a part of the rows
_MOST_SCREENED = 2**26  # points, in all the tables together
# As z-scores: the least that shows a pattern; and how far above the largest noise it must be, and
# how far a fault must be expected to be.
_CLEAR, _BEYOND_CHANCE, _MARGIN = 3.7, 1.3, 2.0
_FEWEST_SCREENED = 4096  # rows, or about half as many
_FEWEST_ROWS = 16


@dataclass(frozen=True)
class TableSearch:
    """All the tables of a pool. Nothing is counted until it is asked for."""

    pool: Pool
    features: Pool | None

    @cached_property
    def folds(self) -> Folds:
        return Folds(self.pool)

    @cached_property
    def inputs(self) -> Inputs:
        return inputs_of(self.pool, self.features)

    def _counted(self, *, is_deep: bool) -> Tables:
        points = self.inputs.points[..., : self.inputs.n_tabled]
        return Tables(self.folds, points, self.inputs.context, is_deep=is_deep)

    @cached_property
    def _tables(self) -> Tables:
        return self._counted(is_deep=False)

    @cached_property
    def _screened(self) -> list[tuple[Tensor, Tensor]]:
        """The tables of one input, and those of two, with their (tables, halves, depth) merits."""
        count, n_contexts = self.inputs.n_tabled, self.inputs.context.shape[1]
        device = self.pool.x.device
        if self.pool.dim <= ALL_PAIRS_UP_TO:
            pairs = pair_tables(count, n_contexts, device)
        else:
            pairs = thin(choose_pairs(self.pool), at_most=_MOST_PAIRS)
        found = []
        for tables in filter(len, (single_tables(count, device), pairs)):
            stride = ceil_div(len(tables) * self._tables.bins[0].numel(), _MOST_SCREENED)
            stride = min(stride, ceil_div(self.pool.n, _FEWEST_SCREENED))
            found.append((tables, self._tables.merits(tables, slice(None, None, stride))))
        return found

    def _deep_stride(self, tables: Tensor) -> int:
        return ceil_div(len(tables), _PAIRS_PER_INPUT * self.inputs.n_tabled)

    @cached_property
    def regions(self) -> list[Tensor]:
        """(n, slots) each: that of the best single input, and that of the best pair."""
        best = (tables[merits.amax(2).argmax(0)] for tables, merits in self._screened)
        return [self._tables.region(each) for each in best]

    def suspects(self) -> tuple[int, ...]:
        """The columns of the best table of each kind, among those that columns can name."""
        columns, count = self.inputs.columns, self.inputs.n_tabled
        found = []
        for tables, merits in self._screened:
            is_named = ((tables < len(columns)) | (tables >= count)).all(1)
            totals = merits.sum(1).amax(1)  # on both halves, at the best depth
            best = tables[totals.where(is_named, -math.inf).argmax()].tolist()
            found += [columns[index] for index in best if 0 <= index < len(columns)]
        return tuple(sorted(set(found)))

    def eventual_gap(self) -> float:
        """About what the best tables would show if the rows were many more."""
        deep = self._counted(is_deep=True)
        gaps = []
        for tables, _ in self._screened:
            needed = max(_CLEAR, _largest_noise(len(tables)) + _BEYOND_CHANCE)
            rows = slice(None, None, self._deep_stride(tables))
            gaps.append(deep.eventual_gap(tables, rows, needed))
        return max(gaps)

    def smallest_tolerance(self) -> float:
        """Below it, a misfit of twice the tolerance may be lost among the tables' noise.

        Spread over K cells, a misfit t adds 4t² a row to a table's χ², of which the cells blur
        about half. That must beat the largest noise among all the tables, in units of √(2K).
        """
        bins = thin(self._tables.bins, at_most=4**USUAL_DEPTH, dim=1).flatten(1).sort().values
        n_values = (1 + (bins.diff() != 0).sum(1)).sort().values[-2:].tolist()
        n_cells = min(4**USUAL_DEPTH, math.prod(n_values))
        tables, _ = self._screened[-1]
        needed = (_largest_noise(len(tables)) + _MARGIN) * math.sqrt(2 * n_cells)
        slots = self._tables.slots
        worth = float(self._tables.weights.sum()) / self._deep_stride(tables) * (slots - 1) / slots
        return math.sqrt(needed / (2 * worth)) / 2


def _largest_noise(n_tables: int) -> float:
    """About the largest z-score among so many tables."""
    return math.sqrt(2 * math.log(n_tables))


def check_tables(search: TableSearch, null: Randomization) -> list[Statistic]:
    """One-sided t tests of each region's gap in each half, joined by Bonferroni's rule."""
    pool, folds = search.pool, search.folds
    if pool.n < _FEWEST_ROWS or folds.n_blocks < 4:
        raise Skip("there are too few rows or groups to split")
    found = []
    for region in search.regions:
        gaps, slots = folds.totals(less_companions(region)), region.shape[1]
        # The variance under the model, which a rare region's own may fall far short of.
        variances = folds.totals(folds.weights * region.var(1) * slots / (slots - 1))
        for half in (slice(0, None, 2), slice(1, None, 2)):
            variance = variances[half].sum().maximum(len(gaps[half]) * gaps[half].var())
            found.append(gaps[half].sum() / (variance + UNSEEN).sqrt())
    pvalue = float(stdtr(folds.n_blocks // 2 - 1, -float(torch.stack(found).max())))
    return [null.statistic_of(len(found) * pvalue, "tables")]
