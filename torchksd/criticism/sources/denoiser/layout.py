"""The parts of a row that a finding can name: columns, channels, patches and sizes of detail."""

import math

import torch
from torch import Tensor

from ...._data import Sample

_MOST_COLUMNS = 256  # a longer row is taken as a signal
_MOST_COARSE = 128  # numbers in a row's coarse version
_MOST_CHANNELS = 16
_BANDS = ("fine detail", "medium detail", "coarse detail")
_PATCHES = (
    *("top left", "top", "top right"),
    *("left", "centre", "right"),
    *("bottom left", "bottom", "bottom right"),
)


class Layout:
    """A row as channels on a grid. The columns of a short row are channels with no grid.

    Tensors have the flat row as their last axis. Nothing here depends on the data's values.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        event = sample.x.shape[1:]
        self._event = tuple(event)
        self._channels_last = len(event) >= 3 and event[-1] <= 4 < event[0]
        d = math.prod(event)
        if self._channels_last:
            self._shape = (event[-1], *event[:-1])
        elif len(event) < 3 and d <= _MOST_COLUMNS:
            self._shape = (d,)
        elif len(event) >= 3 or (len(event) == 2 and event[0] <= _MOST_CHANNELS):
            self._shape = tuple(event)
        else:
            self._shape = (1, *event)
        channels, *grid = self._shape
        self.is_grid = bool(grid)
        self.partitions = ["whole", *["channel"] * (channels > 1)]
        self.has_bands = len(event) > 1 and max(grid, default=0) >= 4
        if len(grid) == 2 and min(grid) >= 3:
            places = (torch.arange(side, device=sample.x.device) for side in grid)
            down, across = ((6 * place + 3) // (2 * len(place)) for place in places)
            self._patch_of = (3 * down[:, None] + across).flatten()
            self.partitions.append("patch")

    def total(self, values: Tensor, partition: str) -> Tensor:
        """(..., d) to (..., parts): the sum over each part."""
        if partition == "whole":
            return values.sum(-1, keepdim=True)
        if partition == "cell" or not self.is_grid:
            return values
        by_channel = self._shaped(values).flatten(values.ndim)
        if partition == "channel":
            return by_channel.sum(-1)
        totals = values.new_zeros(*values.shape[:-1], len(_PATCHES))
        return totals.index_add_(-1, self._patch_of, by_channel.sum(-2))

    def pyramid(self, values: Tensor) -> list[Tensor]:
        """The values, and those halved once and twice. Their products differ by one band's."""
        versions = [self._shaped(values)]
        for _ in _BANDS[1:]:
            versions.append(_halved(versions[-1], len(self._shape) - 1))
        return [version.flatten(values.ndim - 1) for version in versions]

    def coarse(self, values: Tensor) -> Tensor:
        """An orthonormal projection on about a hundred numbers at most."""
        if not self.is_grid:
            return values if self._shape[0] <= _MOST_COARSE else _halved(values, 1)
        shaped, rank = self._shaped(values), len(self._shape)
        while shaped.shape[-rank:].numel() > max(_MOST_COARSE, self._shape[0]):
            shaped = _halved(shaped, rank - 1)
        return shaped.flatten(-rank)

    def name(self, partition: str, part: int) -> str:
        if partition == "whole":
            return ""
        if partition == "band":
            return _BANDS[part]
        if partition == "patch":
            return f"the {_PATCHES[part]}"
        if self.is_column(partition):
            return self.sample.x_columns()[part].name
        return f"channel {part}"

    def is_column(self, partition: str) -> bool:
        return partition == "cell" or (partition == "channel" and not self.is_grid)

    def _shaped(self, values: Tensor) -> Tensor:
        if self._channels_last:
            return values.unflatten(-1, self._event).movedim(-1, -len(self._event))
        return values.unflatten(-1, self._shape)


def _halved(values: Tensor, axes: int) -> Tensor:
    """Haar's step: along each of the last few axes, the sum of two neighbours over √2."""
    for axis in range(-axes, 0):
        if half := values.shape[axis] // 2:
            pairs = values.narrow(axis, 0, 2 * half).unflatten(axis, (half, 2))
            values = (pairs.select(axis, 0) + pairs.select(axis, 1)).mul_(0.5**0.5)
    return values
