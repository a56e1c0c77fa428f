"""The `dependence` check: whether the columns vary together as the model says."""

import itertools
import math
from functools import partial

import torch
from torch import Tensor

from ..._data.ranks import some_points
from ..._runtime.errors import Skip
from ..._runtime.tensors import spaced
from ..features import joint_indicators, soft_cells, waves
from ..pool.null import Randomization, Statistic
from ..pool.points import Features, Pool

_ALL_PAIRS_UP_TO = 32  # columns
_OTHER_PAIRS = 512
_MOST_COLUMNS_SCREENED = 1024
_MOST_POINTS_SCREENED = 2**14
_CELLS = 64
_FREQUENCIES = 32


def check_dependence(pool: Pool, null: Randomization) -> list[Statistic]:
    """Correlations of pairs; shapes along the principal axes; skew in any direction; regions."""
    if pool.dim == 1:
        raise Skip("there is only one column")
    pairs = choose_pairs(pool)
    largest, total = _test_products(null, pool.u.__getitem__, pairs)
    along_axes, cells, fourier = joint_features(pool)
    statistics = [Statistic(largest, 0.7), Statistic(null.max_and_sum([along_axes])[0], 0.5)]
    for features in (partial(_skews, pool), cells, fourier):
        z = null.z_scores(features, correct_skew=False)
        statistics.append(Statistic(z.square().sum(1), 0.5))
    if len(pairs) > 6:
        statistics.append(Statistic(total, 0.3))
    return statistics + _level_statistics(pool, null)


def choose_pairs(pool: Pool) -> Tensor:
    """(pairs, 2). For wide rows: the neighbours along each axis of a row, and 512 other pairs."""
    if pool.dim <= _ALL_PAIRS_UP_TO:
        return torch.triu_indices(pool.dim, pool.dim, 1, device=pool.x.device).T
    parts = [pool.integers("pairs", pool.dim, _OTHER_PAIRS, 2)]
    if pool.dim <= _MOST_COLUMNS_SCREENED:
        parts = [parts[0][: _OTHER_PAIRS // 2], _most_correlated(pool, _OTHER_PAIRS // 2)]
    grid = torch.arange(pool.dim, device=pool.x.device).view(pool.event_shape)
    for axis, size in enumerate(grid.shape):
        ends = grid.narrow(axis, 0, size - 1), grid.narrow(axis, 1, size - 1)
        parts.append(torch.stack(ends, -1).view(-1, 2))
    pairs: Tensor = torch.cat(parts).sort(1).values.unique(dim=0)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _most_correlated(pool: Pool, count: int) -> Tensor:
    """Over the rows and their companions alike, so that the choice cannot favour the data."""
    u = some_points(pool.u, _MOST_POINTS_SCREENED)
    places = (u.T @ u).abs_().triu_(1).flatten().topk(count).indices
    return torch.stack([places // pool.dim, places % pool.dim], 1)


def pair_products(values: Features, pairs: Tensor, rows: slice) -> Tensor:
    """(rows, slots, pairs): the product of the two features in each pair."""
    points = values(rows)
    u = points.flatten(0, 1)
    first, second = (u.gather(1, side.expand(len(u), -1)) for side in pairs.T)
    return (first * second).unflatten(0, points.shape[:2])


def joint_features(pool: Pool) -> list[Features]:
    """Of the whitened points: waves along each axis, soft cells, and random Fourier features."""
    n_axes = pool.axes.shape[1]
    chosen = pool.integers("cells", pool.n * pool.slots, _CELLS)
    cells = soft_cells(pool.u.flatten(0, 1)[chosen] @ pool.axes)
    lengths = torch.linspace(1, 3, _FREQUENCIES, dtype=torch.float32, device=pool.x.device)
    frequencies = pool.normal("fourier", n_axes, _FREQUENCIES) * lengths / math.sqrt(n_axes)
    return [
        lambda rows: waves(pool.whitened(rows)),
        lambda rows: cells(pool.whitened(rows)),
        lambda rows: waves(pool.whitened(rows) @ frequencies, (1.0,)),
    ]


def _skews(pool: Pool, rows: slice) -> Tensor:
    """z·(|z|² − k − 2), whose mean points along the skew (Móri, Rohatgi and Székely), damped."""
    z = pool.whitened(rows)
    n_axes = z.shape[-1]
    excess = z.square().sum(-1, keepdim=True) - n_axes - 2
    return z * torch.tanh(excess / (4 * math.sqrt(2 * n_axes)))


def _level_statistics(pool: Pool, null: Randomization) -> list[Statistic]:
    """Each level times the other columns' scores and levels: the largest z², and the sum."""
    indicators = joint_indicators(pool)
    numeric = [index for index, column in enumerate(pool.columns) if len(column.labels) <= 2]
    numeric = numeric[:_ALL_PAIRS_UP_TO]
    # Of each coordinate: its column, and its level, which is lower the commoner it is.
    owners = [factor.index for factor, _ in indicators.levels] + numeric
    levels = [level for _, level in indicators.levels] + [0] * len(numeric)
    listed = itertools.combinations(range(len(owners)), 2)
    pairs = [(i, j) for i, j in listed if i < len(indicators) and owners[i] != owners[j]]
    if not pairs:
        return []
    pairs.sort(key=lambda pair: levels[pair[0]] + levels[pair[1]])

    def coordinates(rows: slice) -> Tensor:
        return torch.cat([indicators(rows), pool.u[rows][..., numeric]], -1)

    means = coordinates(spaced(pool.n, at_most=4096)).mean((0, 1))
    within_rows = pool.conditional and pool.slots > 2

    def centred(rows: slice) -> Tensor:
        values = coordinates(rows)
        return values - (values.mean(1, keepdim=True) if within_rows else means)

    commonest = torch.tensor(pairs[: 2 * _OTHER_PAIRS], device=pool.x.device)
    largest, total = _test_products(null, centred, commonest)
    return [Statistic(largest, 1.5), Statistic(total, 0.7)]


def _test_products(null: Randomization, values: Features, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """The largest z² of the `pair_products`, and their sum."""
    parts = null.slices(len(pairs), 1)
    return null.max_and_sum(partial(pair_products, values, pairs[part]) for part in parts)
