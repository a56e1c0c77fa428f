"""Whether a grid that `resolution=` does not state may be the cause of a rejection.

Values that were rounded up or down are biased by half a step, and the values cannot show how they
were rounded. So one rule serves every test: a grid is doubted once half its step nears a standard
error, which is when h·√n is above about 1 for a step of h standard deviations.
"""

import torch
from torch import Tensor

from .._data.checks import GRID, HALF_PRECISION, precision_note
from .._data.recording import apparent_steps, evident_grid
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._model.fit import Fit
from .._runtime.errors import Advice

_MOST_STANDARD_ERRORS = 1.25  # in a step; half of it raises a z-test's level of 0.05 to about 0.1


def grid_doubt(fit: Fit) -> Advice | None:
    """For a rejection by a KSD test."""
    sample = fit.model.sample
    if GRID in fit.model.workspace.advised or (steps := undeclared_steps(sample)) is None:
        return None
    return coarse_grid(sample, steps, coarseness(fit, steps))


def undeclared_steps(sample: Sample) -> Tensor | None:
    """The step of each column's grid, or 0. None if there is no grid, or the user has stated it."""
    if sample.grid is not None:
        return None
    x = flatten_rows(sample.x).detach()
    if sample.censored is not None:  # a limit need not lie on the grid
        x = x.masked_fill(flatten_rows(sample.censored) != 0, torch.nan)
    steps = apparent_steps(x)
    if steps.any():
        return steps
    grid = evident_grid(x)  # with few ties, the decimals may still show one
    return None if grid is None else grid.step


def coarse_grid(sample: Sample, steps: Tensor, h: float) -> Advice | None:
    """The warning, unless a step of `h` standard deviations is too fine to matter."""
    if h * len(sample) ** 0.5 < _MOST_STANDARD_ERRORS:
        return None
    found = [float(f"{step:.6g}") for step in steps.tolist()]
    shown = found[0] if len(set(found)) == 1 else found if len(found) <= 12 else "..."
    how = "rounding='up' or 'down' unless to the nearest"
    remedy = f"If they were rounded, pass resolution={shown} and {how}."
    if sample.given_dtype in HALF_PRECISION:
        remedy = f"{precision_note(sample.given_dtype)} {remedy}"
    return Advice(GRID, f"The data lie on a grid, which alone may reject a true model. {remedy}")


def coarseness(fit: Fit, steps: Tensor) -> float:
    """A grid's step in the model's own standard deviations: rms(cell's width)·sd(score).

    The score's variance is the Fisher information for a shift, so a narrow mode, a strong
    correlation or a telling context makes a grid coarser. So does a boundary, since the widths are
    taken in ℝᵈ, where the cells beside it are wide. It is ∞ or NaN if a cell reaches one.

    A fitted location absorbs the bias of rounding, and leaves an error of order h² (Sheppard's
    correction), so then that is returned.
    """
    model = fit.model
    x = flatten_rows(model.sample.x)
    ends = model.to_points(torch.stack([x - steps / 2, x + steps / 2]))
    widths = (ends - model.points).abs().sum(0).square().mean(0).sqrt()
    by_column = widths * fit.scores.std(0)
    # The columns' shifts add up in the statistic, and so do the variances of its null law.
    h = float(by_column.norm()) / model.dim**0.25
    return h**2 / 2 if _has_fitted_location(fit) else h


def _has_fitted_location(fit: Fit) -> bool:
    """True if the scores have mean 0, as the fit of a location makes them."""
    balanced = (fit.scores.sum(0).abs() < 0.5 * fit.scores.norm(dim=0)).all()
    return len(fit.theta) > 0 and fit.model.support is None and bool(balanced)
