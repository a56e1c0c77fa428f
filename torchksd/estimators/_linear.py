"""Fits of a score that is linear in θ, as an exponential family's is in its natural parameter.

Score matching and the V-statistic of KSD² are then quadratic in θ, so a fit is one linear solve
(Hyvärinen, 2007; Barp et al., NeurIPS 2019).
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._model.derivatives import Jacobian, is_linear_over, warn_of_jumps_in_x
from .._model.fit import Fit, InfluenceFunction, linear_influence
from .._model.model import Model
from .._runtime.seeds import generator
from .._runtime.tensors import (
    identity,
    inverse_root,
    matvec,
    pseudo_inverse,
)
from ..kernels import Kernel
from ._objectives import RANK_TOLERANCE, HyvarinenLoss, SteinLoss

# With more parameters than these, the solves cost several times the rest of a test.
_CHEAP_SCORE_MATCHING = 100
_CHEAP_KSD = 10


class LinearFit(Fit):
    """The loss is quadratic in θ, so one Newton step from anywhere reaches its minimum."""

    failure = "their solution was not a valid member of the family"

    @cached_property
    def jacobian(self) -> Jacobian:
        """It is the same at every θ."""
        return Jacobian(self.model, self.model.initial)

    def scores_at(self, thetas: Tensor, rows: slice) -> Tensor:
        return self.jacobian.times(thetas - self.theta, rows).add_(self.scores[rows])


def fit_if_linear(model: Model, solve: Callable[[Model], LinearFit]) -> LinearFit | None:
    """None unless the score is linear far either side of both the start and the solution."""
    start = model.initial
    if not _is_linear_around(model, start, start.abs() + 1):
        return None
    fit = solve(model)
    return fit if _is_linear_around(model, fit.theta, fit.theta.abs() + start.abs()) else None


def _is_linear_around(model: Model, theta: Tensor, reach: Tensor) -> bool:
    """The moves take each parameter through 0, where `abs` or `clamp` would bend the score."""
    noise = torch.randn(len(theta), generator=generator(0), dtype=theta.dtype, device="cpu")
    move = reach * (2 * noise.sign() + noise).to(theta.device)
    return is_linear_over(model, theta, torch.stack([move, -move]))


class LinearScoreMatching(LinearFit):
    """θ* = θ̂ − (Σᵢ wᵢJᵢᵀJᵢ)⁺·Σᵢ wᵢ∇ℓᵢ(θ̂), on standardised columns."""

    def __init__(self, model: Model, theta: Tensor | None = None) -> None:
        self.loss = HyvarinenLoss(model)
        self.has_dear_refits = len(model.initial) > _CHEAP_SCORE_MATCHING
        super().__init__(model, theta)

    def influence(self) -> InfluenceFunction:
        return linear_influence(self._whitened_gradients @ -self._root.T, self.model)

    def bytes_per_refit(self) -> int:
        return 32 * len(self.theta) ** 2

    def _estimate(self) -> Tensor:
        model = self.model
        # θ̂ may give a statistic with a kink no weight, so look where all have the same.
        sizes = self._root.new_zeros(len(model.initial))
        for _, block in self.jacobian.row_blocks():
            sizes += block.square().sum((1, 2))
        warn_of_jumps_in_x(model, torch.where(sizes > 0, sizes.rsqrt(), 0.0)[None])
        slope = self.loss.value_and_gradient(model.initial[None], model.row_weights())[1][0]
        return model.initial - self._root @ (slope @ self._root)

    def _solve(self, weights: Tensor) -> Tensor:
        """In the basis where the data's curvature is I, so that a Cholesky factor will do."""
        model = self.model
        size = self._root.shape[1]
        left, right = torch.triu_indices(size, size, device=weights.device)
        upper = self.theta.new_zeros(len(weights), len(left))
        for rows in model.workspace.slices_per_pass(model.n, 8 * size * (2 * size + 3 * model.dim)):
            slopes = self._standardized(rows).permute(1, 2, 0) @ self._root
            products = (slopes.mT @ slopes).flatten(1)[:, left * size + right]
            upper.addmm_(weights[:, rows].double(), products, alpha=1 / model.n)
        # A resample may say nothing of some direction. Then it has no slope there either.
        matrix = (1e-12 * identity(size, upper)).repeat(len(weights), 1, 1)
        matrix[:, right, left] += upper
        factor, info = torch.linalg.cholesky_ex(matrix)
        slope = model.workspace.product(weights, self._whitened_gradients) / model.n
        steps = torch.cholesky_solve(slope[..., None], factor)[..., 0]
        return torch.where(info[:, None] == 0, self.theta - steps @ self._root.T, torch.nan)

    def _solve_samples(self, points: Tensor) -> Tensor:
        loss = HyvarinenLoss(self.model.with_points(points))
        thetas, weights = self.theta.expand(len(points), -1), self.model.row_weights(len(points))
        matrix, _ = loss.curvature(thetas, weights, exact=False)
        slope = loss.value_and_gradient(thetas, weights)[1]
        return thetas - matvec(pseudo_inverse(matrix, RANK_TOLERANCE), slope)

    def _standardized(self, rows: slice) -> Tensor:
        return self.jacobian.block(slice(0, self.jacobian.size), rows) * self.loss.spread

    @cached_property
    def _root(self) -> Tensor:
        """R, with RRᵀ the inverse of the data's own curvature."""
        model = self.model
        size = self.jacobian.size
        matrix = model.initial.new_zeros(size, size)
        for rows in model.workspace.slices_per_pass(model.n, 16 * size * model.dim):
            slopes = self._standardized(rows)
            weighted = slopes * model.row_weights()[0, rows, None]
            matrix.addmm_(weighted.flatten(1), slopes.flatten(1).T, alpha=1 / model.n)
        if model.traits.fitted_by_default and not matrix.any():
            raise ValueError(
                "No parameter changes the score at these rows: the sufficient statistics are flat "
                "there. Centre and scale the data to where the statistics vary."
            )
        return inverse_root(matrix, RANK_TOLERANCE)

    @cached_property
    def _whitened_gradients(self) -> Tensor:
        """Rᵀ∇ℓᵢ(θ̂), of shape (n, p)."""
        parts = self.loss.slices_for_jacobians(1, 0)
        gradients = (self.loss.row_gradients(self.theta[None], rows)[0] for rows in parts)
        return torch.cat([part @ self._root for part in gradients])


class LinearKSD(LinearFit):
    """Each refit has a curvature of its own, which takes p fields through the kernel."""

    def __init__(
        self, model: Model, kernel: Kernel, ridge: float, theta: Tensor | None = None
    ) -> None:
        self.loss = SteinLoss(model, kernel, ridge)
        self.has_dear_refits = len(model.initial) > _CHEAP_KSD
        self._first_scores = model.scores(model.initial[None])[0]
        super().__init__(model, theta)

    def influence(self) -> InfluenceFunction:
        return linear_influence(self.loss.influences(self.jacobian, self.scores), self.model)

    def _solve(self, weights: Tensor) -> Tensor:
        return self.loss.minimum(self.jacobian, self._first_scores, weights)

    def _at(self, model: Model, theta: Tensor) -> Fit:
        return LinearKSD(model, self.loss.form.kernel, self.loss.ridge, theta)
