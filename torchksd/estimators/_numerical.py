"""Fitting any model by minimising a loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._model.derivatives import check_derivatives, warn_of_jumps_in_x
from .._model.fit import Fit, InfluenceFunction, linear_influence
from .._model.model import Model
from .._runtime.errors import Advice, FitError
from .._runtime.tensors import pseudo_inverse
from ._bfgs import InverseHessian, Problems, descend, holding_kinks, is_near, measure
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
        theta = self.model.initial if found is None else found.theta
        if self.objective.order > 1:  # it rests on the score's derivatives in θ
            check_derivatives(self.model, theta)
        if self.objective.order > 2:  # and on those in x
            warn_of_jumps_in_x(self.model, torch.stack([self.model.initial, theta]))
        if found is None:
            raise FitError(
                "The fit did not converge from any start. Check that the loss has a minimum (a "
                "log_prob must be normalised, and score matching needs a smooth score), give "
                "better starting values, or train the model yourself and use Prefitted()."
            )
        self.has_minimum = found.is_minimum
        if self.objective.flat(theta[None]):
            self.model.workspace.advise(Advice("flat fit", _FLAT))
        elif not found.is_minimum:
            self.model.workspace.advise(Advice("no minimum", _NO_MINIMUM))
        return theta

    def _solve(self, weights: Tensor) -> Tensor:
        starts = self.theta.expand(len(weights), -1)
        return self._converge(Problems(self.objective, weights), starts, self._curvature)

    def _solve_samples(self, points: Tensor) -> Tensor:
        if not self.objective.takes_samples:
            return super()._solve_samples(points)
        objective = self.loss(self.model.with_points(points))
        problems = Problems(objective, self.model.row_weights(len(points)))
        return self._converge(problems, self.theta.expand(len(points), -1), self._curvature)

    @cached_property
    def _curvature(self) -> InverseHessian:
        """All refits start from the Hessian at θ̂, so the first trial is the one-step value."""
        return measure(Problems(self.objective, self.model.row_weights()), self.theta[None])

    def _converge(self, problems: Problems, thetas: Tensor, curvature: InverseHessian) -> Tensor:
        """The few that need more than one round get Hessians of their own."""
        result = torch.full_like(thetas, torch.nan)
        active = torch.arange(len(thetas), device=thetas.device)
        for number, evaluations in enumerate(_REFIT_ROUNDS):
            part = problems.select(active)
            if number:
                curvature = measure(part, thetas)
            curvature = holding_kinks(part, thetas, curvature, 1e-2)
            reached, settled = descend(part, thetas, curvature, self.tolerance, evaluations)
            converged = settled & is_near(problems.objective, curvature, reached)
            result[active[converged]] = reached.theta[converged]
            going = ~converged & reached.value.isfinite()
            active = active[going]
            thetas = reached.theta[going]
            if not len(active):
                break
        sound = problems.objective.sound(torch.where(result.isnan(), self.model.initial, result))
        return torch.where(sound[:, None], result, torch.nan)
