"""The checks on one number at a time: `column`, `ripples` and `density`."""

from functools import partial
from statistics import NormalDist

import torch
from torch import Tensor

from ..._predictors.base import Skip
from ..._runtime.tensors import median
from ..features.areas import areas_of, membership, pixel_grid
from ..features.waves import SMOOTH, waves
from ..pool.null import Randomization
from ..pool.points import Pool
from .check import Check, Statistic
from .coverage import QuantileCells, check_coverage

_WAVES = 2 * len(SMOOTH)
_MANY_COLUMNS = 8
_PLAIN = 2.0  # the weight of location, and of scale, for a single column
_FAR = 4.5  # a residual counts for no more, so that one wild row does not drown the rest
_CHI_SQUARE_MEDIANS = 2.2  # the mean of a squared normal, in medians
_FREQUENCIES = tuple(2 + 14 * step / 11 for step in range(12))
_RIPPLE_WAVES = 2 * len(_FREQUENCIES)
_MOST_PIXELS = 256
_LOWEST = tuple(NormalDist().inv_cdf(share) for share in (0.001, 0.005, 0.02))
WIDTH = 2 * len(SMOOTH) + len(_LOWEST)


def check_columns(pool: Pool, picks: Randomization) -> list[Statistic]:
    """Of the waves' z-scores: the largest square, and two sums over the columns.

    One sums the squares, for faults in many columns. The other keeps the signs, for a small fault
    that all columns share, or all the pixels in a channel or a patch of an image.
    """
    areas = areas_of(pool) if pool.dim >= _MANY_COLUMNS else []
    members = membership(pool, areas)
    largest = []
    sums_of_squares = []
    sums = []
    for columns in picks.groups(pool.dim, _WAVES):
        u = pool.u[..., columns]
        z = picks.z_scores(partial(_features, u), _WAVES * u.shape[-1])
        z = z.unflatten(1, (_WAVES, -1))  # (pick, wave, column)
        squares = z.square()
        largest.append(squares.amax((1, 2)))
        sums_of_squares.append(squares.sum(2))
        sums.append(z @ members[columns])
    statistics = [Statistic(torch.stack(largest).amax(0), 1.0)]
    if pool.dim > 1:
        total = torch.stack(sums_of_squares).sum(0).amax(1)
        statistics.append(Statistic(total, 1 / 2))
    if areas:
        shared = torch.stack(sums).sum(0).square()
        shared /= _CHI_SQUARE_MEDIANS * median(shared, 0).clamp_min(0.01)
        statistics.append(Statistic(shared.amax((1, 2)), 1 / 6 if len(areas) == 1 else 1))
    return statistics + _plain_statistics(pool, picks)


def _plain_statistics(pool: Pool, picks: Randomization) -> list[Statistic]:
    """A shift and a wrong spread are the commonest faults, so each has a statistic of its own."""
    if all(column.kind == "label" for column in pool.columns):
        return []
    largest = []
    for columns in picks.groups(pool.dim, 2):
        z = picks.z_scores(partial(_powers, pool, columns), 2 * (columns.stop - columns.start))
        largest.append(z.square().unflatten(1, (2, -1)).amax(2))
    return [Statistic(each, _PLAIN / pool.dim**0.5) for each in torch.stack(largest).amax(0).T]


def _powers(pool: Pool, columns: slice, rows: slice) -> Tensor:
    """Of normal scores; but of Pearson's residuals for counts, and for laws that differ by row."""
    t = pool.u[rows, :, columns]
    known = pool.predicted if pool.moments is None else pool.moments
    if known is not None:
        centres, spreads = known[rows, :1, columns], known[rows, 1:, columns]
        pearson = ((pool.x[rows, :, columns] - centres) / spreads).nan_to_num(0.0).float()
        chosen = [pool.conditional or each.kind == "count" for each in pool.columns[columns]]
        t = torch.where(torch.tensor(chosen, device=t.device), pearson.clamp(-_FAR, _FAR), t)
    return torch.cat([t, t.square()], -1)


def _features(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows])


COLUMN = Check(
    "column",
    "each column's centre, width and shape",
    {(QuantileCells,): check_coverage, (Pool, Randomization): check_columns},
    weight=3.0,
    sees=("location", "scale", "skew", "tails", "coverage", "range", "modes"),
    sees_features=True,
)


def check_ripples(pool: Pool, picks: Randomization) -> list[Statistic]:
    """The largest sin² + cos² of the z-scores, over the columns and twelve frequencies."""
    some = pool.x[:256].flatten(0, 1)
    if ((some == some.amin(0)) | (some == some.amax(0))).all():
        raise Skip("each column has only two values")
    if all(column.kind == "label" for column in pool.columns):
        raise Skip("each column is a label")
    largest = []
    # An image's pixels are much alike. An odd stride visits every column of pixels.
    stride = 1 if pixel_grid(pool) is None else (pool.dim // _MOST_PIXELS) | 1
    chosen = pool.u[..., ::stride]
    for columns in picks.groups(chosen.shape[-1], _RIPPLE_WAVES):
        u = chosen[..., columns]
        z = picks.z_scores(
            partial(_ripple_features, u), _RIPPLE_WAVES * u.shape[-1], even_tails=False
        )
        sines, cosines = z.square().chunk(2, 1)
        energy = (sines + cosines).unflatten(1, (len(_FREQUENCIES), -1))
        largest.append(energy.amax((1, 2)))
    return [Statistic(torch.stack(largest).amax(0), 1.0)]


def _ripple_features(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows], _FREQUENCIES)


RIPPLES = Check(
    "ripples",
    "bumps and gaps in a column",
    {(Pool, Randomization): check_ripples},
    weight=1.0,
    sees=("range",),
    sees_features=True,
)


def check_density(pool: Pool, picks: Randomization) -> list[Statistic]:
    """The largest squared z-score of the waves of log p, and of its being among the lowest."""
    if pool.log_density is None:
        raise Skip("the model has no density")
    z = picks.z_scores(partial(density_features, pool), WIDTH)
    smooth, lowest = z.split([2 * len(SMOOTH), len(_LOWEST)], 1)
    # Too few rows in a rare set is hardly ever evidence.
    squares = torch.cat([smooth, lowest.clamp_min(0)], 1).square()
    return [Statistic(squares.amax(1), 1.0)]


def density_features(pool: Pool, rows: slice) -> Tensor:
    scores = pool.density_scores[rows]
    return torch.cat([waves(scores), (scores < scores.new_tensor(_LOWEST)).float()], -1)


DENSITY = Check(
    "density",
    "whether the rows are as probable as the model's draws",
    {(Pool, Randomization): check_density},
    weight=1.5,
    sees=("density",),
)
