"""Reasons to doubt a verdict of `criticize`."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._base import Advice
from .._data import Grid, apparent_steps
from ..gof import undeclared_steps
from ._inquiry import run_checks
from ._pool import Pool
from ._source import Source
from ._verdict import Verdict, join
from .checks import CHECKS
from .sources.model import ModelSource
from .sources.model.companions import log_densities_of
from .sources.model.subject import Subject

_VISIBLE_STEP = 0.2  # in standard deviations; the ripples' highest frequency sees a coarser grid
_INSPECTED_ROWS = 2000
_HARMLESS_TIES = 0.5  # the share of rows on one value, times √n
_ADVICE = (
    "If they were rounded, pass resolution=, the step of each column's grid, and rounding='up' or "
    "'down' unless it was to the nearest."
)


TOO_FEW = "too few resamples"


def advise(source: Source, pool: Pool | None, verdict: Verdict) -> None:
    """Give the source's workspace all the advice that the verdict calls for."""
    request = source.request
    source.workspace.advise(_few_resamples(verdict, request.alpha, request.n_resamples))
    if pool is None or verdict.pvalue > request.alpha or not isinstance(source, ModelSource):
        return
    warn_of_visible_grid(source.subject, pool)
    pvalues = [pvalue for check, pvalue in verdict.pvalues.items() if check != "stein"]
    if request.monitoring or min(pvalues, default=1) > request.alpha:
        return

    def passes(rounded: Pool) -> bool:
        checks = [CHECKS[name] for name in verdict.pvalues if name != "stein"]
        pvalue = join(run_checks(checks, source, rounded)).pvalue
        return pvalue > max(request.alpha, 3 * verdict.pvalue)  # not a near miss either way

    warn_if_grid_explains(source.subject, pool, passes)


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


def warn_of_visible_grid(subject: Subject, pool: Pool) -> None:
    steps = _steps_of_data_alone(subject, pool)
    coarse = steps > _VISIBLE_STEP * pool.x[:, 0].std(0)
    if coarse.any():
        pool.workspace.warn(
            f"The data lie on a grid of {float(steps[coarse][0]):.5g} and the model's draws do "
            f"not, which alone can reject it. {_ADVICE}"
        )


def warn_if_grid_explains(subject: Subject, pool: Pool, passes: Callable[[Pool], bool]) -> None:
    """With enough rows, even a fine grid is seen. Then the model `passes` beside rounded draws."""
    steps = _steps_of_data_alone(subject, pool)
    if not steps.any():
        return
    if _largest_tie(pool.x[:, 0, steps > 0]) * pool.n**0.5 < _HARMLESS_TIES:
        return
    grids = (Grid(steps, pool.x[0, 0], rounding) for rounding in ("nearest", "up", "down"))
    if any(passes(_rounded(subject, pool, grid)) for grid in grids):
        pool.workspace.warn(
            f"The data lie on a grid of {float(steps[steps > 0][0]):.5g}, which alone can explain "
            f"this rejection. {_ADVICE}"
        )


def _steps_of_data_alone(subject: Subject, pool: Pool) -> Tensor:
    """The undeclared steps, with 0 for a column whose draws lie on a grid too."""
    steps = undeclared_steps(subject.model) if subject.model.discrete is None else None
    if steps is None:
        return pool.x.new_zeros(pool.dim)
    return torch.where(apparent_steps(pool.x[:, -1]) == 0, steps, 0.0)


def _largest_tie(x: Tensor) -> float:
    """The largest share of rows that have one value in a column."""
    rows = x[:: -(-len(x) // _INSPECTED_ROWS)]
    return float((rows == rows.mode(0).values).double().mean(0).max())


def _rounded(subject: Subject, pool: Pool, grid: Grid) -> Pool:
    x = grid.record(pool.x)
    x[:, 0] = replace(grid, rounding="nearest").record(pool.x[:, 0])
    log_density = None if pool.log_density is None else log_densities_of(subject, x)
    return replace(pool, x=x, log_density=log_density)
