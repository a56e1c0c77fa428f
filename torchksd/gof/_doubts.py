"""Which advice a KSD test asks for: of the data before the fit, and of the run after it."""

from collections.abc import Iterator

from .._advice import (
    GRID,
    degrees,
    dependent_rows,
    dominant_row,
    dominant_weights,
    harmful_grid,
    hidden_boundary,
    hidden_by_u_form,
    interleaved_rows,
    low_precision,
    many_parameters,
    narrow_rejection,
    odd_bandwidth,
    short_chain,
    ties,
    understated_grid,
    unseen_mode_weights,
    unsound_rejection,
)
from .._base import Advice
from .._data import Sample, flatten_rows
from .._model import Model
from ._bandwidths import scaled_variances
from ._checks import is_continuous
from ._dependence import autocorrelation_time
from ._plan import Plan
from ._stein_step import Run

_DOUBTED = 0.1  # checking a rejection takes many draws, too many to spend at any alpha


def before_fit(plan: Plan, given: Sample, model: Model) -> Iterator[Advice | None]:
    yield degrees(given, model)
    yield dominant_weights(model.sample)
    if is_continuous(model):
        yield low_precision(model.sample) or ties(model, plan.has_independent_rows)
        yield understated_grid(model.sample)
    if plan.estimator is not None:
        yield many_parameters(model.traits.n_free, round(model.sample.effective_rows), model.dim)


def after_verdict(run: Run) -> Iterator[Advice | None]:
    plan = run.plan
    fit = run.scheme.fit
    pvalue = run.decision.pvalue
    rejected = pvalue <= min(plan.alpha, _DOUBTED)
    yield from _of_order(run, rejected)
    if not plan.adapts_kernels:
        for kernel, variances in scaled_variances(plan.plain_kernels(), fit.model.points):
            yield odd_bandwidth(kernel, variances, fit.model.n)
    yield hidden_boundary(fit.model, fit.theta)
    yield grid_doubt(run, rejected)
    if pvalue > plan.alpha and not fit.model.traits.normalized:
        yield unseen_mode_weights(fit.model, fit.theta, fit.scores)
    if rejected:
        yield unsound_rejection(fit.model, fit.theta, fit.scores, run.draws.seed)
        if plan.bootstrap in ("recentered", "influence"):
            yield narrow_rejection(fit.model.sample, pvalue, plan.alpha)
    elif pvalue > plan.alpha and run.scheme.resamples_rows:
        has_v_form = plan.kernel == "aggregate"
        yield (
            scheme_doubt(run)
            or dominant_row(fit.model)
            or (None if has_v_form else hidden_by_u_form(run.replicates, plan.alpha))
        )


def grid_doubt(run: Run, rejected: bool) -> Advice | None:
    if GRID in run.scheme.fit.model.workspace.advised:
        return None
    statistics = run.replicates.statistics
    comparable = rejected and not run.scheme.has_own_statistic
    return harmful_grid(run.scheme, statistics, run.decision.null, run.plan.alpha, comparable)


def scheme_doubt(run: Run) -> Advice | None:
    """For a run that does not reject."""
    text = run.scheme.caution()
    return Advice("scheme", text) if text else None


def _of_order(run: Run, rejected: bool) -> Iterator[Advice | None]:
    fit = run.scheme.fit
    model = fit.model
    if run.plan.has_independent_rows:
        # Whatever its context, a row's score has mean 0, so it serves as a residual.
        residuals = None if model.context is None else fit.scores
        rows = flatten_rows(model.sample.x)
        yield dependent_rows(rows, run.draws.seed, residuals=residuals, rejected=rejected)
        return
    if model.context is None:
        yield interleaved_rows(model.points, run.draws.seed)
    if not isinstance(run.plan.flip_probability, float):
        yield short_chain(model.n, autocorrelation_time(model.points))
