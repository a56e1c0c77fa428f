"""Reasons to doubt a verdict of `criticize`."""

import math

from .._data.checks import GRID, check_data
from .._data.recording import Grid, grid_origin
from .._data.repeats import REPEATED_ROWS
from .._ksd.rounding import coarse_grid, coarseness, undeclared_steps
from .._model.boundaries import hidden_boundary
from .._predictors.base import MOST_RESAMPLES
from .._runtime.errors import Advice
from .pool.points import Pool
from .pool.sides import less_companions, share_off_grid
from .sources.model import ModelSource
from .sources.source import SEEN_ROWS, Source
from .verdict import Verdict

TOO_FEW = "too few resamples"


def advise(source: Source, pool: Pool | None, verdict: Verdict) -> None:
    """Give the source's workspace all the advice that the verdict calls for."""
    request = source.request
    workspace = source.workspace
    rejected = verdict.pvalue <= request.alpha
    check_data(source.observed(pool, rejected), workspace)
    workspace.advise(_few_resamples(verdict, request.alpha, request.n_resamples))
    if isinstance(source, ModelSource):
        workspace.advise(hidden_boundary(source.fit.model, source.fit.theta))
    if rejected and not workspace.advised & {GRID, REPEATED_ROWS}:
        workspace.advise(_grid(source, pool))
    if rejected and pool is not None and source.predictor.holds_outputs and _is_too_near(pool):
        source.notes.append(SEEN_ROWS)


def _few_resamples(verdict: Verdict, alpha: float, n_resamples: int) -> Advice | None:
    shares = [share for check, share in verdict.shares.items() if check != "outliers"]
    needed = math.ceil(1 / (alpha * min(shares)) - 1e-9) - 1 if shares else 0
    if n_resamples >= needed:
        return None
    remedy = f"n_resamples={needed} or more" if needed <= MOST_RESAMPLES else "a larger alpha"
    return Advice(
        TOO_FEW,
        f"With {n_resamples} resamples some checks can never reject at alpha={alpha:g}. Use "
        f"{remedy}.",
    )


def _is_too_near(pool: Pool) -> bool:
    """Whether the rows are clearly nearer the centres of their laws than the draws are."""
    gaps = less_companions(pool.u.abs().mean(2))
    return pool.conditional and bool(gaps.mean() < -2.5 * gaps.std() / pool.n**0.5)


def _grid(source: Source, pool: Pool | None) -> Advice | None:
    """For a rejection of data that lie on a grid which the model's own draws do not."""
    recorded = source.predictor.sample
    sample = source.sample if recorded.censored is None else recorded  # not the completed values
    steps = undeclared_steps(sample)
    if steps is None:
        return None
    advice = None
    if isinstance(source, ModelSource) and source.fit.model.no_score is None:
        advice = coarse_grid(sample, steps, coarseness(source.fit, steps))
    if advice or pool is None or pool.names != tuple(each.name for each in sample.x_columns()):
        return advice
    # The other checks see the ties themselves, whatever was fitted.
    x = pool.x[:, 0]
    is_off_grid = share_off_grid(pool.x[:, -1], Grid(steps, grid_origin(x, steps))) > 0.02
    if source.assumed_grid is not None:  # we rounded those draws, and to the nearest value
        is_off_grid |= source.assumed_grid.step > 0
    steps = steps * is_off_grid
    spread = (x - x.nanmean(0)).square().nanmean(0).sqrt()
    return coarse_grid(sample, steps, float((steps / spread).nan_to_num(0.0).max()))
