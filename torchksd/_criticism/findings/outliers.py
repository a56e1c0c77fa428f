"""Rows that the model all but rules out: single ones, and a wrong share of improbable ones."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.places import quantiles
from ..._runtime.tensors import median
from ..features import pixel_grid
from .fault import Fault
from .moments import Variable, range_shapes
from .terms import Scope, Shape, Topic
from .views import View
from .wide import misfit_map

_APART = 3  # outliers must be this many times as improbable as the next row, in log p
_MOST = 0.1  # of the rows; with more the model is at fault
_EXTREME = 2.0  # times as far from the median as the model's 2.5% and 97.5% points
_SHOWN = 20


def outlier_fault(scope: Scope, log_e: Tensor, alpha: float) -> tuple[Fault, Tensor, bool]:
    """From each row's log e-value: the fault, its rows, and whether they stand apart."""
    pool = scope.pool
    ordered, order = log_e.sort(descending=True, stable=True)
    rows = order[: max(1, int((ordered > math.log(pool.n / alpha)).sum()))]  # each is enough alone
    density = _density(scope)
    deficits = -density.x[:, 0]
    sizes = deficits.topk(min(pool.n, len(rows) + 1))
    gaps = (sizes.values[:-1] > _APART * sizes.values[1:].clamp_min(1)).nonzero()
    is_last_gap = len(gaps) and torch.isin(sizes.indices[: int(gaps[-1]) + 1], rows).all()
    stand_apart = bool(is_last_gap) and int(gaps[-1]) <= _MOST * pool.n
    if stand_apart:
        rows = sizes.indices[: int(gaps[-1]) + 1]
    fault = Fault(
        "outliers",
        form="outliers together",
        unit=pool.unit,
        observed=-float(deficits[rows[0]]),
        expected=float(quantiles(density.x[:, 1:], [0.01])),
        gain=float(deficits[rows].sum()) / pool.n,
        rows=tuple(pool.positions[rows].tolist()),
    )
    variable = _extreme_column(scope, int(rows[0]))
    if variable is None:
        view = density.view(marked=rows[:_SHOWN])
    else:
        view = variable.view(marked=rows[:_SHOWN])
        low, middle, high = _usual(variable, int(rows[0])).tolist()
        fault = replace(
            fault,
            columns=variable.columns,
            subject=variable.column.name,
            form="",
            details={"usual": (low, high), "column": variable.column},
            observed=float(variable.x[rows[0], 0]),
            expected=middle,
        )
    return replace(fault, view=_or_images(scope, rows, view)), rows, stand_apart


def density_topic(scope: Scope) -> Topic:
    """Nearly any fault moves the density, so this is for when no plainer one is clear."""
    ranges = range_shapes(_density(scope), scope)

    def shapes(chances: Tensor) -> list[Shape]:
        found = [
            each for each in ranges(chances) if math.inf in map(abs, each.fault.details["ends"])
        ]
        return [replace(each, fault=replace(each.fault, kind="density")) for each in found]

    return Topic(shapes)


def _density(scope: Scope) -> Variable:
    pool = scope.pool
    if pool.log_density is None:  # then the one column is a token's surprise
        values = -pool.x[..., 0] + pool.x[:, 1:, 0].mean(1, keepdim=True)
    else:
        values = pool.log_density
        values = values - (
            median(values[:, 1:], 1)[:, None] if pool.conditional else values[:, 1:].median()
        )
    return Variable.derived("log density, less that of a typical draw", (), values, pool.weights)


def _usual(variable: Variable, row: int) -> Tensor:
    """The model's 2.5%, 50% and 97.5% points for that row; a normal's, if it has few draws."""
    if not variable.conditional:
        return quantiles(variable.x[:, 1:], [0.025, 0.5, 0.975])
    draws = variable.x[row, 1:]
    centre, spread = draws.mean(), draws.std()
    if variable.predicted is not None:
        centre, spread = variable.predicted[row]
    return centre + spread * draws.new_tensor([-1.96, 0.0, 1.96])


def _extreme_column(scope: Scope, row: int) -> Variable | None:
    pool = scope.pool
    if pool.log_density is None:
        return None
    best, farthest = None, 0.0 if pool.dim == 1 else _EXTREME
    for index in pool.u[row, 0].abs().topk(min(8, pool.dim)).indices.tolist():
        variable = Variable.of_column(scope, index)
        low, middle, high = _usual(variable, row)
        gap = variable.x[row, 0] - middle
        distance = float(
            gap / torch.where(gap > 0, high - middle, (low - middle).clamp_max(-1e-300))
        )
        if distance > farthest and not pool.is_label(index):
            best, farthest = variable, distance
    return best


def _or_images(scope: Scope, rows: Tensor, view: View) -> View:
    grid = pixel_grid(scope.pool)
    return view if grid is None else misfit_map(scope.pool, grid, rows)
