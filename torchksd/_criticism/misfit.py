"""The misfit: the share of rows that the model misplaces, max |P(A) − Q(A)| over some regions A.

Over all regions that is the total variation distance. Ours are plain ranges, the cells of a table,
and those that critics learn.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from .._data.ranks import normal_scores
from .._report.numbers import Estimate
from .._runtime.tensors import running_sum
from .checks.coverage import QuantileCells
from .checks.direction import learn_directions
from .checks.tables import TableSearch
from .critics import SLOTS, learned_gaps
from .pool.points import less_companions
from .regions import MISSING, Folds, context_of

UNKNOWN = Estimate(math.nan, math.nan, math.nan)
_FINE, _COARSE = 16, 8  # bins of an input, and of a context beside quantiles


class Regions(NamedTuple):
    """In each block of rows, how many more data than companions each region holds."""

    gaps: Tensor  # (blocks, regions)
    log_searched: float = 0.0  # if the data chose them, the log of how many each was the best of


def estimate(
    folds: Folds, plain: Sequence[Regions], learned: Sequence[Tensor], alpha: float, n_fitted: int
) -> Estimate:
    """The largest gap, with Student's t bounds. `learned` are (n,) gaps, by cross-fitting.

    The lower bound allows for the search, by Bonferroni's rule. The upper one needs no correction:
    it fails only if the bound of the one worst region does.
    """

    def quantile(tail: float, log_searched: float = 0.0) -> float:
        tail = math.exp(max(math.log(tail) - log_searched, -600))
        return -float(stdtrit(max(1, folds.n_blocks - 1), tail))

    gaps = torch.cat([each.gaps for each in plain], 1)
    counts = torch.tensor([each.gaps.shape[1] for each in plain], device=gaps.device)
    means, errors = folds.means(gaps)
    # Half of α is for the plain regions, and each table of them has an equal part.
    t = [quantile(alpha / 2 / len(plain) / table.shape[1], searched) for table, searched in plain]
    low = (means - errors * gaps.new_tensor(t).repeat_interleave(counts)).max()
    high = (means + errors * quantile(alpha)).max()
    # The best plain region is a learned one too, unless all the rows had a part in choosing it.
    is_blind = gaps.new_tensor([not each.log_searched for each in plain]).repeat_interleave(counts)
    best = torch.empty_like(gaps[:, 0])
    for half in (0, 1):
        best[half::2] = gaps[half::2, (gaps[1 - half :: 2].sum(0) * is_blind).argmax()]
    means, errors = folds.means(torch.stack([best, *map(folds.totals, learned)], 1))
    # Each half has chosen the other's region, which can double the variance of their sum.
    low = low.maximum((means - errors * 2**0.5 * quantile(alpha / 2 / len(means))).max())
    high = high.maximum((means + errors * quantile(alpha)).max())
    value, lower, upper = torch.stack([means.max(), low, high]).clamp(0, 1).tolist()
    # A fit hides its own error from these rows: about √(p/n) standard deviations in all.
    hidden = math.sqrt(n_fitted / float(folds.sizes.sum()) / (2 * math.pi))
    return Estimate(max(value, lower), lower, min(1.0, math.hypot(upper, hidden)))


def rows_to_decide(misfit: Estimate, tolerance: float, n: int) -> float:
    """About how many rows would bring a bound past the tolerance, if the value stayed as it is."""
    margin = misfit.high - misfit.value if misfit.value <= tolerance else misfit.value - misfit.low
    return n * max(1.5, (margin / max(abs(tolerance - misfit.value), tolerance / 10)) ** 2)


def misfit_of(
    search: TableSearch, failed: Collection[str], alpha: float, n_fitted: int = 0
) -> Estimate:
    """`failed` are the checks that reject."""
    pool, folds, inputs = search.pool, search.folds, search.inputs
    plain = [Regions(_ranges(folds, inputs.points[..., index])) for index in inputs.summary]
    if "direction" in failed and pool.dim > 2:  # only then are they worth the wider bounds
        directions, _, tested = learn_directions(pool)
        along = normal_scores(pool.u @ directions).masked_fill(~tested[:, None, None], MISSING)
        share = tested.sum().clamp_min(1).double() / pool.n
        plain += [Regions(_ranges(folds, scores) / share) for scores in along.unbind(2)]
    points = inputs.points[:, :SLOTS, inputs.summary]
    learned = learned_gaps(pool, points, inputs.context, folds.block_of_row % 2)
    learned += [less_companions(region).double() for region in search.regions]
    return estimate(folds, plain, learned, alpha, n_fitted)


def misfit_of_quantiles(cells: QuantileCells, alpha: float) -> Estimate:
    """From each span's excess and its shortfall, with ties on the side of the model."""
    pool, bins, folds = cells.pool, cells.bins, Folds(cells.pool)
    surely, possibly = bins.claims()
    gaps = torch.cat([surely - bins.claimed, bins.claimed - possibly], 1)  # (states, regions)
    states, size = pool.x[:, :1, 0].long(), _COARSE + 1
    plain = [Regions(folds.counts(states, len(gaps)) @ gaps)]
    for scores in context_of(pool).T:
        codes = _bins(scores, size - 1).long()[:, None] * len(gaps) + states
        table = folds.counts(codes, size * len(gaps)).unflatten(1, (size, -1)) @ gaps
        plain.append(Regions(_runs(table, 1).flatten(1)))
        # Each place may have its own worst span: too wide here, and too narrow there.
        worst = table.take_along_dim(table.sum(0, True).argmax(2, True), 2).sum(1)
        plain.append(Regions(worst, size * math.log(gaps.shape[1])))
    return estimate(folds, plain, [], alpha, 0)


def _ranges(folds: Folds, scores: Tensor) -> Tensor:
    """The gaps of each range of some (n, slots) normal scores, and of all that is outside it."""
    bins = _bins(scores, _FINE)
    runs = _runs(folds.counts(bins[:, :1], _FINE + 1) - folds.counts(bins[:, 1:], _FINE + 1), 1)
    return torch.cat([runs, -runs], 1)


def _bins(scores: Tensor, count: int) -> Tensor:
    """Bins of about equal share, from 1 up. A missing cell is in bin 0."""
    bins = (torch.special.ndtr(scores) * count).clamp_max_(count - 1).to(torch.uint8) + 1
    return bins.masked_fill_(scores == MISSING, 0)


def _runs(table: Tensor, axis: int) -> Tensor:
    """The sums over each run of bins along one axis."""
    below = torch.cat([torch.zeros_like(table.narrow(axis, 0, 1)), running_sum(table, axis)], axis)
    count = below.shape[axis]
    starts, stops = torch.triu_indices(count, count, 1, device=table.device)
    return below.index_select(axis, stops) - below.index_select(axis, starts)
