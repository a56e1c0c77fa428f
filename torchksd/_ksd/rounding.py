"""Whether a grid that `resolution=` does not state moves the Stein statistic."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._data.checks import undeclared_grid, undeclared_steps
from .._data.recording import Grid, grid_origin
from .._data.tables import flatten_rows
from .._model.fit import Fit
from .._model.intervals import GridCells
from .._model.model import Model
from .._runtime.errors import Advice
from .._runtime.seeds import generator
from .._runtime.tensors import spaced
from .bootstraps import Scheme
from .form import SteinForm, quadratic
from .terms import Field

_ROWS_JUDGED = 400
_NODES = 4  # in each cell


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


def _likely_cells(model: Model, rows: slice, steps: Tensor, rounding: str) -> GridCells:
    """A cell that stops just short of a boundary, or crosses it, ends there."""
    x = flatten_rows(model.sample.x)[rows]
    lower, upper = Grid(steps, grid_origin(x, steps), rounding).cells(x)
    if model.support is not None:
        floor = model.support.floor
        ceiling = model.support.ceiling
        lower = torch.where(lower - floor < 0.6 * steps, floor, lower)
        upper = torch.where(ceiling - upper < 0.6 * steps, ceiling, upper)
    few = model.with_points(model.points[rows], model.context_of(rows))
    return GridCells(few, lower, upper, crowding=False)


def _at_middles(fit: Fit, forms: Sequence[SteinForm], steps: Tensor, rounding: str) -> Tensor:
    """Each kernel's statistic, with the values moved to the middles of their cells."""
    cells = _likely_cells(fit.model, slice(None), steps, rounding)
    points = fit.model.to_points(cells.rows(torch.full_like(cells.lower, 0.5))[0])[None]
    scores = fit.model.with_points(points).scores(fit.theta[None])
    return torch.cat([form.statistics_on(points, scores) for form in forms])


def _shifts(fit: Fit, forms: Sequence[SteinForm], steps: Tensor, rounding: str) -> Tensor:
    """How far that rounding alone moves each kernel's statistic, judged on some of the rows."""
    rows = spaced(fit.model.n, at_most=_ROWS_JUDGED)
    cells = _likely_cells(fit.model, rows, steps, rounding)
    return fit.model.n * _squared_shifts(fit, forms, cells, fit.scores[rows])


def _squared_shifts(
    fit: Fit, forms: Sequence[SteinForm], cells: GridCells, scores: Tensor
) -> Tensor:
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
