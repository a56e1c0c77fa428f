"""The bounded features that several checks share."""

from collections.abc import Sequence

import torch
from torch import Tensor

SMOOTH = (0.6, 1.5)  # frequencies, for values on the scale of a standard normal


def waves(values: Tensor, frequencies: Sequence[float] = SMOOTH) -> Tensor:
    """(..., d) to (..., 2·f·d), which unflattens to (sine or cosine, frequency, column)."""
    phases = torch.cat([frequency * values for frequency in frequencies], -1)
    return sine_and_cosine(phases)


def sine_and_cosine(phases: Tensor) -> Tensor:
    return torch.cat([phases.sin(), phases.cos()], -1)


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
