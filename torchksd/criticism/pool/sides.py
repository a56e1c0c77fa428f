"""The two sides of a pool: slot 0, which holds the data, and the companions."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._data import Grid


def record_alike(x: Tensor, grid: Grid | None) -> Tensor:
    """Write down the companions of (n, slots, d) points as the data were, in place.

    The data are moved to the very numbers that the grid gives, so that equal values tie.
    """
    if grid is not None:
        x[:, 0] = replace(grid, rounding="nearest", window=None).record(x[:, 0])
        for slot in x[:, 1:].unbind(1):
            slot.copy_(grid.record(slot))
    return x


def sides(values: Tensor) -> Tensor:
    """From (n, slots, ...) to (n, 2, ...): each datum, and the mean of its companions."""
    return torch.stack([values[:, 0], values[:, 1:].mean(1)], 1)


def less_companions(values: Tensor) -> Tensor:
    """From (n, slots, ...) to (n, ...). Its mean is 0 if the model is right."""
    return values[:, 0] - values[:, 1:].mean(1)
