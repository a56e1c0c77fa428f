"""Data that were recorded on a grid, and draws that must look like them."""

import torch
from torch import Tensor

from ...._model import Model


def recorded(model: Model, x: Tensor) -> Tensor:
    """Draws, as they would have been written down."""
    return x if model.sample.grid is None else model.sample.grid.record(x)


def snapped(model: Model, x: Tensor) -> Tensor:
    """Recorded values as the very numbers that `recorded` gives, so that the two tie."""
    grid = model.sample.grid
    if grid is None:
        return x
    steps = ((x - grid.origin) / grid.step).round()
    return torch.where(grid.step > 0, grid.origin + steps * grid.step, x)


def middles(model: Model, x: Tensor) -> Tensor:
    """Where to evaluate the density for recorded values: inside the support, even at its edge."""
    if model.sample.grid is None or model.discrete is not None:
        return x
    lower, upper = model.sample.grid.cells(x)
    if model.support is None:
        return (lower + upper) / 2
    inner = (lower.maximum(model.support.floor) + upper.minimum(model.support.ceiling)) / 2
    return model.support.completed(inner, upper)[0]
