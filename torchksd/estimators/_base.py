"""The estimator base class, and the solver that it sets up for one sample."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from .._base.errors import FitError
from .._base.modules import State, cast_copy, plain_autograd
from .._base.sample import read_sample
from .._base.workspace import Workspace
from ..families._binding import bind
from ..families._parametric import ParametricModel
from ..families._wrappers import as_family
from ..kernels import GaussianKernel, Kernel


@dataclass(frozen=True)
class Problem:
    model: ParametricModel
    kernel: Kernel  # the test's, for an estimator that has none of its own
    dtype: torch.dtype  # the data's
    seed: int = 0

    def on(self, points: Tensor) -> "Problem":
        return dataclasses.replace(self, model=self.model.on(points))


class Solver(ABC):
    """An estimator at work on one sample. A refit that fails is a row of NaN."""

    failure = "they did not converge or were degenerate"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model

    @cached_property
    def theta(self) -> Tensor:
        """θ̂, of shape (p,)."""
        theta = self.estimate()
        if not theta.isfinite().all():
            raise FitError(
                "The fit to the data is not finite or not a valid member of the family. Check "
                "that the data have enough distinct rows for it, or use another estimator."
            )
        return theta

    def estimate(self) -> Tensor:
        return self.refit(self.unit_weights(1), 0)[0]

    @abstractmethod
    def refit(self, weights: Tensor, first: int) -> Tensor:
        """(b, n) weights that sum to n, to (b, p). `first` numbers the first of the resamples."""

    def refit_samples(self, points: Tensor, first: int) -> Tensor:
        """(b, n, d) new samples, to (b, p)."""
        ones = self.unit_weights(1)
        return torch.cat([self.on(part).refit(ones, first + i) for i, part in enumerate(points)])

    def on(self, points: Tensor) -> "Solver":
        """This solver on another sample, warm-started from θ̂."""
        solver = self.rebuild(self.problem.on(points))
        solver.theta = self.theta
        return solver

    def rebuild(self, problem: Problem) -> "Solver":
        return type(self)(problem)

    def influence(self) -> Callable[[Tensor], Tensor]:
        """The map from (b, n) multipliers ε to the (b, p) changes meanᵢ εᵢφᵢ in θ."""
        raise ValueError(
            "This needs the estimator's influence values, which only MaximumLikelihood, "
            "ScoreMatching and MinimumKSD give. Use bootstrap='recentered' or 'projected'."
        )

    def bytes_per_refit(self) -> int:
        return 64 * len(self.model.initial) ** 2

    def unit_weights(self, size: int) -> Tensor:
        return self.model.points.new_ones(1, self.model.n).expand(size, -1)


class Estimator(nn.Module):
    """The base class of the built-in estimators. For your own, pass a function `fit(model, x)`."""

    def forward(
        self, family: Any, x: Any, weights: Tensor | None = None, *, context: Any = None
    ) -> State:
        """Fit a copy of `family` and return its parameters by name.

        With `weights` of shape (B, n), each value has a leading axis of B fits, and a fit that
        failed is NaN.
        """
        with plain_autograd():
            sample = read_sample(x, context)
            copied = cast_copy(as_family(family), sample.x.device, torch.float64)
            model = ParametricModel(bind(copied, sample, fitted=True), Workspace(sample.x.device))
            solver = self._solver(Problem(model, GaussianKernel(), sample.dtype))
            if weights is None:
                return _values(model, solver.theta, sample.dtype)
            if weights.ndim != 2 or weights.shape[1] != model.n or (weights < 0).any():
                raise ValueError(f"weights must be non-negative, with shape (B, {model.n}).")
            weights = weights.detach().to(sample.x)
            thetas = solver.refit(weights / weights.mean(1, keepdim=True), 0)
            fits = [_values(model, theta, sample.dtype) for theta in thetas]
            return {name: torch.stack([fit[name] for fit in fits]) for name in fits[0]}

    def _solver(self, problem: Problem) -> Solver:
        raise NotImplementedError(
            "For your own estimator, pass a function fit(model, x) in place of a subclass."
        )


def _values(model: ParametricModel, theta: Tensor, dtype: torch.dtype) -> State:
    return {name: v.detach() for name, v in model.materialize(theta, dtype)._named_values().items()}
