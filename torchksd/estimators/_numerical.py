"""Fitting any model by minimising a loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._model.fit import Fit, InfluenceFunction, linear_influence
from .._model.model import Model
from .._runtime.errors import Advice, FitError
from .._runtime.tensors import pseudo_inverse
from ._bfgs import InverseHessian, descend, holding_kinks, is_near, measure
from ._objectives import Objective
from ._search import minimize

_REFIT_ROUNDS = (60, 100, 200)  # evaluations between Hessians
_MOST_PARAMETERS = 2000
_NO_MINIMUM = (
    "The fit's loss levelled off but never stopped falling, as a network's often does. So a "
    "rejection may only mean that a better member was not found. To be sure, train the model "
    "yourself and use Prefitted(), or KSDTest on held-out rows."
)
_FLAT = (
    "The fitted density is nearly flat along a column. The search may have gone astray, so a "
    "rejection may only mean that a better member was not found. Standardise the columns, or give "
    "starting values in the data's units."
)


@dataclass(eq=False)
class NumericalFit(Fit):
    """An M-estimator by BFGS, with influence values φᵢ = −H⁺·∇_θℓᵢ for the loss's curvature H."""

    loss: Callable[[Model], Objective]
    start: Tensor | None = None  # it replaces the search for starting points

    has_dear_refits = True
    has_minimum = True  # False if the loss levels off but never stops falling, as a network's may

    def __post_init__(self) -> None:
        model = self.model
        if len(model.initial) > _MOST_PARAMETERS:
            raise ValueError(
                f"The model has {len(model.initial):,} parameters, too many to refit on "
                "every resample. Train it yourself, and use KSDTest on held-out rows."
            )
        self.objective = self.loss(model)
        # Squared distances to the minimum, in standard errors.
        self.tolerance = 1e-10 if model.dtype == torch.float64 else 1e-4
        super().__post_init__()

    @property
    def has_influence(self) -> bool:
        return self.has_minimum

    def influence(self) -> InfluenceFunction:
        matrix, gradients = self.objective.linearized(self.theta)
        return linear_influence(gradients @ -pseudo_inverse(matrix, 1e-10), self.model)

    def bytes_per_refit(self) -> int:
        whole_sample = 0 if self.objective.takes_samples else 8 * self.model.bytes_per_row
        return super().bytes_per_refit() + self.model.n * whole_sample

    def _estimate(self) -> Tensor:
        found = minimize(self.objective, self.start, self.tolerance)
        self.objective.check(self.model.initial if found is None else found.theta)
        if found is None:
            raise FitError(
                "The fit did not converge from any start. Check that the loss has a minimum (a "
                "log_prob must be normalised, and score matching needs a smooth score), give "
                "better starting values, or train the model yourself and use Prefitted()."
            )
        self.has_minimum = found.is_minimum
        if self.objective.flat(found.theta[None]):
            self.model.workspace.advise(Advice("flat fit", _FLAT))
        elif not found.is_minimum:
            self.model.workspace.advise(Advice("no minimum", _NO_MINIMUM))
        return found.theta

    def _solve(self, weights: Tensor) -> Tensor:
        return self._converge(self.objective, self.theta.expand(len(weights), -1), weights)

    def _solve_samples(self, points: Tensor) -> Tensor:
        if not self.objective.takes_samples:
            return super()._solve_samples(points)
        objective = self.loss(self.model.with_points(points))
        starts = self.theta.expand(len(points), -1)
        return self._converge(objective, starts, self.model.row_weights(len(points)))

    def _polish(self, thetas: Tensor, weights: Tensor) -> Tensor:
        """Finish fits that another method has brought near their minimum."""
        curvature = measure(self.objective, thetas, weights)
        return self._converge(self.objective, thetas, weights, curvature)

    @cached_property
    def _curvature(self) -> InverseHessian:
        return measure(self.objective, self.theta[None], self.model.row_weights())

    def _converge(
        self,
        objective: Objective,
        thetas: Tensor,
        weights: Tensor,
        curvature: InverseHessian | None = None,
    ) -> Tensor:
        """All start from the Hessian at θ̂, so a refit's first trial is its one-step value.

        The few that need more get Hessians of their own.
        """
        result = torch.full_like(thetas, torch.nan)
        active = torch.arange(len(thetas), device=thetas.device)
        curvature = curvature or self._curvature
        for number, evaluations in enumerate(_REFIT_ROUNDS):
            part = objective.select(active)
            if number:
                curvature = measure(part, thetas, weights[active])
            curvature = holding_kinks(part, thetas, weights[active], curvature, 1e-2)
            reached, settled = descend(
                part, thetas, weights[active], curvature, self.tolerance, evaluations
            )
            converged = settled & is_near(objective, curvature, reached)
            result[active[converged]] = reached.theta[converged]
            going = ~converged & reached.value.isfinite()
            active = active[going]
            thetas = reached.theta[going]
            if not len(active):
                break
        sound = objective.sound(torch.where(result.isnan(), self.model.initial, result))
        return torch.where(sound[:, None], result, torch.nan)
