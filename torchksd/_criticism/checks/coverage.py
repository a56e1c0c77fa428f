"""What the `column` and `context` checks look at, for quantiles: how often each one covers."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.factors import Indicators
from ..._predictors.base import Skip
from ..features.bins import MANY_TIES, Bins
from ..features.waves import context_basis
from ..pool.null import Randomization
from ..pool.points import Pool
from .check import Statistic


class QuantileCells(NamedTuple):
    """Each cell is a row of the pool, whose points are states of the bins."""

    pool: Pool
    bins: Bins
    picks: Randomization


def check_coverage(cells: QuantileCells) -> list[Statistic]:
    ones = cells.pool.x.new_ones(cells.pool.n, 1, dtype=torch.float32)
    return [
        Statistic(_squares(cells, cells.bins.scores(), ones).amax(1), 1.0),
        Statistic(_squares(cells, cells.bins.claims(), ones).amax(1), 0.5),
    ]


def check_coverage_by_context(cells: QuantileCells) -> list[Statistic]:
    pool, bins, _ = cells
    if pool.context is None:
        raise Skip("every context drifts with the errors of earlier rows")
    basis = context_basis(pool)
    levels = Indicators([each for each in pool.context_factors if not each.is_binary])
    if len(levels):
        indicators = levels(slice(None))[:, 0]
        basis = torch.cat([basis, indicators - indicators.mean(0)], 1)
    squares = _squares(cells, bins.scores(), basis)
    found = [Statistic(squares.amax(1), 1.0), Statistic(squares.sum(1), 0.4)]
    if bins.tied_share > MANY_TIES:  # they blur the scores, but hardly the outer quantiles
        outer = bins.claims(bins.outer_spans)
        squares = _squares(cells, outer, torch.cat([basis, -basis], 1).clamp_min(0))
        found.append(Statistic(squares.amax(1), 1.0))
    return found


def _squares(cells: QuantileCells, ranges: tuple[Tensor, Tensor], weights: Tensor) -> Tensor:
    """Squared z-scores of each function of the bin, times each (cells, k) weight.

    A tie leaves a function within a range. A sum is then too high only if its least value is,
    and too low only if its greatest is.
    """
    least, most = (end.float() for end in ranges)
    middle, half = (least + most) / 2, (most - least) / 2
    states = cells.pool.x[..., 0].long()
    width = middle.shape[1] * weights.shape[1]

    def bound(sign: int, rows: slice) -> Tensor:
        weight = weights[rows, None, None, :]
        values = sign * middle[states[rows], :, None] * weight
        if has_ties:
            values[:, 0] -= half[states[rows, 0], :, None] * weight[:, 0].abs()
        return values.flatten(2)

    has_ties = bool(half.any())
    if not has_ties:
        return cells.picks.z_scores(partial(bound, 1), width).square()
    sides = [cells.picks.z_scores(partial(bound, sign), width) for sign in (1, -1)]
    return torch.cat(sides, 1).clamp_min(0).square()
