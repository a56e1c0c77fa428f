"""Data that lie on a grid which `resolution=` does not state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import Advice, generator
from .._data import Grid, Sample, apparent_steps, column_label, flatten_rows, grid_origin
from .._model import Cells, Model
from ..bootstrap import Scheme
from ..estimators import Fit
from ..stein import Field, SteinForm, quadratic

GRID = "grid"  # the code of all advice on rounding, of which one piece is enough
HALF_PRECISION = (torch.float16, torch.bfloat16)
_ROWS_JUDGED = 400
_NODES = 4  # in each cell


def undeclared_steps(sample: Sample) -> Tensor | None:
    """The step of each column's grid, or 0. None if there is no grid, or the user has stated it."""
    if not sample.has_ties or sample.grid is not None:
        return None
    steps = apparent_steps(flatten_rows(sample.x))
    return steps if steps.any() else None


def undeclared_grid(sample: Sample, steps: Tensor, rounding: str | None = None) -> Advice:
    """What to say once a grid is known to matter. `rounding` is the one that would explain it."""
    found = [float(f"{step:.6g}") for step in steps.tolist()]
    shown = found[0] if len(set(found)) == 1 else found if len(found) <= 12 else "..."
    how = f"rounding={rounding!r}" if rounding else "rounding='up' or 'down' unless to the nearest"
    remedy = f"If they were rounded, pass resolution={shown} and {how}."
    if sample.given_dtype in HALF_PRECISION:
        remedy = f"{precision_note(sample.given_dtype)} {remedy}"
    return Advice(GRID, f"The data lie on a grid, which alone can reject a true model. {remedy}")


def precision_note(dtype: torch.dtype) -> str:
    return (
        f"x came in {str(dtype).removeprefix('torch.')}, whose precision is too low for it: keep "
        "the data in a wider dtype from the start (in Lightning, a 'mixed' precision does), or "
        "centre them first."
    )


def understated_grid(sample: Sample) -> Advice | None:
    if sample.grid is None or not sample.has_ties:
        return None
    steps = apparent_steps(flatten_rows(sample.x))
    crowded = (sample.gaps == 0).double().mean(1) > 0.5
    coarser = crowded & (sample.grid.step > 0) & (steps > 1.9 * sample.grid.step)
    if not coarser.any():
        return None
    column = int(coarser.nonzero()[0])
    return Advice(
        GRID,
        f"In x, {column_label(column, sample.columns)} seems to lie on a grid of "
        f"{float(steps[column]):g}, which is coarser than the resolution= given.",
    )


def harmful_grid(
    scheme: Scheme, statistics: Tensor, null: Tensor, alpha: float, rejected: bool
) -> Advice | None:
    """Whether rounding alone moves one of K Stein statistics, beside its (K, B) replicates.

    A grid that is harmless about its values can still bias them by half a step, if they were
    rounded up or down. The values cannot show that, so it is looked at only after a rejection.
    """
    fit = scheme.fit
    sample = fit.model.sample
    steps = undeclared_steps(sample)
    if steps is None or null.shape[1] < 2:
        return None
    spread = null.std(1)
    harmful = 0.4 * spread  # a shift that raises a level of 0.05 to about 0.08
    if (_shifts(fit, scheme.forms, steps, "nearest") > harmful).any():
        return undeclared_grid(sample, steps)
    if not rejected or _has_fitted_location(fit):
        return None
    critical = null.quantile(1 - alpha, 1)
    for rounding in ("up", "down"):
        shifts = _shifts(fit, scheme.forms, steps, rounding)
        if (shifts > harmful).any() and (statistics < critical + 4 * shifts + 6 * spread).all():
            if len(fit.theta):  # only a refit could tell more
                return undeclared_grid(sample, steps)
            if (_at_middles(fit, scheme.forms, steps, rounding) < critical).all():
                return undeclared_grid(sample, steps, rounding)
    return None


