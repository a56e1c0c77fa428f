"""What the searches for a region share: their inputs, and the folds in which gaps are measured."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.places import sums_by_bin
from .._data.ranks import nan_moments, normal_scores, sorted_columns
from .._runtime.tensors import median, spaced
from .features import areas_of, membership
from .pool.points import FINE, Pool, drifts_with_errors

MISSING = -6.0  # the score of a missing cell, below those of all the values
UNSEEN = 3.0  # rows; a region with none in so many may still hold this many on average
_MOST_BLOCKS = 128
_MOST_COLUMNS = 40  # of wider rows, a critic sees some, the leading axes, and the means of areas
_MOST_CONTEXTS = 32
_HARMLESS_TIES = 0.02  # as a share of a column
_FEWEST_TO_SPARE = 4  # companions, for half of them to stand for their law's centre and spread


class Folds:
    """The rows in blocks, with groups kept whole. Even blocks are one fold, and odd the other."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.block_of_row = pool.blocks % _MOST_BLOCKS
        self.n_blocks = int(self.block_of_row.max()) + 1
        self.weights = pool.weighted(pool.x.new_ones(pool.n))
        self.sizes = self.totals(1.0)

    def totals(self, values: Tensor | float) -> Tensor:
        """Each block's weighted sum of (n,) values."""
        return sums_by_bin(self.weights * values, self.block_of_row, self.n_blocks)

    def counts(self, bins: Tensor, n_bins: int) -> Tensor:
        """(blocks, n_bins): the weighted counts in (n, m) bins, averaged over the m of each row."""
        counts = self.sizes.new_zeros(self.n_blocks * n_bins)
        for rows in self.pool.row_slices(2):
            codes = self.block_of_row[rows, None] * n_bins + bins[rows]
            weights = self.weights[rows, None].expand_as(codes)
            counts.index_add_(0, codes.flatten(), weights.flatten())
        return counts.view(self.n_blocks, n_bins) / bins.shape[1]

    def means(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Each region's gap as a share of the rows, and its cluster-robust standard error."""
        n, count = self.sizes.sum(), self.n_blocks
        means = gaps.sum(0) / n
        squares = (gaps - self.sizes[:, None] * means).square().sum(0) * count / max(1, count - 1)
        # A rare region's own variance is too small, and a group may hold many of its rows at once.
        design_effect = (squares.max() / (n / 4)).clamp_min(1)
        return means, (squares + UNSEEN * design_effect).sqrt() / n


class Inputs(NamedTuple):
    """What a region may ask of a point: its own values and its row's context, and nothing else.

    The checks set each point against the rest of its row. A region that did so could show a larger
    gap than any true one.
    """

    points: Tensor  # (n, slots, k) normal scores: the columns', and then any others
    context: Tensor  # (n, c) normal scores
    columns: list[int]  # the column that each of the first few is a form of
    n_tabled: int  # of the first, that enter tables. Rounded values would leave heaps in log p
    summary: list[int]  # those that stand for all k, in the searches that cannot afford more


def inputs_of(pool: Pool, features: Pool | None) -> Inputs:
    pool, is_raw = dequantized(pool.with_moments()), not pool.conditional
    if pool.conditional and pool.predicted is None:
        pool = _with_predictions(pool)
    parts, columns = [pool.u.masked_fill(pool.x.isnan(), MISSING)], list(range(pool.dim))
    some = columns[spaced(pool.dim, at_most=_MOST_COLUMNS)]
    context = context_of(pool)
    if not is_raw and pool.predicted is not None:
        is_steady = ~drifts_with_errors(pool.predicted[:, 0, some], pool.u[:, 0, some])
        steady = [index for index, is_it in zip(some, is_steady.tolist(), strict=True) if is_it]
        predicted = pool.predicted[..., steady].flatten(1)[:, :8]
        context = torch.cat([context, normal_scores(predicted)], 1)
        # A label, a count or a limit is best seen as it was recorded.
        raw = [index for index in steady if pool.columns[index].kind == "label" or pool.dim <= 4]
        parts.append(scores_of(pool.x[..., raw]))
        columns += raw
    if pool.dim > _MOST_COLUMNS:
        members = membership(pool, areas_of(pool)[:8])
        summaries = [pool.u @ pool.axes, pool.u @ members, pool.u.square() @ members]
        parts.append(scores_of(torch.cat(summaries, -1)))
    if features is not None:
        parts.append(scores_of(dequantized(features).x[:, : pool.slots, :_MOST_COLUMNS]))
    count = sum(part.shape[2] for part in parts)
    summary = some + list(range(pool.dim, count))
    if pool.log_density is not None:
        log_p = pool.log_density[..., None]
        parts.append(pool.density_scores if is_raw else scores_of(log_p.round(decimals=6)))
        summary.insert(0, count)
    return Inputs(torch.cat(parts, -1), context, columns, count, summary)


def dequantized(pool: Pool) -> Pool:
    """With the data's own ties spread out to halfway to their neighbours, if those are near.

    Nearly all real data are rounded, and a fine table would find nothing else. The grid need not
    be even, as it is not after taking logs. A heap stays, and so does a value that the draws have.
    """
    values, order = sorted_columns(pool.x[:, 0])
    is_tie = values.diff() == 0
    if not (is_tie.double().mean(1) > _HARMLESS_TIES).any():
        return pool
    values = values.nan_to_num(math.inf)
    first, after = (torch.searchsorted(values, values, right=side) for side in (False, True))
    padded = pad(values, (1, 1), value=math.inf)
    gaps = torch.stack([padded.gather(1, each) - values for each in (first, after + 1)]).abs()
    nearest = gaps.amin(0)
    below, above = gaps.minimum(2 * nearest) / 2
    draws = sorted_columns(pool.x[:, 1:3].flatten(0, 1))[0].nan_to_num(math.inf)
    is_drawn = torch.searchsorted(draws, values) < torch.searchsorted(draws, values, right=True)
    is_fine = nearest <= FINE * nan_moments(pool.x[:, 0], 0)[1].sqrt().T
    is_moved = (after - first > 1) & is_fine & ~is_drawn
    is_moved &= is_moved.double().mean(1, keepdim=True) > _HARMLESS_TIES
    if not is_moved.any():
        return pool
    shares = torch.empty_like(values).uniform_(generator=pool.generator("dequantize"))
    moves = (shares * (below + above) - below).where(is_moved, 0.0)
    x = pool.x.clone()
    x[:, 0] += torch.empty_like(moves).scatter_(1, order, moves).T
    return replace(pool, x=x)


def context_of(pool: Pool) -> Tensor:
    """(n, c): the normal scores of its first few columns, if there is a context."""
    if pool.context is None:
        return pool.u[:, 0, :0]
    return pool.context_scores.masked_fill(pool.context.isnan(), MISSING)[:, :_MOST_CONTEXTS]


def _with_predictions(pool: Pool) -> Pool:
    """Some companions tell each law's centre and spread, and the rest are compared."""
    if pool.slots <= _FEWEST_TO_SPARE:
        return replace(pool, conditional=False)
    kept = pool.slots // 2 + 1
    spare = pool.x[:, kept:]
    centres, variances = nan_moments(spare, 1)
    # A few draws say little of a spread, so it leans on that of all the rows.
    spreads = (spare.shape[1] * variances + 4 * variances.nanmean(0)).div(spare.shape[1] + 4).sqrt()
    log_density = pool.log_density
    if log_density is not None and not all(column.kind == "label" for column in pool.columns):
        log_density = log_density - median(log_density[:, kept:], 1)[:, None]
    predicted = torch.cat([centres, spreads], 1).nan_to_num(0.0)
    return replace(pool, predicted=predicted, log_density=log_density).subset(slice(None), kept)


def scores_of(values: Tensor) -> Tensor:
    """Normal scores, with `MISSING` for a missing cell."""
    return normal_scores(values).masked_fill(values.isnan(), MISSING)
