"""The bounded features that several checks share: of a point, and of its row's context."""

import functools
import math
from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from ..._data.factors import Indicators
from ..._data.ranks import normal_scores, principal_axes
from ..pool.points import Features, Pool, drifts_with_errors

SMOOTH = (0.6, 1.5)  # frequencies, for values on the scale of a standard normal
_MOST_LEVELS = 64  # that enter products with other features
_MOST_COLUMNS = 32  # a wider context's curves and cells are those of its principal components
_COMPONENTS = 16
_CELLS = 12
_SLOW = SMOOTH[:1]  # the sine sees a shift or a trend, and the cosine a change of width


def waves(values: Tensor, frequencies: Sequence[float] = SMOOTH) -> Tensor:
    """(..., d) to (..., 2·f·d), which unflattens to (sine or cosine, frequency, column)."""
    d = values.shape[-1]
    speeds, offsets = _wave_terms(tuple(frequencies), d, values.dtype, values.device)
    if speeds.ndim == 2:
        return torch.nn.functional.linear(values, speeds, offsets).sin_()
    return torch.addcmul(offsets, values.tile(2 * len(frequencies)), speeds).sin_()


def sine_and_cosine(phases: Tensor) -> Tensor:
    return waves(phases, (1.0,))


@functools.lru_cache(64)
def _wave_terms(
    frequencies: tuple[float, ...], d: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """A cosine is a sine ¼ turn ahead. For few columns, one product gives all the phases."""
    speeds = torch.tensor(2 * frequencies, dtype=dtype, device=device).repeat_interleave(d)
    offsets = torch.zeros_like(speeds)
    offsets[len(offsets) // 2 :] = math.pi / 2
    if d <= 16:
        speeds = (
            torch.eye(d, dtype=dtype, device=device).tile(2 * len(frequencies), 1) * speeds[:, None]
        )
    return speeds, offsets


def joint_indicators(pool: Pool) -> Indicators:
    """The levels that say what a column's normal scores do not: labels, holes, zeros and heaps."""
    factors = []
    for factor in pool.factors:
        if factor.part in ("month", "hour") or factor.is_binary:
            continue
        if not (factor.part or factor.column.kind == "label"):
            is_count = pool.is_discrete(factor.index)
            kept = [
                level
                for level, v in enumerate(factor.values)
                if not is_count or v == 0 or math.isnan(v)
            ]
            factor = factor.only(kept)
        factors += [factor] if factor.values else []
    factors = factors[:_MOST_LEVELS]
    return Indicators(factors, max(2, min(20, _MOST_LEVELS // max(1, len(factors)))))


class SoftCells:
    """Soft membership of the cells round some centres, (k, d). It adapts to their spacing."""

    def __init__(self, centres: Tensor) -> None:
        lengths = centres.square().sum(1)
        squared_gaps = lengths[:, None] + lengths - 2 * centres @ centres.T
        apart = torch.where(squared_gaps > 1e-4, squared_gaps, torch.inf)
        spacing = apart.amin(1).median().clamp_max(4.0 * centres.shape[1])
        # −|z − centre|² / spacing, less the term in |z|², which the softmax ignores.
        self._slopes = 2 * centres.T / spacing
        self._offsets = -lengths / spacing

    def __call__(self, points: Tensor) -> Tensor:
        logits = (points @ self._slopes).add_(self._offsets)
        # Far cells would give subnormal numbers, on which arithmetic is slow.
        return logits.sub_(logits.amax(-1, keepdim=True)).clamp_min_(-20).softmax(-1)


def trends(pool: Pool) -> Tensor:
    """(n, c)."""
    return (_SLOW[0] * pool.context_scores).sin()


def context_basis(pool: Pool) -> Tensor:
    """(n, k): the trends and the other functions of the context, with mean 0."""
    functions = torch.cat([trends(pool), context_functions(pool)], 1)
    return functions - functions.mean(0)


def context_functions(pool: Pool) -> Tensor:
    """(n, k): waves of the context's columns, and soft cells in its space."""
    scores = pool.context_scores
    parts = [(_SLOW[0] * scores).cos()]
    if scores.shape[1] > _MOST_COLUMNS:
        scores = _components(pool)
        parts.append(waves(scores))
    else:
        parts.append(waves(scores, SMOOTH[1:]))
    if scores.shape[1] > 1:
        parts.append(SoftCells(scores[pool.integers("context cells", pool.n, _CELLS)])(scores))
    return torch.cat(parts, 1)


def products(responses: Features, functions: Tensor, rows: slice) -> Tensor:
    return (responses(rows)[..., None] * functions[rows, None, None, :]).flatten(2)


def column_waves(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows], _SLOW)


def drifting_contexts(pool: Pool) -> list[str]:
    """The names of those that the check leaves out. Of the predictions, the first few are asked."""
    _, drifts = predictions(pool, slice(0, _MOST_COLUMNS))
    names = ["the predicted value", "the predicted width"]
    drifts = drifts.view(2, -1).any(1)
    if pool.context is not None:
        names += pool.context_names
        drifts = torch.cat([drifts, pool.context_drifts])
    return list(compress(names, drifts.tolist()))


def predictions(pool: Pool, columns: slice) -> tuple[Tensor, Tensor]:
    """Each law's centre and spread, (n, 2, k), and which of those 2k series drift.

    Unless the source knows them, they come from all of a row's points alike.
    """
    if pool.predicted is not None:
        predicted = pool.predicted[..., columns]
    else:
        x = pool.x[..., columns]
        centres = x.nanmean(1, keepdim=True)
        predicted = torch.cat([centres, (x - centres).square().nanmean(1, keepdim=True)], 1)
    return predicted, drifts_with_errors(predicted.flatten(1), pool.u[:, 0, columns].repeat(1, 2))


def prediction_waves(pool: Pool, columns: slice) -> Tensor:
    predicted, drifts = predictions(pool, columns)
    scores = normal_scores(predicted.flatten(1)) * ~drifts
    functions = waves(scores.view(predicted.shape).mT, _SLOW)
    return functions - functions.mean(0)


def _components(pool: Pool) -> Tensor:
    scores = pool.context_scores
    return scores @ principal_axes(
        scores, pool.normal("context axes", scores.shape[1], _COMPONENTS)
    )