def _has_fitted_location(fit: Fit) -> bool:
    """Then a bias of half a step moves the model with the data. Its sign is scores of mean 0."""
    balanced = (fit.scores.sum(0).abs() < 0.5 * fit.scores.norm(dim=0)).all()
    return len(fit.theta) > 0 and fit.model.support is None and bool(balanced)


def _likely_cells(model: Model, rows: slice, steps: Tensor, rounding: str) -> Cells:
    """A cell that stops just short of a boundary, or crosses it, ends there."""
    x = flatten_rows(model.sample.x)[rows]
    lower, upper = Grid(steps, grid_origin(x, steps), rounding).cells(x)
    if model.support is not None:
        floor = model.support.floor
        ceiling = model.support.ceiling
        lower = torch.where(lower - floor < 0.6 * steps, floor, lower)
        upper = torch.where(ceiling - upper < 0.6 * steps, ceiling, upper)
    few = model.with_points(model.points[rows], model.context_of(rows))
    return Cells(few, lower, upper, crowding=False)


def _at_middles(fit: Fit, forms: Sequence[SteinForm], steps: Tensor, rounding: str) -> Tensor:
    """Each kernel's statistic, with the values moved to the middles of their cells."""
    cells = _likely_cells(fit.model, slice(None), steps, rounding)
    points = fit.model.to_points(cells.rows(torch.full_like(cells.lower, 0.5))[0])[None]
    scores = fit.model.with_points(points).scores(fit.theta[None])
    return torch.cat([form.statistics_on(points, scores) for form in forms])


def _shifts(fit: Fit, forms: Sequence[SteinForm], steps: Tensor, rounding: str) -> Tensor:
    """How far that rounding alone moves each kernel's statistic, judged on some of the rows."""
    rows = slice(0, None, -(-fit.model.n // _ROWS_JUDGED))
    cells = _likely_cells(fit.model, rows, steps, rounding)
    return fit.model.n * _squared_shifts(fit, forms, cells, fit.scores[rows])


def _squared_shifts(fit: Fit, forms: Sequence[SteinForm], cells: Cells, scores: Tensor) -> Tensor:
    """|mean ξ(recorded) − mean ξ(spread over the cell)|² for each kernel.

    It is the inner product of that difference on the odd rows with that on the even ones, so that
    no row's own noise counts: 4⟨a, b⟩ = |a + b|² − |a − b|².
    """
    model = cells.model
    fractions = _nodes(cells.lower)
    weights = cells.log_weights(fit.theta, fractions).softmax(0).nan_to_num(0.0)
    nodes = model.to_points(cells.rows(fractions)[0])
    nodes = torch.where(weights[..., None] > 0, nodes, model.points)
    node_scores = torch.cat([model.with_points(each).scores(fit.theta[None]) for each in nodes])
    points = torch.cat([model.points[None], nodes]).flatten(0, 1)
    context = None if model.context is None else torch.cat([model.context] * (1 + _NODES))
    difference = torch.cat([torch.ones_like(weights[:1]), -weights]) * (weights.sum(0) > 0)
    alternate = 1 - 2 * (torch.arange(model.n, device=points.device) % 2)
    v = torch.stack([difference, difference * alternate]).flatten(1) / model.n
    y = v[..., None] * torch.cat([scores[None], node_scores]).flatten(0, 1).nan_to_num(0.0)
    spread = [SteinForm(form.kernel, points, context, model.workspace) for form in forms]
    fields = (lambda rows: Field(y[:, rows], v[:, rows]), 2)
    squares = quadratic(spread, fields, last_pass=True).v_form * len(points)
    return squares[:, 0] - squares[:, 1]


def _nodes(like: Tensor) -> Tensor:
    """Evenly spaced places in each cell, in mirrored pairs, with a random start and order."""
    source = generator(0, like.device)
    start = torch.empty_like(like).uniform_(0.01, 0.99, generator=source)
    lower_half = torch.stack([(start + index) / _NODES for index in range(_NODES // 2)])
    mirrored = torch.empty_like(like).uniform_(generator=source) < 0.5
    half = torch.where(mirrored, 1 - lower_half, lower_half)
    return torch.cat([half, 1 - half])
