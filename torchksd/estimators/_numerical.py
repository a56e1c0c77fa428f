"""Fitting any model by minimising a loss."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._base.errors import FitError
from .._base.linalg import pseudo_inverse
from .._base.random import generator
from .._base.workspace import Workspace
from ..families._parametric import ParametricModel
from ._base import Problem, Solver
from ._descent import Curvature, descend, measure
from ._objectives import Objective
from ._starts import starting_points

_FIRST_ROUNDS = (12, 12, 25, 25, 50, 50, 100, 100, 200, 400)  # evaluations between Hessians
_REFIT_ROUNDS = (60, 100, 200)
_MOST_PARAMETERS = 2000


class NumericalSolver(Solver):
    def __init__(
        self,
        problem: Problem,
        loss: Callable[[ParametricModel], Objective],
        start: Tensor | None = None,
    ) -> None:
        super().__init__(problem)
        if len(self.model.initial) > _MOST_PARAMETERS:
            raise ValueError(
                f"The model has {len(self.model.initial):,} parameters, too many to refit on "
                "every resample. Train it yourself, and use KSDTest on held-out rows."
            )
        self.loss, self.start, self.objective = loss, start, loss(self.model)
        wide = self.model.evaluator.dtype == torch.float64
        # Squared distances to the minimum, in standard errors.
        self.tolerance = 1e-10 if wide else 1e-4
        self.near = 0.05 + 100 / self.model.n  # at a kink, one row's gradient remains

    def rebuild(self, problem: Problem) -> Solver:
        return NumericalSolver(problem, self.loss)

    def estimate(self) -> Tensor:
        """Descend from several starts. One has converged when a fresh Hessian gains nothing."""
        objective = self.objective
        thetas = starting_points(objective) if self.start is None else self.start[None]
        previous = torch.full_like(thetas[:, 0], torch.inf)
        best, lowest = None, torch.inf
        for number, evaluations in enumerate(_FIRST_ROUNDS):
            weights = self.unit_weights(len(thetas))
            metric = measure(objective, thetas, weights)
            reached = descend(objective, thetas, weights, metric, self.tolerance**1.4, evaluations)
            stopped = previous - reached.value <= 1e4 * self.tolerance * metric.noise
            converged = stopped & (metric.distance(reached.slope) < self.near)
            for index in converged.nonzero()[:, 0].tolist():
                theta, value = reached.theta[index], float(reached.value[index])
                margin = 1e-4 * float(metric.noise[index])  # of equal fits, keep the first
                if value < lowest - margin and self._trustworthy(theta, metric.noise[index]):
                    best, lowest = theta, value
            going = ~stopped & reached.value.isfinite()
            if number >= 2:
                going &= reached.value < lowest
            thetas, previous = reached.theta[going], reached.value[going]
            if not len(thetas):
                break
        objective.check(self.model.initial if best is None else best)
        if best is None:
            raise FitError(
                "The fit did not converge from any start. Check that the loss has a minimum (a "
                "LogDensity must be normalised, and score matching needs a smooth score), give "
                "better starting values, or train the model yourself and use Prefitted()."
            )
        return best

    def refit(self, weights: Tensor, first: int) -> Tensor:
        return self._converge(self.objective, self.theta.expand(len(weights), -1), weights)

    def refit_samples(self, points: Tensor, first: int) -> Tensor:
        if not self.objective.takes_samples:
            return super().refit_samples(points, first)
        start, weights = self.theta.expand(len(points), -1), self.unit_weights(len(points))
        return self._converge(self.loss(self.model.on(points)), start, weights)

    def polish(self, thetas: Tensor, weights: Tensor) -> Tensor:
        """Finish fits that another method has brought near their minimum."""
        metric = measure(self.objective, thetas, weights)
        return self._converge(self.objective, thetas, weights, metric)

    def influence(self) -> Callable[[Tensor], Tensor]:
        hessian, _ = self.objective.curvature(self.theta[None], self.unit_weights(1))
        values = -self.objective.row_gradients(self.theta) @ pseudo_inverse(hessian[0], 1e-10)
        return linear_influence(values, self.model.workspace)

    def bytes_per_refit(self) -> int:
        whole_sample = 0 if self.objective.takes_samples else 8 * self.model.bound.bytes_per_row
        return super().bytes_per_refit() + self.model.n * whole_sample

    @cached_property
    def _metric(self) -> Curvature:
        return measure(self.objective, self.theta[None], self.unit_weights(1))

    def _converge(
        self, objective: Objective, thetas: Tensor, weights: Tensor, metric: Curvature | None = None
    ) -> Tensor:
        """All start from the Hessian at θ̂; the few that need more get Hessians of their own."""
        result = torch.full_like(thetas, torch.nan)
        members = torch.arange(len(thetas), device=thetas.device)
        metric = metric or self._metric
        for number, evaluations in enumerate(_REFIT_ROUNDS):
            part = objective.select(members)
            if number:
                metric = measure(part, thetas, weights[members])
            reached = descend(part, thetas, weights[members], metric, self.tolerance, evaluations)
            converged = reached.settled & (metric.distance(reached.slope) < self.near)
            result[members[converged]] = reached.theta[converged]
            going = ~converged & reached.value.isfinite()
            members, thetas = members[going], reached.theta[going]
            if not len(members):
                break
        sound = objective.sound(torch.where(result.isnan(), self.model.initial, result))
        return torch.where(sound[:, None], result, torch.nan)

    def _trustworthy(self, theta: Tensor, noise: Tensor) -> bool:
        """Far out, cancellation can make a loss look low. Then it jumps under tiny moves."""
        jitter = torch.randn(8, len(theta), generator=generator(0), dtype=theta.dtype, device="cpu")
        thetas = theta * (1 + 1e-12 * jitter.to(theta.device))
        values = self.objective.value(thetas, self.unit_weights(len(thetas)))
        return bool(values.max() - values.min() < noise) and bool(self.objective.sound(theta[None]))


def linear_influence(values: Tensor, workspace: Workspace) -> Callable[[Tensor], Tensor]:
    """From the (n, p) influence values φ, the map from multipliers ε to meanᵢ εᵢφᵢ."""
    centered = (values - values.mean(0)) / len(values)
    return lambda multipliers: workspace.product(multipliers, centered)
