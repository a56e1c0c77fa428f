"""Where the model's density slopes in another way than the data's, for a Stein finding."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._base import gradient, median, tracked
from ...estimators import Fit
from ..pool.points import Pool
from ..sources.model.subject import Subject
from .account import Account
from .columns import describe_column
from .levels import CLEAR
from .pairs import describe_pair
from .views import make_view
from .wide import describe_areas
from .words import listing, number

_ROWS_EXPLAINED = 2000
_CONTEXT_COLUMNS = 8
_PLACES = 200
_WIDTHS = (0.15, 0.4, 1.0)  # in standard deviations, for each √d


def explain_slope(fit: Fit, pool: Pool | None) -> Account:
    """Where the model needs more mass; with figures from its draws, if those show the fault."""
    subject = Subject(fit.model, fit.theta)
    stride = -(-fit.model.n // _ROWS_EXPLAINED)
    points = fit.model.points[::stride]
    context = None
    if pool is not None and pool.context is not None:
        context = pool.context_scores[::stride, :_CONTEXT_COLUMNS].double()
    row, columns, error, own = steepest_error(points, fit.scores[::stride], context)
    point = tracked(points[row])
    place = subject.to_x(point[None])[0]
    # From the model's own space to the data's units.
    stretch = float(gradient(place[columns[0]], point)[columns[0]])
    place = place.detach()
    names = tuple(fit.model.sample.x_columns()[column].name for column in columns)
    spreads = subject.x[::stride].std(0)
    values = [
        f"{name} = {number(float(place[c]), float(spreads[c]))}"
        for name, c in zip(names, columns, strict=True)
    ]
    if pool is not None and pool.context is not None:
        values += _name_context(pool.context[row * stride], pool, row * stride)
    way = f"{'smaller' if stretch * error > 0 else 'larger'} {names[0]}"
    start = f"Near {listing(values)}, the model needs more of its mass at {way}."
    if pool is not None:
        accounts = [describe_column(pool, columns[0])]
        if pool.dim >= 8 and not accounts[0].strength > CLEAR:
            accounts.append(describe_areas(pool))
        if len(columns) > 1 and not accounts[-1].strength > CLEAR:
            accounts.append(describe_pair(pool, *columns))
        seen = max(accounts, key=lambda account: account.strength)
        if seen.strength > 1:
            text = f"{seen.text} {start}"
            return replace(seen, text=text, strength=seen.strength / 2)
    step = float(f"{abs(stretch) * math.log(2) / max(abs(error), abs(own)):.2g}")
    moved = -math.copysign(step / (abs(stretch) or 1), error)
    observed, expected = (math.exp(moved * slope) for slope in (own - error, own))
    text = (
        f"{start} If you move {names[0]} by {number(step)} that way, the data become "
        f"{number(observed)} times as dense, and the model {number(expected)} times."
    )
    draws = None if pool is None else pool.x[::stride, 1:, columns]
    view = make_view(
        names, subject.x[:, columns], draws, marked=place[columns], marks="the finding"
    )
    return Account(text, view, names[:1], (), observed, expected, "shape")


def _name_context(context: Tensor, pool: Pool, row: int) -> list[str]:
    if len(context) > 3 or any(column.kind in ("label", "date") for column in pool.context_columns):
        return [f"contexts like that of row {int(pool.positions[row])}"]
    pairs = zip(pool.context_names, context.tolist(), strict=True)
    return [f"{name} = {number(value)}" for name, value in pairs]


def steepest_error(
    points: Tensor, scores: Tensor, context: Tensor | None = None
) -> tuple[int, list[int], float, float]:
    """Where the model's score is most surely not the data's: a row and two columns.

    Then come the error in the first column's score, and the model's mean score there.
    By Stein's identity, Σᵢ [k(xᵢ, y)·s(xᵢ) + ∇k(xᵢ, y)] / Σᵢ k(xᵢ, y) estimates that error near y.
    """
    n, d = points.shape
    spread = points.std(0)
    z = (points - median(points, 0)) / spread
    stride = -(-n // _PLACES)
    places = z[::stride]
    joint = z if context is None else torch.cat([z, context], 1)
    squared_distances = torch.cdist(joint[::stride], joint).square()
    candidates = []
    for width in _WIDTHS:
        variance = width**2 * joint.shape[1]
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
    return max(candidates)[1:]
