"""Reasons to doubt a verdict of `criticize`."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._advice import (
    GRID,
    dependent_rows,
    hidden_boundary,
    inspected,
    undeclared_grid,
    undeclared_steps,
)
from .._base import Advice
from .._data import Grid, flatten_rows, grid_origin
from ._inquiry import run_checks
from ._verdict import Verdict, join
from .checks import CHECKS
from .pool.points import Pool
from .pool.sides import record_alike
from .sources.model import ModelSource
from .sources.model.companions import log_densities_of
from .sources.source import Source

TOO_FEW = "too few resamples"


def advise(source: Source, pool: Pool | None, verdict: Verdict) -> None:
    """Give the source's workspace all the advice that the verdict calls for."""
    request = source.request
    workspace = source.workspace
    rejected = verdict.pvalue <= request.alpha
    if request.groups is None and (pool is None or pool.groups is None):
        workspace.advise(_dependence(source, pool, rejected))
    workspace.advise(_few_resamples(verdict, request.alpha, request.n_resamples))
    if isinstance(source, ModelSource):
        workspace.advise(hidden_boundary(source.fit.model, source.fit.theta))
    if rejected and pool is not None and GRID not in workspace.advised:
        workspace.advise(_grid(source, pool, verdict))


def _few_resamples(verdict: Verdict, alpha: float, n_resamples: int) -> Advice | None:
    shares = [share for check, share in verdict.shares.items() if check != "outliers"]
    needed = math.ceil(1 / (alpha * min(shares)) - 1e-9) - 1 if shares else 0
    if n_resamples >= needed:
        return None
    return Advice(
        TOO_FEW,
        f"With {n_resamples} resamples some checks can never reject at alpha={alpha:g}. Use "
        f"n_resamples={needed} or more.",
    )


def _dependence(source: Source, pool: Pool | None, rejected: bool) -> Advice | None:
    if pool is not None and pool.unit == "rows":  # the steps of a sequence have their own checks
        x = pool.x[:, 0]
        residuals = _places_among_companions(pool) if pool.conditional else None
    elif isinstance(source, ModelSource):
        x = flatten_rows(source.sample.x)
        residuals = None if source.sample.context is None else source.fit.scores
    else:
        return None
    remedy = (
        "Pass groups=, with one label for all the rows that depend on each other, such as a "
        "subject's, or a long block of a series."
    )
    seed = source.request.seed
    return dependent_rows(x, seed, residuals=residuals, rejected=rejected, remedy=remedy)


def _places_among_companions(pool: Pool) -> Tensor:
    """With ties broken at random, these are uniform whatever each row's law, even for counts."""
    x = inspected(pool.x).nan_to_num(math.inf)
    below = (x < x[:, :1]).sum(1)
    tied = (x == x[:, :1]).sum(1)
    return below + tied * torch.special.ndtr(pool.normal("places", *tied.shape))


def _grid(source: Source, pool: Pool, verdict: Verdict) -> Advice | None:
    """For a rejection of data that lie on a grid which the model's draws do not."""
    steps = undeclared_steps(source.sample)
    if steps is None or pool.names != tuple(column.name for column in source.sample.x_columns()):
        return None
    x = pool.x[:, 0]
    origin = grid_origin(x, steps)
    draws = pool.x[:, -1]
    is_off = (Grid(steps, origin).record(draws) - draws).abs() > 0.1 * steps
    steps = torch.where(is_off.double().mean(0) > 0.5, steps, 0.0)
    # Each step in standard deviations. The checks see a coarse grid at any n, and a fine one
    # once half a step is near the standard error of the mean.
    coarsest = float((steps / (x - x.nanmean(0)).square().nanmean(0).sqrt()).nan_to_num(0.0).max())
    if coarsest > 0.2:
        return undeclared_grid(source.sample, steps)
    if coarsest * pool.n**0.5 > 1 and not source.request.monitoring:
        for rounding in ("nearest", "up", "down"):
            if _passes_when_rounded(source, pool, verdict, Grid(steps, origin, rounding)):
                return undeclared_grid(source.sample, steps)
    return None


def _passes_when_rounded(source: Source, pool: Pool, verdict: Verdict, grid: Grid) -> bool:
    """Whether the checks that rejected pass, and clearly, beside companions put on that grid."""
    alpha = source.request.alpha
    pvalues = {name: pvalue for name, pvalue in verdict.pvalues.items() if name != "stein"}
    if min(pvalues.values(), default=1) > alpha:
        return False
    x = record_alike(pool.x.clone(), grid)
    log_density = pool.log_density
    if log_density is not None and isinstance(source, ModelSource):
        log_density = log_densities_of(source.subject, x)
    rounded = replace(pool, x=x, log_density=log_density)
    found = join(run_checks([CHECKS[name] for name in pvalues], source, rounded))
    return found.pvalue > max(alpha, 3 * verdict.pvalue)
