"""The fit of a user's function, which trains a model in place."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._base import Advice, Layout, Workspace, cast, derive, named_tensors, seeded
from .._model import Model
from ..families import as_given
from ._fit import Fit, Refits


class FunctionFit(Fit):
    """Calls the function once a resample, on a fresh copy of the fitted model."""

    def __init__(
        self, model: Model, function: Callable[..., Any], seed: int, theta: Tensor | None = None
    ) -> None:
        if model.sample.weights is not None:
            raise ValueError(
                "A function fit(model, x) cannot be given the rows' weights. Use "
                "MaximumLikelihood(), ScoreMatching() or a subclass of Estimator; or train the "
                "model with the weights yourself, and use Prefitted()."
            )
        self.function = function
        self.seed = seed
        super().__init__(model, theta)

    def refit(self, weights: Tensor, first: int = 0) -> Refits:
        resamples = (repeated_rows(row) for row in weights)
        jobs = (partial(self._train, self.theta, self.model.points, rows) for rows in resamples)
        return refit_one_by_one(jobs, len(weights), first, self.theta, self.model.workspace)

    def refit_samples(self, points: Tensor, first: int = 0) -> Refits:
        jobs = (partial(self._train, self.theta, sample, slice(None)) for sample in points)
        return refit_one_by_one(jobs, len(points), first, self.theta, self.model.workspace)

    def _estimate(self) -> Tensor:
        return self._train(self.model.initial, self.model.points, slice(None), -1)

    def _solve(self, weights: Tensor) -> Tensor:
        return self.refit(weights).with_nan()

    def _at(self, model: Model, theta: Tensor) -> Fit:
        return FunctionFit(model, self.function, self.seed, theta)

    def _train(self, start: Tensor, points: Tensor, rows: Tensor | slice, number: int) -> Tensor:
        model = self.model
        family = model.family_at(start, model.sample.dtype)
        dtype = next(t.dtype for t in named_tensors(family).values() if t.is_floating_point())
        data = [model.to_rows(points[rows])]
        data += [] if model.context is None else [model.context[rows]]
        data = [cast(part, points.device, dtype).clone() for part in data]
        with seeded(derive(self.seed, "fit", number + 1), points.device):
            return fit_in_place(self.function, family, as_given(family), data, model.layout)


def refit_one_by_one(
    jobs: Iterable[Callable[[int], Tensor]],
    count: int,
    first: int,
    theta: Tensor,
    workspace: Workspace,
) -> Refits:
    """Each job maps its resample's number to θ*. One that raises is a failed refit."""
    thetas = theta.new_full((count, len(theta)), torch.nan)
    reason = "the estimator left parameters that are not finite"
    for index, job in enumerate(jobs):
        try:
            thetas[index] = job(first + index)
        except Exception as error:  # the test counts it and warns
            reason = f"the estimator raised {error!r}"
        workspace.progress.reach((index + 1) / count)
    warn_if_unmoved(thetas, theta, workspace)
    return Refits.from_nan(thetas, theta, reason)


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
        workspace.advise(
            Advice(
                "unchanged fit",
                "The estimator left θ unchanged on every resample, so the p-value does not allow "
                "for the fit. It must train the model that it is given, in place, on the given x.",
            )
        )
