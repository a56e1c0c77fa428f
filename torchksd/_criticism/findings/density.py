"""Faults that the model's density shows: outliers, too many improbable rows, and a wrong slope."""

import math
from dataclasses import replace

import torch
from scipy.special import ndtri, pdtrc
from torch import Tensor

from ..._data.places import quantiles
from ..._model.fit import Fit
from ..._predictors.density import Density
from ..._runtime.modules import gradient, tracked
from ..._runtime.tensors import ceil_div, median
from ..features import pixel_grid
from .fault import Fault
from .moments import Variable, range_shapes
from .selector import Scope, Shape, Topic
from .views import make_view
from .wide import misfit_map

_APART = 3  # outliers must be this many times as improbable as the next row, in log p
_MOST = 0.1  # of the rows; with more the model is at fault
_FAR_TAIL = 0.001  # of the model's draws
_EXTREME = 2.0  # times as far from the median as the model's 2.5% and 97.5% points
_SHOWN = 20
_ROWS_EXPLAINED = 2000
_PLACES = 200
_SEPARATE_PLACES = 30  # they overlap
_WIDTHS = (0.15, 0.4, 1.0)  # in standard deviations, for each √d


def flagged_rows(log_e: Tensor, alpha: float) -> Tensor:
    """From each row's log e-value: those that are each enough to reject, the worst first."""
    ordered, order = log_e.sort(descending=True, stable=True)
    return order[: max(1, int((ordered > math.log(len(log_e) / alpha)).sum()))]


def improbable_rows(scope: Scope) -> Tensor | None:
    """Those in the far tail of log p, the worst first, if they are few and yet far too many."""
    pool = scope.pool
    if pool.log_density is None or pool.unit != "rows":
        return None
    log_p = _density(scope).x
    count = int((log_p[:, 0] < quantiles(log_p[:, 1:], [_FAR_TAIL])).sum())
    expected = _FAR_TAIL * pool.n
    is_excess = count > _APART * expected and pdtrc(count - 1, expected) < scope.alpha / 10
    return log_p[:, 0].argsort()[:count] if is_excess and count <= _MOST * pool.n / 2 else None


def outlier_fault(scope: Scope, rows: Tensor) -> tuple[Fault, Tensor, bool]:
    """The fault of these rows, those of them that it names, and whether they stand apart."""
    pool = scope.pool
    density = _density(scope)
    deficits = -density.x[:, 0]
    sizes = deficits.topk(min(pool.n, len(rows) + 1))
    gaps = (sizes.values[:-1] > _APART * sizes.values[1:].clamp_min(1)).nonzero()
    is_last_gap = len(gaps) and torch.isin(sizes.indices[: int(gaps[-1]) + 1], rows).all()
    stand_apart = bool(is_last_gap) and int(gaps[-1]) <= _MOST * pool.n
    if stand_apart:
        rows = sizes.indices[: int(gaps[-1]) + 1]
    are_labels = all(map(pool.is_label, range(min(pool.dim, _SHOWN))))
    mend = "make the model less sure" if are_labels else "give the model heavier tails"
    worst = int(rows[0])
    variable = _extreme_column(scope, worst)
    if variable is None:
        fault = Fault("outliers", form="outliers together", details={"mend": mend})
        observed, expected = density.x[worst, 0], float(quantiles(density.x[:, 1:], [0.01]))
    else:
        low, middle, high = _usual(variable, worst).tolist()
        details = {"mend": mend, "beyond": "", "usual": (low, high), "column": variable.column}
        fault = Fault("outliers", variable.columns, variable.column.name, details=details)
        observed, expected = variable.x[worst, 0], middle
    gain, named = float(deficits[rows].sum()) / pool.n, tuple(pool.positions[rows].tolist())
    fault = replace(fault, observed=float(observed), expected=expected, gain=gain, rows=named)
    if (grid := pixel_grid(pool)) is None:
        view = (variable or density).view(marked=rows[:_SHOWN])
    else:
        view = misfit_map(pool, grid, rows)
    return replace(fault, view=view), rows, stand_apart


def density_topic(scope: Scope) -> Topic:
    """Nearly any fault moves the density, so this is for when no plainer one is clear."""
    ranges = range_shapes(_density(scope))

    def shapes(chances: Tensor) -> list[Shape]:
        tails = [s for s in ranges(chances) if math.inf in map(abs, s.fault.details["ends"])]
        return [replace(each, fault=replace(each.fault, kind="density")) for each in tails]

    return Topic(shapes)


