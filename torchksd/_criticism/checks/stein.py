"""The `stein` check: the aggregated KSD test, which is composite if θ was fitted."""

from dataclasses import replace
from typing import NamedTuple

from ..._ksd.resampling import NonFiniteStatisticError, failed_refits
from ..._model.blind_spots import DISAGREEMENT, unsound_rejection
from ..._model.fit import Fit
from ..._model.suitability import is_continuous, lack_of_spread
from ..._runtime.errors import FitError, Skip
from ...composite import Plan, Run, scheme_doubt, stein_step
from ..pool.null import Evidence
from ..pool.points import Pool

STEIN_SHARE = 0.30  # of α


class SteinInput(NamedTuple):
    """The KSD test to run, and the fit to run it on. There is no pool without draws."""

    plan: Plan
    fit: Fit
    pool: Pool | None
    seed: int


def check_stein(given: SteinInput) -> Evidence:
    """The test's p-value, unless the model or a doubt about its boundary rules the test out."""
    plan, fit, pool, seed = given
    model = fit.model
    if model.no_score is not None:
        raise Skip(f"the model has no gradient in x ({model.no_score})")
    if is_continuous(model) and (reason := lack_of_spread(model)):
        raise Skip(reason)
    run = _run(plan, fit, seed)
    pvalue = run.decision.pvalue
    rejected = pvalue <= plan.alpha
    model.workspace.advise(failed_refits(run.decision))
    doubt = unsound_rejection(model, fit.theta, fit.scores, seed) if rejected else scheme_doubt(run)
    model.workspace.advise(doubt)
    if rejected and doubt is not None and doubt.code != DISAGREEMENT and pool is not None:
        raise Skip(  # the other checks need no smooth density, so they decide
            f"its p-value of {pvalue:.2g} cannot be trusted for this model, which may need a "
            "support= (see the warning)"
        )
    by_column = run.decision.column_pvalues
    least = min(by_column, default=1.0)
    return Evidence(pvalue, column=by_column.index(least) if least <= plan.alpha else None)


def _run(plan: Plan, fit: Fit, seed: int) -> Run:
    try:
        return stein_step(plan, fit, seed)
    except FitError:  # too many refits failed, and this scheme needs none
        return stein_step(replace(plan, bootstrap="projected"), fit, seed)
    except NonFiniteStatisticError:
        raise Skip("the model's scores overflow; float64 data give more room") from None
