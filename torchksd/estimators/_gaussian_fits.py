"""The Gaussian's closed forms: its moments, and minimum KSD in its natural parameter η."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.derivatives import Jacobian
from .._model.fit import Fit, InfluenceFunction, Refits, linear_influence
from .._model.model import Model
from .._runtime.blocks import RowBlocks
from .._runtime.modules import State, gradient, tracked
from .._runtime.tensors import cholesky, identity, invert_positive, matvec, outer
from ..kernels import Kernel
from ._objectives import SteinLoss


class GaussianMoments(Fit):
    """The weighted means of xᵢ and of (xᵢ − μ)(xᵢ − μ)ᵀ, for whichever of the two is free.

    They maximise the likelihood, and also solve score matching.
    """

    failure = "their covariance was singular"
    can_refit_blocks = True

    def __post_init__(self) -> None:
        model = self.model
        self.fits_mean = "mean" in model.layout.shapes
        # Moments are taken about a point near the data, so a large offset loses no digits.
        mean = (model.row_weights().T * model.points).mean(0)
        self.center = mean if self.fits_mean else model.convention.state["mean"]
        super().__post_init__()

    def _solve(self, weights: Tensor) -> Tensor:
        return self._from_sums(*self._moments(weights))

    def refit_of_blocks(self, blocks: RowBlocks) -> Callable[[Tensor], Refits]:
        gaps = self.model.points - self.center
        by_block = blocks.sizes, blocks.totals(gaps), blocks.products(gaps, gaps)

        def refit(weights: Tensor) -> Refits:
            thetas = self._from_sums(*(torch.tensordot(weights, each, 1) for each in by_block))
            return Refits.from_nan(thetas, self.theta, self.failure)

        return refit

    def _solve_samples(self, points: Tensor) -> Tensor:
        if self.model.sample.weights is not None:
            return super()._solve_samples(points)
        gaps = points - self.center
        return self._from_sums(gaps.new_ones(1), gaps.mean(1), gaps.mT @ gaps / self.model.n)

    def influence(self) -> InfluenceFunction:
        covariance = self._moments(self.model.row_weights())[2]

        def change(multipliers: Tensor) -> Tensor:
            if self.model.sample.weights is not None:
                multipliers = multipliers * self.model.sample.weights
            mass, mean, second = self._moments(multipliers)
            second = second - mass[:, None, None] * covariance
            return self.model.layout.flatten({"mean": mean, "covariance": second})

        return change

    def bytes_per_refit(self) -> int:
        return 64 * self.model.dim**2

    def _moments(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """meanᵢ wᵢ times each of 1, x − center, and its outer product."""
        model = self.model
        dim = model.dim
        # The matrix is symmetric, so only its upper triangle is summed.
        left, right = torch.triu_indices(dim, dim, device=weights.device)
        totals = model.points.new_zeros(len(weights), 1 + dim + len(left))
        for rows in model.workspace.slices_in_cache(model.n, 8 * (len(weights) + 2 * dim**2)):
            gaps = (model.points[rows] - self.center).T.contiguous()
            products = gaps.index_select(0, left).mul_(gaps.index_select(0, right))
            powers = torch.cat([torch.ones_like(gaps[:1]), gaps, products])
            totals.addmm_(weights[:, rows].double(), powers.T)
        mass, first, upper = (totals / model.n).split([1, dim, len(left)], 1)
        second = upper.new_empty(len(weights), dim * dim)
        second.index_copy_(1, left * dim + right, upper)
        second.index_copy_(1, right * dim + left, upper)
        return mass[:, 0], first, second.unflatten(1, (dim, dim))

    def _from_sums(self, mass: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """θ from the weighted sums of 1, x − center, and its outer product."""
        first, second = first / mass[:, None], second / mass[:, None, None]
        covariance = second - outer(first) if self.fits_mean else second
        return gaussian_theta(self.model, {"mean": self.center + first, "covariance": covariance})


def gaussian_theta(model: Model, values: State) -> Tensor:
    """The free ones of a batch of means and covariances; NaN where a covariance is singular."""
    theta = model.layout.flatten(values)
    if "covariance" not in model.layout.shapes:
        return theta
    return torch.where(cholesky(values["covariance"])[:, :1, 0].isnan(), torch.nan, theta)


class _NaturalJacobian(Jacobian):
    """For standardised data z the score is ν − Λz, and η holds the free parts of ν and Λ."""

    def __init__(self, model: Model) -> None:
        x = model.points
        state = model.convention.state
        self.fits_mean = "mean" in model.layout.shapes
        self.center = x.mean(0) if self.fits_mean else state["mean"]
        self.spread = x.std(0)
        z = (x - self.center) / self.spread
        eye = identity(model.dim, x)
        first, second = torch.triu_indices(model.dim, model.dim, device=x.device)
        units = eye[first, :, None] * eye[second, None, :]
        self.basis = (units + units.mT).clamp_max(1.0)
        self.known = None
        slopes = [eye[:, None].expand(-1, model.n, -1)] if self.fits_mean else []
        if "covariance" in model.layout.shapes:
            slopes.append(-z @ self.basis)
            self.offset = torch.zeros_like(z)
        else:
            self.known = state["covariance"] / outer(self.spread)
            self.offset = -z @ invert_positive(self.known) / self.spread
        self.slopes = torch.cat(slopes) / self.spread
        super().__init__(model, x.new_zeros(len(self.slopes)), lasting=False)

    def block(self, parameters: slice, rows: slice) -> Tensor:
        return self.slopes[parameters, rows]

    def to_theta(self, natural: Tensor) -> Tensor:
        dim = len(self.spread)
        covariance = self.known
        if covariance is None:
            entries = natural[:, dim * self.fits_mean :]
            covariance = invert_positive(torch.einsum("bq,qij->bij", entries, self.basis))
        values = {"covariance": covariance * outer(self.spread)}
        if self.fits_mean:
            values["mean"] = self.center + self.spread * matvec(covariance, natural[:, :dim])
        return gaussian_theta(self.model, values)


@dataclass(eq=False)
class GaussianKSD(Fit):
    """The score is linear in η, so KSD² is quadratic in it, and a fit is one linear solve."""

    kernel: Kernel
    ridge: float

    failure = "their solution was not a valid member of the family"

    def __post_init__(self) -> None:
        self.loss = SteinLoss(self.model, self.kernel, self.ridge)
        self.natural = _NaturalJacobian(self.model)
        super().__post_init__()

    def influence(self) -> InfluenceFunction:
        natural = self.natural
        eta = tracked(self._minimum(self.model.row_weights()))
        chain = torch.cat([gradient(entry, eta) for entry in natural.to_theta(eta)[0]])
        bend = self.loss.bend(natural, self.scores, self.model.row_weights())
        return linear_influence(bend.influences() @ chain.T, self.model)

    def _solve(self, weights: Tensor) -> Tensor:
        return self.natural.to_theta(self._minimum(weights))

    def _minimum(self, weights: Tensor) -> Tensor:
        return self.loss.minimum(self.natural, self.natural.theta, self.natural.offset, weights)
