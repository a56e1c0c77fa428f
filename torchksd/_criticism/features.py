"""The functions of a point, and of its row's context, that the checks and the findings share.

Most are sines and cosines of normal scores. They are bounded, so that a few wild rows cannot decide
a sum, and summing them gives a smooth test in the manner of Neyman's.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.factors import Indicators
from .._data.ranks import nan_moments, principal_axes
from .._runtime.tensors import identity
from .pool.points import Features, Pool, drifts_with_errors

SMOOTH: tuple[float, ...] = (0.6, 1.5)  # frequencies, for values on the scale of a standard normal
SLOW = SMOOTH[:1]  # the sine sees a shift or a trend, and the cosine a change of width
_MOST_LEVELS = 64  # that enter products with other features
_MOST_COLUMNS = 32  # a wider context's curves and cells are those of its principal components
_COMPONENTS = 16
_CELLS = 12
_FEWEST_PIXELS = 36
_MOST_CHANNELS = 4


def waves(values: Tensor, frequencies: Sequence[float] = SMOOTH) -> Tensor:
    """(..., d) to (..., 2·f·d), which unflattens to (sine or cosine, frequency, column)."""
    d = values.shape[-1]
    speeds, offsets = _wave_terms(tuple(frequencies), d, values.dtype, values.device)
    if speeds.ndim == 2:
        return torch.nn.functional.linear(values, speeds, offsets).sin_()
    return torch.addcmul(offsets, values.tile(2 * len(frequencies)), speeds).sin_()


def waves_of(values: Tensor, frequencies: Sequence[float] = SMOOTH) -> Features:
    """The `waves` of (n, slots, d) values, computed a few rows at a time."""
    return lambda rows: waves(values[rows], frequencies)


@functools.lru_cache(64)
def _wave_terms(
    frequencies: tuple[float, ...], d: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """A cosine is a sine ¼ turn ahead. For few columns, one matrix product is the fastest."""
    speeds = torch.tensor(2 * frequencies, dtype=dtype, device=device).repeat_interleave(d)
    offsets = torch.zeros_like(speeds)
    offsets[len(offsets) // 2 :] = math.pi / 2
    if d <= 16:
        speeds = identity(d, speeds).tile(2 * len(frequencies), 1) * speeds[:, None]
    return speeds, offsets


def joint_indicators(pool: Pool) -> Indicators:
    """The levels that say what a column's normal scores do not: labels, holes, zeros and heaps."""
    factors = []
    for factor in pool.factors:
        if factor.part in ("month", "hour") or factor.is_binary:
            continue
        if not (factor.part or factor.column.kind == "label") and pool.is_discrete(factor.index):
            factor = factor.only(factor.zero_and_missing)
        factors += [factor] if factor.values else []
    factors = factors[:_MOST_LEVELS]
    return Indicators(factors, max(2, min(20, _MOST_LEVELS // max(1, len(factors)))))


def soft_cells(centres: Tensor) -> Callable[[Tensor], Tensor]:
    """A point's soft membership of the cells round (k, d) centres: softmax(−|z − centre|² / h).

    The bandwidth h is the median squared distance from a centre to the nearest other.
    """
    lengths = centres.square().sum(1)
    squared_gaps = lengths[:, None] + lengths - 2 * centres @ centres.T
    apart = torch.where(squared_gaps > 1e-4, squared_gaps, torch.inf)
    spacing = apart.amin(1).median().clamp_max(4.0 * centres.shape[1])
    slopes, offsets = 2 * centres.T / spacing, -lengths / spacing  # the softmax ignores |z|²

    def memberships(points: Tensor) -> Tensor:
        logits = (points @ slopes).add_(offsets)
        # Far cells would give subnormal numbers, on which arithmetic is slow.
        return logits.sub_(logits.amax(-1, keepdim=True)).clamp_min_(-20).softmax(-1)

    return memberships


def trends(pool: Pool) -> Tensor:
    """(n, c): a bounded, rising function of each column of the context."""
    return (SLOW[0] * pool.context_scores).sin()


def context_functions(pool: Pool) -> Tensor:
    """(n, k): beyond the trends, waves of the context's columns, and soft cells in its space."""
    scores, frequencies = pool.context_scores, SMOOTH[1:]
    bends = (SLOW[0] * scores).cos()
    if scores.shape[1] > _MOST_COLUMNS:
        start = pool.normal("context axes", scores.shape[1], _COMPONENTS)
        scores, frequencies = scores @ principal_axes(scores, start), SMOOTH
    parts = [bends, waves(scores, frequencies)]
    if scores.shape[1] > 1:
        parts.append(soft_cells(scores[pool.integers("context cells", pool.n, _CELLS)])(scores))
    return torch.cat(parts, 1)


def context_levels(pool: Pool) -> list[Tensor]:
    """The (n, k) indicators of the context's labels, in a list that is empty if there are none."""
    levels = Indicators([each for each in pool.context_factors if not each.is_binary])
    return [levels(slice(None))[:, 0]] if len(levels) else []


def context_basis(pool: Pool, *more: Tensor) -> Tensor:
    """(n, k): the trends, the other functions of the context and any `more`, with mean 0."""
    functions = torch.cat([trends(pool), context_functions(pool), *more], 1)
    return functions - functions.mean(0)


def interactions(responses: Features, functions: Tensor) -> Features:
    """Each feature of a point, times each of the (n, k) functions of its row."""
    return lambda rows: (responses(rows)[..., None] * functions[rows, None, None, :]).flatten(2)


def drifting_contexts(pool: Pool) -> list[str]:
    """The names of those that the check leaves out. Of the predictions, the first few are asked."""
    _, drifts = predictions(pool, slice(0, _MOST_COLUMNS))
    names = ["the predicted value", "the predicted width"]
    drifts = drifts.view(2, -1).any(1)
    if pool.context is not None:
        names += pool.context_names
        drifts = torch.cat([drifts, pool.context_drifts])
    return list(itertools.compress(names, drifts.tolist()))


def predictions(pool: Pool, columns: slice) -> tuple[Tensor, Tensor]:
    """Each law's centre and spread, (n, 2, k), and which of those 2k series drift.

    Unless the source knows them, they come from all of a row's points alike.
    """
    if pool.predicted is not None:
        predicted = pool.predicted[..., columns]
    else:
        predicted = torch.cat(nan_moments(pool.x[..., columns], 1), 1)
    return predicted, drifts_with_errors(predicted.flatten(1), pool.u[:, 0, columns].repeat(1, 2))


class Area(NamedTuple):
    """Columns that may share a fault, such as a channel or a patch of an image."""

    name: str
    columns: Tensor  # their numbers


def pixel_grid(pool: Pool) -> Tensor | None:
    """The columns' numbers as (channels, height, width), if a row looks like an image."""
    grid = torch.arange(pool.dim, device=pool.x.device).view(pool.event_shape)
    grid = grid[None] if grid.ndim == 2 else grid
    if grid.ndim == 3 and len(grid) > _MOST_CHANNELS >= grid.shape[2]:
        grid = grid.permute(2, 0, 1)
    is_image = grid.ndim == 3 and min(grid.shape[1:]) >= 4 and grid[0].numel() >= _FEWEST_PIXELS
    return grid if is_image and len(grid) <= 4 * _MOST_CHANNELS else None


def areas_of(pool: Pool) -> list[Area]:
    """All the columns; and of an image each channel, and each patch of two grids."""
    grid, everything = pixel_grid(pool), torch.arange(pool.dim, device=pool.x.device)
    if grid is None:
        return [Area("any column", everything)]
    areas = [Area("the whole image", everything)]
    for channel, columns in enumerate(grid if len(grid) > 1 else ()):
        colour = f" ({('red', 'green', 'blue')[channel]}, if RGB)" if len(grid) == 3 else ""
        areas.append(Area(f"channel {channel}{colour}", columns.flatten()))
    for parts in (2, 4):
        ends = [[size * step // parts for step in range(parts + 1)] for size in grid.shape[1:]]
        for (top, bottom), (left, right) in itertools.product(*map(itertools.pairwise, ends)):
            name = f"pixel rows {top} to {bottom - 1} and columns {left} to {right - 1}"
            areas.append(Area(f"the patch of {name}", grid[:, top:bottom, left:right].flatten()))
    return areas


def membership(pool: Pool, areas: list[Area]) -> Tensor:
    """(columns, areas): 1 where a column lies in an area."""
    members = pool.u.new_zeros(pool.dim, len(areas))
    for place, area in enumerate(areas):
        members[area.columns, place] = 1
    return members
