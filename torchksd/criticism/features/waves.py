"""The bounded features that several checks share."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..pool.factors import Indicators
from ..pool.points import Pool

SMOOTH = (0.6, 1.5)  # frequencies, for values on the scale of a standard normal
_MOST_LEVELS = 64  # that enter products with other features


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
