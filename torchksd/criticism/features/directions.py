"""Mixes of the columns that some rows choose, so that the other rows can be tested along them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..pool.groups import dependent_groups
from ..pool.points import Pool
from .pursuit import SHAPES, pursue

_LEARNING_SHARE = 0.8
_ROWS_PER_COLUMN = (5, 100)  # to learn from: with fewer the search finds noise; more add only time
_MOST_LEARNING_ROWS = 4000
_MOST_COLUMNS = 100  # wider rows are searched along their leading axes
_LEARNING_SLOTS = 5
_MOST_STARTS = 16  # for each shape


class Learned(NamedTuple):
    directions: Tensor  # (d, shapes), in `pool.u`
    points: Tensor  # those that chose them
    tested: Tensor  # (n,): the rows that had no part in that


def learn_directions(pool: Pool) -> Learned:
    fewest, most = _ROWS_PER_COLUMN
    available = min(int(_LEARNING_SHARE * pool.n), _MOST_LEARNING_ROWS)
    axes = None if pool.dim <= min(_MOST_COLUMNS, available // fewest) else pool.axes
    width = pool.dim if axes is None else axes.shape[1]
    learning, tested = _split(pool, min(available, most * width))
    points = pool.u[learning, :_LEARNING_SLOTS]
    directions = _directions(pool, points if axes is None else points @ axes)
    return Learned(directions if axes is None else axes @ directions, points, tested)


def _split(pool: Pool, count: int) -> tuple[Tensor, Tensor]:
    """The numbers of `count` random rows, and a mask of the rows that are independent of those."""
    keys = torch.randperm(pool.n, generator=pool.generator("learning"), device=pool.x.device)
    groups = dependent_groups(pool)
    keys = keys if groups is None else keys[groups]
    chosen = keys.topk(count, largest=False)
    return chosen.indices, keys > chosen.values[-1]


def _directions(pool: Pool, points: Tensor) -> Tensor:
    width = points.shape[2]
    count = min(_MOST_STARTS, width)
    rough = pool.normal("rough starts", width, len(SHAPES), count)
    fresh = pool.normal("fresh starts", width, len(SHAPES), -(-count // 4))
    return pursue(points[:, 0], points[:, 1:].flatten(0, 1), rough, fresh)
