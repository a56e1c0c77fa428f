"""For a model that gives only a score: where its density slopes in another way than the data's."""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from ..._model.fit import Fit
from ..._predictors.density import Density
from ..._runtime.modules import gradient, tracked
from ..._runtime.tensors import ceil_div, median
from .fault import Fault
from .views import make_view

_ROWS_EXPLAINED = 2000
_PLACES = 200
_SEPARATE_PLACES = 30  # they overlap
_WIDTHS = (0.15, 0.4, 1.0)  # in standard deviations, for each √d


def slope_fault(fit: Fit, alpha: float) -> list[Fault]:
    """Its figures are ∂ log p / ∂x near one row. There is none unless it beats chance."""
    subject = Density(fit.model, fit.theta)
    stride = ceil_div(fit.model.n, _ROWS_EXPLAINED)
    points = fit.model.points[::stride]
    z, row, columns, error, own = steepest_error(points, fit.scores[::stride])
    needed = -float(ndtri(alpha / 2 / (_SEPARATE_PLACES * points.shape[1])))
    if not z > needed:
        return []
    point = tracked(points[row])
    place = subject.to_x(point[None])[0]
    # From the model's own space to the data's units.
    stretch = float(gradient(place[columns[0]], point)[columns[0]]) or 1.0
    curvature = 0.0
    if fit.model.support is not None:
        log_jacobian = fit.model.support.constrain(point[None])[1]
        curvature = float(gradient(log_jacobian, point)[columns[0]])
    expected, gap = (own - curvature) / stretch, -error / stretch
    reach = abs(gap) * needed / z
    place = place.detach()[columns]
    names = tuple(fit.model.sample.x_columns()[column].name for column in columns)
    fault = Fault(
        "slope",
        names[:1],
        names[0],
        details={"near": dict(zip(names, place.tolist(), strict=True))},
        observed=expected + gap,
        expected=expected,
        interval=(gap - reach, gap + reach),
        view=make_view(names, subject.x[:, columns], None, marked=place, marks="the finding"),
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
