"""Noticing that the data lie on a grid which matters, when `resolution=` does not say so."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import generator
from .._data import Grid, apparent_steps, column_label, flatten_rows
from .._model import Cells, Model
from ..estimators import Fit
from ..stein import Field, SteinForm, quadratic

_MOST_ROWS = 400
_NODES = 4  # in each cell
_HARMFUL_SHIFT = 0.4  # in standard deviations of the null distribution: a level of about 0.08


def warn_of_coarse_grid(fit: Fit, forms: Sequence[SteinForm], null: Tensor) -> None:
    """Warn if rounding alone moves a statistic by a good part of its (K, B) replicates' spread."""
    model = fit.model
    if model.sample.has_ties and model.sample.grid is not None:
        _warn_if_understated(model, apparent_steps(flatten_rows(model.sample.x)))
    steps = undeclared_steps(model)
    if steps is None or null.shape[1] < 2:
        return
    shifts = _shifts(fit, forms, steps, "nearest")
    if (shifts > _HARMFUL_SHIFT * null.nan_to_num(0.0).std(1)).any():
        model.workspace.warn(
            "The data lie on a grid that is coarse enough to make the test reject a true model. "
            f"Give the test resolution={_shown(steps)}, and rounding='up' or 'down' unless the "
            "values were rounded to the nearest."
        )


def rounding_doubt(
    fit: Fit, forms: Sequence[SteinForm], statistics: Tensor, null: Tensor, alpha: float
) -> str | None:
    """What to say if rounding up or down, which the values cannot show, explains a rejection.

    A grid that is harmless about its values can still bias them by half a step.
    """
    steps = undeclared_steps(fit.model)
    if steps is None or null.shape[1] < 2:
        return None
    null = null.nan_to_num(0.0)
    spread = null.std(1)
    critical = null.quantile(1 - alpha, 1)
    for rounding in ("up", "down"):
        shifts = _shifts(fit, forms, steps, rounding)
        matters = (shifts > _HARMFUL_SHIFT * spread).any()
        # A loose bound, which spares most rejections a further pass over all pairs of rows.
        may_explain = (statistics < critical + 4 * shifts + 6 * spread).all()
        if matters and may_explain and (_at_middles(fit, forms, steps, rounding) < critical).all():
            return (
                f"The data lie on a grid, and if they were rounded {rounding}, that alone can "
                f"explain this rejection. If so, give the test resolution={_shown(steps)} and "
                f"rounding={rounding!r}."
            )
    return None


def undeclared_steps(model: Model) -> Tensor | None:
    """Each column's step, unless there is no grid, or the user has said or been told of it."""
    advised = any("resolution=" in text for text in model.workspace.warnings)
    if advised or not model.sample.has_ties or model.sample.grid is not None:
        return None
    steps = apparent_steps(flatten_rows(model.sample.x))
    return steps if steps.any() else None


def _shown(steps: Tensor) -> float | list[float] | str:
    found = [float(f"{step:.6g}") for step in steps.tolist()]
    return found[0] if len(set(found)) == 1 else found if len(found) <= 12 else "..."


def _warn_if_understated(model: Model, steps: Tensor) -> None:
    assert model.sample.grid is not None
    coarser = (model.sample.grid.step > 0) & (steps > 1.9 * model.sample.grid.step)
    if coarser.any():
        column = int(coarser.nonzero()[0])
        distinct = len(flatten_rows(model.sample.x)[:, column].unique())
        if distinct < model.n / 2:
            model.workspace.warn(
                f"In x, {column_label(column, model.sample.columns)} seems to lie on a grid of "
                f"{float(steps[column]):g}, which is coarser than the resolution= given."
            )


def _likely_cells(model: Model, rows: slice, steps: Tensor, rounding: str) -> Cells:
    """A cell that stops just short of a boundary, or crosses it, ends there."""
    x = flatten_rows(model.sample.x)[rows]
    lower, upper = Grid(steps, x[0], rounding).cells(x)
    if model.support is not None:
        floor = model.support.floor
        ceiling = model.support.ceiling
        lower = torch.where(lower - floor < 0.6 * steps, floor, lower)
        upper = torch.where(ceiling - upper < 0.6 * steps, ceiling, upper)
    few = model.with_points(model.points[rows], model.context_of(rows))
    return Cells(few, lower, upper, crowding=False)


def _at_middles(fit: Fit, forms: Sequence[SteinForm], steps: Tensor, rounding: str) -> Tensor:
    """Each kernel's statistic, with the values moved to the middles of their cells and refitted."""
    cells = _likely_cells(fit.model, slice(None), steps, rounding)
    points = fit.model.to_points(cells.rows(torch.full_like(cells.lower, 0.5))[0])[None]
    thetas = fit.refit_samples(points).thetas if fit.is_own else fit.theta[None]
    scores = fit.model.with_points(points).scores(thetas)
    return torch.cat([form.statistics_on(points, scores) for form in forms])


def _shifts(fit: Fit, forms: Sequence[SteinForm], steps: Tensor, rounding: str) -> Tensor:
    """How far that rounding alone moves each kernel's statistic, judged on some of the rows."""
    rows = slice(0, None, -(-fit.model.n // _MOST_ROWS))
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
