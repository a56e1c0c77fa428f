"""Warnings about how the data were recorded: on a coarse grid, censored, or in degrees."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.grid import apparent_steps
from .._base.random import generator
from .._base.sample import Sample
from .._base.tables import column_label, flatten_rows
from ..estimators._fit import Fit
from ..families._cells import Cells
from ..families._model import Model
from ..stein._form import SteinForm, quadratic
from ..stein._values import Field

_MOST_ROWS = 400
_NODES = 4  # in each cell
_HARMFUL_SHIFT = 0.4  # in standard deviations of the null distribution: a level of about 0.08


def warn_of_degrees(given: Sample, model: Model) -> None:
    """`given` is the sample before its angles were wrapped."""
    window = None if model.support is None else model.support.window
    if window is None:
        return
    low, high = flatten_rows(given.x).aminmax(dim=0)
    suspect = window.periodic & (high - low > 4 * window.period) & (low >= -360) & (high <= 360)
    if suspect.any():
        column = int(suspect.nonzero()[0])
        model.workspace.warn(
            f"In x, {column_label(column, given.columns)} runs from {float(low[column]):.4g} to "
            f"{float(high[column]):.4g}, which looks like degrees. The model takes radians: "
            "convert them with torch.deg2rad."
        )


def warn_of_pile_ups(model: Model) -> None:
    """Far more rows share a value than share those beside it, as at a detection limit."""
    sample = model.sample
    if not sample.has_ties:
        return
    x = flatten_rows(sample.x).detach()
    for column in ((sample.gaps == 0).sum(1) >= 5).nonzero()[:64, 0].tolist():
        values, counts = x[:, column].unique(return_counts=True)
        if len(values) < 8:
            continue
        beside = _largest_neighbour(counts)
        piled = (counts > 10 * beside) & (counts > 0.05 * len(x))
        for end, bound in _ends(model, column):
            # A density may rise without bound in the cell that meets the boundary.
            meets = (values[end] - bound).abs() <= 1.5 * values.diff().min()
            piled[end] = ~meets & (counts[end] > 3 * beside[end] + 3 * beside[end].sqrt() + 1)
        if piled.any():
            index = int(torch.where(piled, counts, 0).argmax())
            model.workspace.warn(
                f"In x, {column_label(column, sample.columns)} equals {float(values[index]):g} in "
                f"{int(counts[index]) / len(x):.0%} of the rows, which looks like censoring or a "
                "stand-in for missing values. No density has mass at one point, so the test may "
                "reject for that alone. Test the other rows, against the model truncated there."
            )
            return


def warn_of_coarse_grid(fit: Fit, forms: Sequence[SteinForm], null: Tensor) -> None:
    """Warn if rounding alone moves a statistic by a good part of its (K, B) replicates' spread."""
    model = fit.model
    if not model.sample.has_ties:
        return
    x = flatten_rows(model.sample.x)
    steps = apparent_steps(x)
    if model.sample.grid is not None:
        _warn_if_understated(model, steps)
        return
    advised = any("resolution=" in text for text in model.workspace.warnings)
    if advised or not steps.any() or null.shape[1] < 2:
        return
    rows = slice(0, None, -(-model.n // _MOST_ROWS))
    few = model.with_points(model.points[rows], model.context_of(rows))
    cells = Cells(few, *_likely_cells(model, x[rows], steps), crowding=False)
    shifts = model.n * _squared_shifts(fit, forms, cells, fit.scores[rows])
    if (shifts > _HARMFUL_SHIFT * null.nan_to_num(0.0).std(1)).any():
        found = [float(f"{step:.6g}") for step in steps.tolist()]
        shown = found[0] if len(set(found)) == 1 else found if len(found) <= 12 else "..."
        model.workspace.warn(
            "The data lie on a grid that is coarse enough to make the test reject a true model. "
            f"Give the test resolution={shown}, and rounding='up' or 'down' unless the values "
            "were rounded to the nearest."
        )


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


def _likely_cells(model: Model, x: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Cells centred on the values; one that stops just short of a boundary reaches it."""
    lower = x - steps / 2
    upper = x + steps / 2
    if model.support is None:
        return lower, upper
    floor = model.support.floor
    ceiling = model.support.ceiling
    return (
        torch.where(lower - floor < 0.6 * steps, floor, lower),
        torch.where(ceiling - upper < 0.6 * steps, ceiling, upper),
    )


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


def _largest_neighbour(counts: Tensor) -> Tensor:
    """Among the three distinct values on each side."""
    windows = torch.nn.functional.pad(counts, (3, 3)).unfold(0, 7, 1)
    return torch.maximum(windows[:, :3].amax(1), windows[:, 4:].amax(1))


def _ends(model: Model, column: int) -> list[tuple[int, float]]:
    """The places of the lowest and highest value, each with the support's bound there."""
    support = model.support
    if support is None:
        return [(0, -math.inf), (-1, math.inf)]
    if support.window is not None and support.window.periodic[column]:
        return []  # a circle has none
    return [(0, float(support.floor[column])), (-1, float(support.ceiling[column]))]