def _density(scope: Scope) -> Variable:
    """Each point's log density, less that of a typical draw."""
    pool, log_p = scope.pool, scope.pool.log_density
    if log_p is None:  # then the one column is a token's surprise
        log_p = -pool.x[..., 0]
        typical = log_p[:, 1:].mean(1, keepdim=True)
    else:
        typical = median(log_p[:, 1:], 1)[:, None] if pool.conditional else log_p[:, 1:].median()
    return Variable.derived(scope, "log density, less that of a typical draw", (), log_p - typical)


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
    """The column in which a row lies furthest outside the model's usual range, if any is far."""
    pool = scope.pool
    if pool.log_density is None:
        return None
    best, farthest = None, 0.0 if pool.dim == 1 else _EXTREME
    for index in pool.u[row, 0].abs().topk(min(8, pool.dim)).indices.tolist():
        variable = Variable.of_column(scope, index)
        low, middle, high = _usual(variable, row)
        gap = variable.x[row, 0] - middle
        distance = float(gap / (high - middle if gap > 0 else (low - middle).clamp_max(-1e-300)))
        if distance > farthest and not pool.is_label(index):
            best, farthest = variable, distance
    return best


def slope_fault(fit: Fit, alpha: float, suspect: int | None = None) -> list[Fault]:
    """For a model that gives only a score: where its density slopes otherwise than the data's.

    The figures are ∂ log p / ∂x near one row. There is no fault unless they beat chance. Nearness
    is in all the columns; or, if that shows nothing, in the `suspect` column alone.
    """
    density = Density(fit.model, fit.theta)
    stride = ceil_div(fit.model.n, _ROWS_EXPLAINED)
    points = fit.model.points[::stride]
    searches = [list(range(fit.model.dim))] + ([] if suspect is None else [[suspect]])
    for searched in searches:
        scores = fit.scores[::stride, searched]
        z, row, found, error, own = steepest_error(points[:, searched], scores)
        needed = -float(ndtri(alpha / 2 / (_SEPARATE_PLACES * len(searched))))
        if z > needed:
            break
    else:
        return []
    columns = [searched[index] for index in found]
    point = tracked(points[row])
    place = density.to_x(point[None])[0]
    # From the model's own space to the data's units.
    stretch = float(gradient(place[columns[0]], point)[columns[0]]) or 1.0
    curvature = 0.0
    if fit.model.support is not None:
        log_jacobian = fit.model.support.constrain(point[None])[1]
        curvature = float(gradient(log_jacobian, point)[columns[0]])
    expected, gap = (own - curvature) / stretch, -error / stretch
    reach = abs(gap) * needed / z
    place = place.detach()[columns]
    names = tuple(fit.model.sample.x_columns[column].name for column in columns)
    fault = Fault(
        "slope",
        names[:1],
        names[0],
        details={"near": dict(zip(names, place.tolist(), strict=True))},
        observed=expected + gap,
        expected=expected,
        interval=(gap - reach, gap + reach),
        view=make_view(names, density.x[:, columns], None, marked=place, marks="the finding"),
    )
    return [fault] if math.isfinite(gap) else []


def steepest_error(points: Tensor, scores: Tensor) -> tuple[float, int, list[int], float, float]:
    """Where the model's score is most surely not the data's: a z-score, a row and two columns.

    Then come the error in the first column's score, and the model's mean score there.
    By Stein's identity, Σᵢ [k(xᵢ, y)·s(xᵢ) + ∇k(xᵢ, y)] / Σᵢ k(xᵢ, y) estimates that error near y.
    """
    n, d = points.shape
    spread = points.std(0)
    z = (points - median(points, 0)) / spread
    stride = ceil_div(n, _PLACES)
    places = z[::stride]
    squared_distances = torch.cdist(places, z).square()
    candidates = []
    for width in _WIDTHS:
        variance = width**2 * d
        k = torch.exp(-squared_distances / (2 * variance))
        # Row i's term at place y is k·(own[i] + shared[y]).
        own = scores * spread - z / variance
        shared = places / variance
        mass = k.sum(1, keepdim=True)
        sums = k @ own + mass * shared
        k_squared = k.square()
        squares = k_squared @ own.square() + 2 * shared * (k_squared @ own)
        squares += k_squared.sum(1, keepdim=True) * shared.square()
        certainty = (sums.abs() / squares.sqrt()).nan_to_num(0, 0, 0)
        place = int(certainty.amax(1).argmax())
        columns = certainty[place].topk(min(2, d)).indices.tolist()
        slope = float((sums / mass / spread)[place, columns[0]]) or 1e-300
        typical = float(k[place] @ scores[:, columns[0]] / mass[place])
        candidates.append((float(certainty.max()), place * stride, columns, slope, typical))
    return max(candidates)
