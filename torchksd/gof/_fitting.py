"""The driver's steps from a sample to a model, and from a model to its fit."""

from dataclasses import replace

import torch
from torch import Tensor

from .._base import ONE_PROCESS, Processes, Workspace
from .._data import Sample, flatten_rows, stated_grid
from .._model import (
    Model,
    Spreader,
    require_finite_scores,
    require_refittable,
    require_sound_scores,
)
from ..estimators import Fit, UnchangedFit, can_refit, changes_buffers, fit_model, fit_on_grid
from ..kernels import SumKernel
from ._checks import require_rows
from ._plan import Plan


def model_step(
    plan: Plan, sample: Sample, workspace: Workspace, *, needs_score: bool = True
) -> Model:
    """The family on its data; a copy of it, if it is to be fitted."""
    require_rows(len(sample), 1)
    workspace.limit_exact_rows(plan.max_exact_rows)
    x = flatten_rows(sample.x)
    grid = stated_grid(x, plan.resolution, plan.rounding, sample.columns, workspace.advise)
    model = Model(
        plan.family,
        replace(sample, grid=grid),
        workspace,
        fitted=plan.estimator is not None,
        whole_state=plan.estimator is not None and changes_buffers(plan.estimator),
        needs_score=needs_score,
    )
    if plan.estimator is not None:
        require_refittable(model)
        require_rows(model.n, model.traits.fewest_rows, f" to fit {plan.family!r}")
    return model


def fit_step(
    plan: Plan,
    model: Model,
    seed: int,
    *,
    processes: Processes = ONE_PROCESS,
    scores: Tensor | None = None,
) -> Fit:
    """θ̂ and the scores there. A fixed model's `scores` may be known already."""
    if _is_on_grid(model):
        fit = _fit_on_grid(plan, model, seed, processes)
    else:
        fit = _fit(plan, model, seed, processes) if scores is None else UnchangedFit(model, scores)
    if model.no_score is None:
        require_finite_scores(fit.scores, model.sample.positions())
    return fit


def completed_fit(fit: Fit, x: Tensor) -> Fit:
    """A censored sample's θ̂ on (n, D) rows that have a draw in place of each censored value.

    It cannot refit, so its Stein step needs the `projected` bootstrap, or `wild` if θ is empty.
    """
    sample = fit.model.sample
    assert sample.censored is not None
    is_drawn = flatten_rows(sample.censored) != 0
    rows = torch.where(is_drawn, x, flatten_rows(sample.x))
    model = fit.model.with_points(torch.where(is_drawn, fit.model.to_points(x), fit.model.points))
    model.sample = replace(sample, x=rows.view_as(sample.x), censored=None)
    completed = UnchangedFit(model, theta=fit.theta)
    completed.is_own = fit.is_own
    return completed


def evenly_spread(model: Model, seed: int) -> Model:
    """With each value that was recorded on a grid anywhere in its cell, as the fit begins."""
    return model.with_points(Spreader(model, seed).points()) if _is_on_grid(model) else model


def fixed_fit(model: Model, processes: Processes = ONE_PROCESS) -> Fit:
    """The ranks divide the passes through the model, which may be a large network."""
    if model.no_score is not None:
        return UnchangedFit(model)
    share = model.scores(model.initial[None], processes.share(model.n))[0]
    scores = torch.cat(processes.exchange(share, share.device))
    require_sound_scores(model, scores)
    return UnchangedFit(model, scores)


def _is_on_grid(model: Model) -> bool:
    return model.sample.grid is not None and model.domain.discrete is None


def _fit(plan: Plan, model: Model, seed: int, processes: Processes) -> Fit:
    if plan.estimator is None:
        return fixed_fit(model, processes)
    # A narrow kernel would outweigh the rest of the grid, so an estimator gets the default.
    kernels = (replace(plan, kernel=None) if plan.adapts_kernels else plan).plain_kernels()
    return fit_model(plan.estimator, model, SumKernel(*kernels), seed)


def _fit_on_grid(plan: Plan, model: Model, seed: int, processes: Processes) -> Fit:
    spreader = Spreader(model, seed)
    model = model.with_points(spreader.points())  # evenly, to begin with
    if not model.traits.has_density and model.no_score is not None:
        return _fit(plan, model, seed, processes)  # a sampler says nothing of the inside of a cell
    if plan.estimator is not None and can_refit(plan.estimator):
        return fit_on_grid(_fit(plan, model, seed, processes), spreader)
    spreader.settle(model.initial)
    return _fit(plan, model.with_points(spreader.points()), seed, processes)
