"""Fits of a score that is linear in θ, as an exponential family's is in its natural parameter.

Score matching and the V-statistic of KSD² are then quadratic in θ, so a fit is one linear solve
(Hyvärinen, 2007; Barp et al., NeurIPS 2019).
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._model.derivatives import Jacobian, is_linear_over, warn_of_jumps_in_x
from .._model.fit import MOST_PARAMETERS, Fit, InfluenceFunction, linear_influence
from .._model.model import Model
from .._runtime.seeds import generator
from .._runtime.tensors import identity, invert_positive, matvec, pseudo_inverse, scaled_eigen
from ..kernels import Kernel
from ._objectives import RANK_TOLERANCE, Bend, HyvarinenLoss, SteinLoss

_MOST_STEPS = 5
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

    @property
    def rank(self) -> int:
        """In how many directions θ changes the score."""
        return self._basis.shape[1]

    def loses_directions(self) -> bool:
        """Whether rounding hid from the solve some direction in which θ does change the score."""
        return False

    @abstractmethod
    def _step(self, theta: Tensor) -> Tensor:
        """The minimum under the data's own weights, by a Newton step from θ."""

    def _estimate(self) -> Tensor:
        """A step from far away loses digits, which further steps restore."""
        theta = self.model.initial
        for _ in range(_MOST_STEPS):
            thetas = torch.stack([theta, self._step(theta)])
            before, after = self.model.scores(thetas)
            theta = thetas[1]
            if not (after - before).norm() > 1e-6 * after.norm():
                break
        return theta

    def _standardized(self, rows: slice) -> Tensor:
        """J on columns of unit variance, as (rows, d, p)."""
        block = self.jacobian.block(slice(0, self.jacobian.size), rows)
        return (block * self.model.points.std(0)).permute(1, 2, 0)

    @cached_property
    def _basis(self) -> Tensor:
        """R, of shape (p, rank), such that meanᵢ (JᵢR)ᵀ(JᵢR) = I.

        It comes from a QR factor, since JᵀJ would lose twice the digits. The powers of a column
        that is far from 0 would then look redundant.
        """
        model, size = self.model, self.jacobian.size
        factor = model.initial.new_zeros(0, size)
        for rows in model.workspace.slices_per_pass(model.n, 24 * size * model.dim):
            stacked = torch.cat([factor, self._standardized(rows).flatten(0, 1)])
            factor = torch.linalg.qr(stacked, mode="r").R
        norms = factor.norm(dim=0)
        scale = torch.where(norms > 0, 1 / norms, 0.0)  # which frees it of each parameter's units
        _, values, vectors = torch.linalg.svd(factor * scale, full_matrices=False)
        kept = values > (1e-12 if model.dtype == torch.float64 else 1e-5) * values[0]
        return scale[:, None] * vectors[kept].T / values[kept] * model.n**0.5


def fit_if_linear(model: Model, solve: Callable[[Model], LinearFit]) -> LinearFit | None:
    """None unless the score is linear far either side of both the start and the solution."""
    if model.traits.closed_form == "linear":  # the family says so itself
        fit = solve(model)
        if not fit.rank:
            raise ValueError(
                "No parameter changes the score at these rows: the sufficient statistics are flat "
                "there. Centre and scale the data to where the statistics vary."
            )
        return fit
    start = model.initial
    if len(start) > MOST_PARAMETERS or not _is_linear_around(model, start, start.abs() + 1):
        return None
    fit = solve(model)
    is_linear = _is_linear_around(model, fit.theta, fit.theta.abs() + start.abs())
    return fit if is_linear and not fit.loses_directions() else None


def _is_linear_around(model: Model, theta: Tensor, reach: Tensor) -> bool:
    """The moves take each parameter through 0, where `abs` or `clamp` would bend the score."""
    noise = torch.randn(len(theta), generator=generator(0), dtype=theta.dtype, device="cpu")
    move = reach * (2 * noise.sign() + noise).to(theta.device)
    return is_linear_over(model, theta, torch.stack([move, -move]))


