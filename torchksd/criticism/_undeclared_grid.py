"""Whether a rejection comes from a grid that the data lie on, and that the user did not state."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._data import Grid, apparent_steps
from ..gof import undeclared_steps
from ._companions import log_densities_of
from ._pool import Pool
from ._subject import Subject

_VISIBLE_STEP = 0.2  # in standard deviations; the ripples' highest frequency sees a coarser grid
_INSPECTED_ROWS = 2000
_HARMLESS_TIES = 0.5  # the share of rows on one value, times √n
_ADVICE = (
    "If they were rounded, pass resolution=, the step of each column's grid, and rounding='up' or "
    "'down' unless it was to the nearest."
)


def warn_of_visible_grid(subject: Subject, pool: Pool) -> None:
    steps = _steps_of_data_alone(subject, pool)
    coarse = steps > _VISIBLE_STEP * pool.x[:, 0].std(0)
    if coarse.any():
        pool.workspace.warn(
            f"The data lie on a grid of {float(steps[coarse][0]):.5g} and the model's draws do "
            f"not, which alone can reject it. {_ADVICE}"
        )


def warn_if_grid_explains(subject: Subject, pool: Pool, passes: Callable[[Pool], bool]) -> None:
    """With enough rows, even a fine grid is seen. Then the model `passes` beside rounded draws."""
    steps = _steps_of_data_alone(subject, pool)
    if not steps.any():
        return
    if _largest_tie(pool.x[:, 0, steps > 0]) * pool.n**0.5 < _HARMLESS_TIES:
        return
    grids = (Grid(steps, pool.x[0, 0], rounding) for rounding in ("nearest", "up", "down"))
    if any(passes(_rounded(subject, pool, grid)) for grid in grids):
        pool.workspace.warn(
            f"The data lie on a grid of {float(steps[steps > 0][0]):.5g}, which alone can explain "
            f"this rejection. {_ADVICE}"
        )


def _steps_of_data_alone(subject: Subject, pool: Pool) -> Tensor:
    """The undeclared steps, with 0 for a column whose draws lie on a grid too."""
    steps = undeclared_steps(subject.model) if subject.model.discrete is None else None
    if steps is None:
        return pool.x.new_zeros(pool.dim)
    return torch.where(apparent_steps(pool.x[:, -1]) == 0, steps, 0.0)


def _largest_tie(x: Tensor) -> float:
    """The largest share of rows that have one value in a column."""
    rows = x[:: -(-len(x) // _INSPECTED_ROWS)]
    return float((rows == rows.mode(0).values).double().mean(0).max())


def _rounded(subject: Subject, pool: Pool, grid: Grid) -> Pool:
    x = grid.record(pool.x)
    x[:, 0] = replace(grid, rounding="nearest").record(pool.x[:, 0])
    log_density = None if pool.log_density is None else log_densities_of(subject, x)
    return replace(pool, x=x, log_density=log_density)
