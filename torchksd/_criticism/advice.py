"""Reasons to doubt a verdict of `criticize`."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._data.checks import GRID, check_data, undeclared_grid, undeclared_steps
from .._data.recording import Grid, evident_grid, grid_origin
from .._data.repeats import REPEATED_ROWS
from .._data.sample import without_rows
from .._data.tables import flatten_rows
from .._model.boundaries import hidden_boundary
from .._predictors.base import MOST_RESAMPLES
from .._runtime.errors import Advice
from .checks import CHECKS
from .pool.points import Pool
from .pool.sides import FINE, less_companions, record_alike, share_off_grid
from .sources.model import ModelSource, log_densities_of
from .sources.source import SEEN_ROWS, Source
from .verdict import Verdict, join, run_checks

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
        workspace.advise(_grid(source, pool, verdict))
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


def _grid(source: Source, pool: Pool | None, verdict: Verdict) -> Advice | None:
    """For a rejection of data that lie on a grid which the model's draws do not."""
    sample = source.sample
    names = tuple(column.name for column in sample.x_columns())
    if pool is None or pool.names != names or sample.grid is not None:
        return None
    x, assumed = pool.x[:, 0], source.assumed_grid
    if (
        censored := source.predictor.sample.censored
    ) is not None:  # the completed values are on no grid
        is_censored = flatten_rows(censored).any(1)
        if (~is_censored[pool.numbers]).sum() < 2:
            return None
        sample, x = (
            without_rows(source.predictor.sample, is_censored),
            x[~is_censored[pool.numbers]],
        )
    steps = undeclared_steps(sample)
    grid = evident_grid(x) if steps is None else Grid(steps, grid_origin(x, steps))
    if grid is not None:
        grid = replace(grid, step=grid.step * (share_off_grid(pool.x[:, -1], grid) > 0.02))
        # The checks see a coarse grid at any n.
        if _coarsest(grid, x) > 0.8 * FINE:
            return undeclared_grid(sample, grid.step)
    if assumed is not None and censored is None:  # it remains that they were rounded up or down
        grid, points = assumed, pool.x.clone()
        points[:, 1:] += (
            grid.step * (torch.special.ndtr(pool.normal("cells", *x.shape)) - 0.5)[:, None]
        )
        pool = replace(pool, x=points)
    if grid is None or not grid.step.any() or source.request.monitoring:
        return None
    # They see a fine one where the density is steep, as near a boundary. A bias of half a step
    # shows once it is near the standard error of the mean.
    roundings = ["nearest"] * (assumed is None)
    roundings += ["up", "down"] * (_coarsest(grid, x) * pool.n**0.5 > 1)
    for rounding in roundings:
        if _passes_when_rounded(source, pool, verdict, replace(grid, rounding=rounding)):
            return undeclared_grid(sample, grid.step)
    return None


def _coarsest(grid: Grid, x: Tensor) -> float:
    """The largest step, in standard deviations."""
    return float((grid.step / (x - x.nanmean(0)).square().nanmean(0).sqrt()).nan_to_num(0.0).max())


def _passes_when_rounded(source: Source, pool: Pool, verdict: Verdict, grid: Grid) -> bool:
    """Whether the checks that rejected pass, and clearly, beside companions put on that grid."""
    alpha = source.request.alpha
    pvalues = {name: pvalue for name, pvalue in verdict.pvalues.items() if name != "stein"}
    if min(pvalues.values(), default=1) > alpha:
        return False
    x = record_alike(pool.x.clone(), grid)
    log_density = pool.log_density
    if log_density is not None and isinstance(source, ModelSource):
        log_density = log_densities_of(source.density, x)
    rounded = replace(pool, x=x, log_density=log_density)
    found = join(run_checks([CHECKS[name] for name in pvalues], source, rounded))
    return found.pvalue > max(alpha, 3 * verdict.pvalue)
