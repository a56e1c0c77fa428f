"""Data that were recorded on a grid, and draws that must look like them."""

import torch
from torch import Tensor

from .._base.grid import apparent_steps
from ..families._model import Model

_VISIBLE_STEP = 0.2  # in standard deviations; the ripples' highest frequency sees a coarser grid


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


def warn_of_undeclared_grid(model: Model, x: Tensor) -> None:
    """For a rejected model. x is (n, slots, d), with the data in slot 0."""
    workspace = model.workspace
    if model.sample.grid is not None or any("resolution=" in text for text in workspace.warnings):
        return
    steps = apparent_steps(x[:, 0])
    coarse = (steps > _VISIBLE_STEP * x[:, 0].std(0)) & (apparent_steps(x[:, -1]) == 0)
    if model.discrete is None and coarse.any():
        workspace.warn(
            f"The data lie on a grid of {float(steps[coarse][0]):.6g} and the model's draws do "
            "not, which alone can reject it. If they were rounded, pass resolution=, the step of "
            "each column's grid."
        )
