"""The `column` check: has each column the model's centre, width, skew and tails?"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._base import median
from ..features.waves import SMOOTH, waves
from ..findings.account import Account
from ..findings.columns import describe_column
from ..findings.levels import CLEAR
from ..findings.wide import areas_of, describe_areas, membership
from ..findings.words import listing
from ..pool.picks import Picks
from ..pool.points import Pool
from .check import Check, Statistic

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
    observed = []
    for columns in picks.groups(pool.dim, _WAVES):
        u = pool.u[..., columns]
        z = picks.z_scores(partial(_features, u), _WAVES * u.shape[-1])
        z = z.unflatten(1, (_WAVES, -1))  # (pick, wave, column)
        squares = z.square()
        largest.append(squares.amax((1, 2)))
        sums_of_squares.append(squares.sum(2))
        sums.append(z @ members[columns])
        observed.append(squares[0].amax(0))
    explain = partial(_explain, pool, torch.cat(observed))
    statistics = [Statistic(torch.stack(largest).amax(0), 1.0, explain)]
    if pool.dim > 1:
        total = torch.stack(sums_of_squares).sum(0).amax(1)
        statistics.append(Statistic(total, 1 / 2, explain))
    if areas:
        shared = torch.stack(sums).sum(0).square()
        shared /= _CHI_SQUARE_MEDIANS * median(shared, 0).clamp_min(0.01)
        statistics.append(Statistic(shared.amax((1, 2)), 1 / 6 if len(areas) == 1 else 1, explain))
    return statistics


def _features(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows])


def _explain(pool: Pool, squares: Tensor) -> Account:
    """The worst column; or many columns at once, if that accounts for more."""
    order = squares.argsort(descending=True).tolist()
    clear = int((squares > CLEAR).sum())
    # The waves of a label, or of a heap, may be smaller than those of a column that goes with it.
    accounts = [describe_column(pool, index) for index in order[: min(3, max(1, clear))]]
    account = max(accounts, key=lambda each: each.strength)
    if pool.dim >= _MANY_COLUMNS and not any(column.labels for column in pool.columns):
        together = describe_areas(pool)
        if together.strength > (account.strength if clear < 3 else 0.9 * account.strength):
            return together
    others = [name for index in order[:clear] if (name := pool.names[index]) != account.columns[0]]
    if not others:
        return account
    text = f"{account.text} Other columns that are off: {listing(others)}."
    return replace(account, text=text, columns=(*account.columns, *others))


CHECK = Check(
    "column",
    "each column's centre, width and shape",
    (Pool, Picks),
    check_columns,
    weight=3.0,
    sees_features=True,
)