class LinearScoreMatching(LinearFit):
    """θ* = θ̂ − (Σᵢ wᵢJᵢᵀJᵢ)⁺·Σᵢ wᵢ∇ℓᵢ(θ̂). The sums are taken in the orthonormal `_basis`."""

    def __post_init__(self) -> None:
        self.loss = HyvarinenLoss(self.model)
        self.has_dear_refits = len(self.model.initial) > _CHEAP_SCORE_MATCHING
        super().__post_init__()

    def influence(self) -> InfluenceFunction:
        values = self._row_gradients @ (-self._inverse_curvature @ self._basis.T)
        return linear_influence(values, self.model)

    def bytes_per_refit(self) -> int:
        return 32 * len(self.theta) ** 2

    def _estimate(self) -> Tensor:
        # θ̂ may give a statistic with a kink no weight, so look where all have the same.
        blocks = (block.square().sum((1, 2)) for _, block in self.jacobian.row_blocks())
        sizes = sum(blocks, torch.zeros_like(self.model.initial))
        warn_of_jumps_in_x(self.model, torch.where(sizes > 0, sizes.rsqrt(), 0.0)[None])
        return super()._estimate()

    def _step(self, theta: Tensor) -> Tensor:
        slope = self.loss.value_and_gradient(theta[None], self.model.row_weights())[1][0]
        return theta - self._basis @ (self._inverse_curvature @ (slope @ self._basis))

    def _solve(self, weights: Tensor) -> Tensor:
        """Each row's JᵢᵀJᵢ is formed once, and one product sums them for all the resamples."""
        model, rank = self.model, self.rank
        left, right = torch.triu_indices(rank, rank, device=weights.device)
        upper = self.theta.new_zeros(len(weights), len(left))
        row_bytes = 16 * (rank**2 + len(self.theta) * model.dim) + 8 * len(weights)
        for rows in model.workspace.slices_per_pass(model.n, row_bytes):
            slopes = self._standardized(rows) @ self._basis
            products = (slopes.mT @ slopes).flatten(1).index_select(1, left * rank + right)
            upper.addmm_(weights[:, rows].double(), products, alpha=1 / model.n)
        # A resample may say nothing of some direction. Then it has no slope there either.
        matrix = (1e-12 * identity(rank, upper)).repeat(len(weights), 1, 1)
        matrix[:, right, left] += upper
        factor, info = torch.linalg.cholesky_ex(matrix)  # it reads only the lower triangle
        slope = model.workspace.product(weights, self._row_gradients) / model.n
        steps = torch.cholesky_solve(slope[..., None], factor)[..., 0]
        return torch.where(info[:, None] == 0, self.theta - steps @ self._basis.T, torch.nan)

    def _solve_samples(self, points: Tensor) -> Tensor:
        loss = HyvarinenLoss(self.model.with_points(points))
        thetas, weights = self.theta.expand(len(points), -1), self.model.row_weights(len(points))
        matrix, _ = loss.curvature(thetas, weights, exact=False)
        slope = loss.value_and_gradient(thetas, weights)[1]
        return thetas - matvec(pseudo_inverse(matrix, RANK_TOLERANCE), slope)

    @cached_property
    def _inverse_curvature(self) -> Tensor:
        """Under the data's own weights, and in the basis; so it is I if there are none."""
        model, rank = self.model, self.rank
        matrix = identity(rank, self._basis)
        if model.sample.weights is None:
            return matrix
        for rows in model.workspace.slices_per_pass(model.n, 24 * self.jacobian.size * model.dim):
            slopes = self._standardized(rows) @ self._basis
            excess = slopes * (model.sample.weights[rows, None, None] - 1) / model.n
            matrix += excess.flatten(0, 1).T @ slopes.flatten(0, 1)
        return invert_positive(matrix)

    @cached_property
    def _row_gradients(self) -> Tensor:
        """Rᵀ∇ℓᵢ(θ̂), of shape (n, rank)."""
        parts = self.loss.slices_for_jacobians(1, 0)
        gradients = (self.loss.row_gradients(self.theta[None], rows)[0] for rows in parts)
        return torch.cat([part @ self._basis for part in gradients])


@dataclass(eq=False)
class LinearKSD(LinearFit):
    """Each refit has a curvature of its own, which takes p fields through the kernel."""

    kernel: Kernel
    ridge: float

    def __post_init__(self) -> None:
        self.loss = SteinLoss(self.model, self.kernel, self.ridge)
        self.has_dear_refits = len(self.model.initial) > _CHEAP_KSD
        super().__post_init__()

    def influence(self) -> InfluenceFunction:
        return linear_influence(self._bend.influences(), self.model)

    def loses_directions(self) -> bool:
        values, _ = scaled_eigen(self._bend.matrix[0])
        return int((values > RANK_TOLERANCE * values.amax()).sum()) < self.rank

    @cached_property
    def _bend(self) -> Bend:
        return self.loss.bend(self.jacobian, self.scores, self.model.row_weights())

    def _step(self, theta: Tensor) -> Tensor:
        scores = self.model.scores(theta[None])[0]
        return self.loss.minimum(self.jacobian, theta, scores, self.model.row_weights())[0]

    def _solve(self, weights: Tensor) -> Tensor:
        return self.loss.minimum(self.jacobian, self.theta, self.scores, weights)
