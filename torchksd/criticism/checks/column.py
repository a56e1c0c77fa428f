"""The `column` check: has each column the model's centre, width, skew and tails?"""

from functools import partial

import torch
from torch import Tensor

from ..._base import median
from ..features.areas import areas_of, membership
from ..features.waves import SMOOTH, waves
from ..pool.picks import Picks
from ..pool.points import Pool
from .check import Check, Statistic
from .coverage import Cells, check_coverage

_WAVES = 2 * len(SMOOTH)
_MANY_COLUMNS = 8
_CHI_SQUARE_MEDIANS = 2.2  # the mean of a squared normal, in medians


def check_columns(pool: Pool, picks: Picks) -> list[Statistic]:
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
    return statistics


def _features(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows])


CHECK = Check(
    "column",
    "each column's centre, width and shape",
    {(Cells,): check_coverage, (Pool, Picks): check_columns},
    weight=3.0,
    sees=("location", "scale", "skew", "tails", "coverage", "range"),
    sees_features=True,
)
