"""The `stein` check: the aggregated KSD test, which is composite if θ was fitted."""

from dataclasses import replace
from functools import partial

from ..._advice import rejection_doubt
from ..._base import FitError
from ...bootstrap import join_replicates, replicate
from ...estimators import Fit
from ...gof import (
    Plan,
    decide,
    drop_failures,
    make_draws,
    make_scheme,
    shares_of_alpha,
    warn_of_coarse_grid,
)
from .._check import Check, Evidence, Skip
from ..findings.slope import explain_slope
from ..sources.model import SteinInput


def check_stein(given: SteinInput) -> Evidence:
    plan, fit, pool, seed = given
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
    return Evidence(pvalue, partial(explain_slope, fit, pool))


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


CHECK = Check(
    "stein",
    "the slope of the density near the rows",
    (SteinInput,),
    check_stein,
    weight=0.30,
    otherwise=Skip("the model has no gradient in x"),
)
