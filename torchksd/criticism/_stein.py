"""The `stein` check: the aggregated KSD test, which is composite if θ was fitted."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._advice import rejection_doubt
from .._base import FitError, gradient, median, tracked
from ..bootstrap import join_replicates, replicate
from ..estimators import Fit
from ..gof import (
    Plan,
    decide,
    drop_failures,
    make_draws,
    make_scheme,
    shares_of_alpha,
    warn_of_coarse_grid,
)
from ._check import Account, Evidence, Skip
from ._labels import Labels
from ._pool import Pool
from ._subject import Subject
from ._views import make_view
from ._words import listing, number

MOST_EXACT_ROWS = 2000
_ROWS_EXPLAINED = 2000
_CONTEXT_COLUMNS = 8
_PLACES = 200
_WIDTHS = (0.15, 0.4, 1.0)  # in standard deviations, for each √d


def with_stein_kernels(plan: Plan, n: int) -> Plan:
    """Above `MOST_EXACT_ROWS`, random features keep the cost linear in n."""
    return replace(plan, kernel="aggregate", random_features=None if n <= MOST_EXACT_ROWS else 64)


def check_stein(plan: Plan, fit: Fit, pool: Pool | None, labels: Labels, seed: int) -> Evidence:
    model = fit.model
    if model.no_score is not None:
        raise Skip(f"the model has no gradient in x ({model.no_score})")
    try:
        pvalue = _test(plan, fit, seed)
    except FitError:  # too many refits failed, and this scheme needs none
        pvalue = _test(replace(plan, bootstrap="projected"), fit, seed)
    doubt = rejection_doubt(model, fit.theta, fit.scores, seed) if pvalue <= plan.alpha else None
    if doubt and not model.can_sample(fit.theta):  # then chains may cross that boundary too
        model.workspace.warn(doubt)
    if doubt and pool is not None:  # the other checks need no smooth density, so they decide
        raise Skip("the density may end or jump where it does not say so; give it a support=")
    return Evidence(pvalue, partial(_explain, fit, pool, labels))


def _test(plan: Plan, fit: Fit, seed: int) -> float:
    workspace = fit.model.workspace
    draws = make_draws(plan, fit.model, seed)
    scheme, members = make_scheme(plan, fit)
    replicates = join_replicates(replicate(scheme, draws, slice(0, draws.total), workspace))
    if not replicates.statistics.isfinite().all():
        raise Skip("the model's scores overflow; float64 data give more room")
    null = drop_failures(replicates.values, replicates.failure, workspace)
    warn_of_coarse_grid(fit, scheme.forms, null)
    # Only the p-value is wanted, so the level is one at which no warning is due.
    pvalue = decide(replicates.statistics, null, 1.0, workspace, shares_of_alpha(members)).pvalue
    if pvalue > plan.alpha and (caution := scheme.caution()):
        workspace.warn(caution)
    return pvalue


def _explain(fit: Fit, pool: Pool | None, labels: Labels) -> Account:
    subject = Subject(fit.model, fit.theta)
    stride = -(-fit.model.n // _ROWS_EXPLAINED)
    points = fit.model.points[::stride]
    context = None
    if pool is not None and pool.context is not None:
        context = pool.context_scores[::stride, :_CONTEXT_COLUMNS].double()
    row, columns, slope = steepest_error(points, fit.scores[::stride], context)
    point = tracked(points[row])
    place = subject.to_x(point[None])[0]
    # From the model's own space to the data's units.
    step = math.log(2) * float(gradient(place[columns[0]], point)[columns[0]]) / slope
    place = place.detach()
    names = tuple(labels.columns[column] for column in columns)
    spreads = subject.x[::stride].std(0)
    values = [
        f"{labels.columns[c]} = {number(float(place[c]), float(spreads[c]))}" for c in columns
    ]
    if pool is not None and pool.context is not None:
        values += _name_context(pool.context[row * stride], labels, row * stride)
    text = (
        f"Near {listing(values)}, the model needs more of its mass at "
        f"{'smaller' if step > 0 else 'larger'} {names[0]}: a step of {number(abs(step))} that way "
        "halves its density beside the data's."
    )
    draws = None if pool is None else pool.x[::stride, 1:, columns]
    view = make_view(
        names, subject.x[:, columns], draws, marked=place[columns], marks="the finding"
    )
    return Account(text, view, names[:1])


def _name_context(context: Tensor, labels: Labels, row: int) -> list[str]:
    if len(context) > 3:
        return [f"contexts like that of row {int(labels.positions[row])}"]
    pairs = zip(labels.context, context.tolist(), strict=True)
    return [f"{name} = {number(value)}" for name, value in pairs]


def steepest_error(
    points: Tensor, scores: Tensor, context: Tensor | None = None
) -> tuple[int, list[int], float]:
    """Where the model's score is most surely not the data's: a row, two columns, and the error.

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
        candidates.append((float(certainty.max()), place * stride, columns, slope))
    return max(candidates)[1:]
