"""Fits that the user makes: beforehand, or through a function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._base.batching import Layout
from .._base.modules import cast, named_tensors
from .._base.random import derive, seeded
from .._base.workspace import Workspace
from ..families._wrappers import as_given
from ._base import Problem, Solver


class PrefittedSolver(Solver):
    def estimate(self) -> Tensor:
        return self.model.initial

    def refit(self, weights: Tensor, first: int) -> Tensor:
        raise ValueError("Prefitted() cannot refit. Use bootstrap='projected', or an estimator.")


def fit_in_place(
    fit: Callable[..., Any], module: nn.Module, argument: Any, data: list[Tensor], layout: Layout
) -> Tensor:
    """Run the user's function on `argument`, and read θ from `module`, which holds it."""
    returned = fit(argument, *data)
    if isinstance(returned, nn.Module) and not any(returned is part for part in module.modules()):
        raise TypeError("The estimator returned a new model; it must train its argument in place.")
    if isinstance(returned, dict) and set(returned) & set(layout.shapes):
        raise TypeError("The estimator returned parameters; it must set them in place.")
    return layout.flatten({name: t.detach() for name, t in named_tensors(module).items()})


def repeated_rows(weights: Tensor) -> Tensor:
    if weights.is_floating_point() and not torch.equal(weights, weights.round()):
        raise ValueError("A function estimator takes resamples, so weights must be whole numbers.")
    return torch.repeat_interleave(weights.long())


def warn_if_unmoved(thetas: Tensor, theta: Tensor, workspace: Workspace) -> None:
    if len(thetas) > 4 and (thetas == theta).all():
        workspace.warn(
            "The estimator left θ unchanged on every resample, so the p-value does not allow for "
            "the fit. It must train the model that it is given, in place, on the given x."
        )


class FunctionSolver(Solver):
    """Calls the function once a resample, on a fresh copy of the fitted model."""

    def __init__(self, problem: Problem, fit: Callable[..., Any]) -> None:
        super().__init__(problem)
        self.fit = fit
        self.failure = "the estimator left parameters that are not finite"

    def estimate(self) -> Tensor:
        return self._run(self.model.initial, self.model.points, slice(None), -1)

    def refit(self, weights: Tensor, first: int) -> Tensor:
        jobs = ((self.model.points, repeated_rows(row)) for row in weights)
        return self._run_all(jobs, len(weights), first)

    def refit_samples(self, points: Tensor, first: int) -> Tensor:
        return self._run_all(((part, slice(None)) for part in points), len(points), first)

    def _run_all(self, jobs: Any, count: int, first: int) -> Tensor:
        thetas = self.theta.new_full((count, len(self.theta)), torch.nan)
        for index, (points, rows) in enumerate(jobs):
            try:
                thetas[index] = self._run(self.theta, points, rows, first + index)
            except Exception as error:  # the test counts it and warns
                self.failure = f"the estimator raised {error!r}"
            self.model.workspace.progress.reach((index + 1) / count)
        warn_if_unmoved(thetas, self.theta, self.model.workspace)
        return thetas

    def _run(self, start: Tensor, points: Tensor, rows: Tensor | slice, number: int) -> Tensor:
        model = self.model
        family = model.materialize(start, self.problem.dtype)
        dtype = next(t.dtype for t in named_tensors(family).values() if t.is_floating_point())
        data = [model.evaluator.as_rows(points[rows])]
        data += [] if model.bound.context is None else [model.bound.context[rows]]
        data = [cast(part, points.device, dtype).clone() for part in data]
        with seeded(derive(self.problem.seed, "fit", number + 1), points.device):
            return fit_in_place(self.fit, family, as_given(family), data, model.layout)
