"""The `column` and `context` checks for quantiles: how often each one covers.

Q quantiles make Q + 1 bins, with known shares.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._runtime.errors import Skip
from ..._runtime.tensors import ceil_div
from ..features import context_basis, context_levels
from ..pool.null import Randomization, Statistic
from ..pool.points import Pool

MANY_TIES = 0.05  # as a share of the values
_MOST_CLAIMS = 25  # of each kind


class Bins:
    """A value that ties with some quantiles may belong to any bin from its `lowest` to `highest`.

    Each such range is a state, and `states` gives each value's. The first Q + 1 are the plain bins.
    """

    def __init__(self, levels: Tensor, lowest: Tensor, highest: Tensor) -> None:
        self.levels = levels
        self.edges = pad(pad(levels, (1, 0)), (0, 1), value=1.0)
        count = len(levels) + 1
        plain = torch.arange(count, device=levels.device)
        codes = torch.cat([plain, lowest + count * (highest - lowest)])
        codes, states = codes.unique(return_inverse=True)
        self.states = states[count:]
        self.lowest = codes % count
        self.highest = self.lowest + codes // count
        self.tied_share = float((lowest < highest).double().mean())
        self.spans = _spans(len(levels), levels.device)
        # The share of values that each span should cover.
        self.claimed = self.edges[self.spans[:, 1] + 1] - self.edges[self.spans[:, 0]]
        self.outer_spans = self.spans.new_tensor([[0, 0], [0, len(levels) - 1]])

    def draw(self, shape: tuple[int, ...], source: torch.Generator) -> Tensor:
        """Bins at random, each with its claimed share."""
        uniform = self.levels.new_empty(shape).uniform_(generator=source)
        return torch.bucketize(uniform, self.levels)

    def levels_within(self, shares: Tensor) -> Tensor:
        """For each value, the level that lies that share of the way through its bins."""
        start, end = self.edges[self.lowest], self.edges[self.highest + 1]
        return start[self.states].lerp(end[self.states], shares)

    def claims(self, spans: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(states, spans) each: whether a value is surely in each span, and whether it may be."""
        first, last = (self.spans if spans is None else spans).T
        lowest, highest = self.lowest[:, None], self.highest[:, None]
        surely = (lowest >= first) & (highest <= last)
        possibly = (highest >= first) & (lowest <= last)
        return surely.double(), possibly.double()

    def scores(self) -> tuple[Tensor, Tensor]:
        """(states, 2) each: the least and the greatest score for a shift, and for a wrong width.

        A bin's scores are the means in it of z and of z² − 1, for a standard normal z.
        """
        z = torch.special.ndtri(self.edges).clamp(-40, 40)
        density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
        scores = -torch.stack([density, z * density], 1).diff(dim=0) / self.edges.diff()[:, None]
        bins = torch.arange(len(scores), device=z.device)
        outside = ((bins < self.lowest[:, None]) | (bins > self.highest[:, None]))[..., None]
        least = torch.where(outside, math.inf, scores).amin(1)
        return least, torch.where(outside, -math.inf, scores).amax(1)


def _spans(count: int, device: torch.device) -> Tensor:
    """The first and last bin: of all that is below a quantile, and of the central intervals."""
    steps = range(0, count, ceil_div(count, _MOST_CLAIMS))
    below = [(0, index) for index in sorted({*steps, count - 1})]
    between = [(index + 1, count - 1 - index) for index in steps if 2 * index < count - 1]
    return torch.tensor(below + between, device=device)


class QuantileCells(NamedTuple):
    """Each cell is a row of the pool, whose points are states of the bins."""

    pool: Pool
    bins: Bins
    null: Randomization


def check_coverage(cells: QuantileCells) -> list[Statistic]:
    """The score tests of a shift and a wrong width; and the largest z² of a claimed coverage."""
    ones = cells.pool.x.new_ones(cells.pool.n, 1, dtype=torch.float32)
    return [
        Statistic(_squares(cells, cells.bins.scores(), ones).amax(1), 1.0),
        Statistic(_squares(cells, cells.bins.claims(), ones).amax(1), 0.5),
    ]


def check_coverage_by_context(cells: QuantileCells) -> list[Statistic]:
    """The same scores, times functions of the context: the largest z², and their sum."""
    pool, bins, _ = cells
    if pool.context is None:
        raise Skip("every context drifts with the errors of earlier rows")
    basis = context_basis(pool, *context_levels(pool))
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

    def bound(sign: int, rows: slice) -> Tensor:
        weight = weights[rows, None, None, :]
        values = sign * middle[states[rows], :, None] * weight
        if has_ties:
            values[:, 0] -= half[states[rows, 0], :, None] * weight[:, 0].abs()
        return values.flatten(2)

    has_ties = bool(half.any())
    if not has_ties:
        return cells.null.z_scores(partial(bound, 1)).square()
    sides = [cells.null.z_scores(partial(bound, sign)) for sign in (1, -1)]
    return torch.cat(sides, 1).clamp_min(0).square()
