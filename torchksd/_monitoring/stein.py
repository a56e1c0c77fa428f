"""The aggregated KSD test of a model that is being scored, from the same pass through it."""

from .._data.checks import low_precision
from .._data.sample import Sample
from .._ksd.result import coordinate_names
from .._model.blind_spots import hidden_boundary
from .._model.model import Model
from .._model.suitability import lack_of_spread, require_rows, ties
from .._predictors.model import ModelPredictor
from .._runtime.errors import Advice
from ..composite import fit_step, stein_step


def doubt_about_rows(model: Model, on_cpu: Sample) -> Advice | None:
    """It raises if they allow no test. `on_cpu` is a copy of them, where checks make no waits."""
    require_rows(model.n)
    model = model.with_points(model.points.cpu())
    model.sample = on_cpu
    if on_cpu.grid is None and (reason := lack_of_spread(model)):
        raise ValueError(f"In x, {reason}.")
    return low_precision(on_cpu) or ties(model, independent=True)


def stein_test(predictor: ModelPredictor) -> tuple[float, dict[str, float]]:
    """The p-value, and each column's."""
    model = predictor.fixed_model
    scores = predictor.at_rows[1] if model.sample.grid is None else None  # else the rows move first
    if scores is not None and model.check_scores is not None:
        model.check_scores(scores)
    plan, seed = predictor.plan(model.family), predictor.request.seed
    fit = fit_step(plan, model, seed, scores=scores)
    decision = stein_step(plan, fit, seed).decision
    if decision.pvalue <= plan.alpha:
        model.workspace.advise(hidden_boundary(model, fit.theta))
    by_column = decision.column_pvalues or [decision.pvalue]
    return decision.pvalue, dict(zip(coordinate_names(model), by_column, strict=True))
