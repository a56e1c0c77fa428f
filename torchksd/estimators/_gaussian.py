"""The Gaussian's weighted moments."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base import State, cholesky, outer
from .._model import Model
from ..stein import RowBlocks
from ._fit import Fit, Influence, Refits


class GaussianMoments(Fit):
    failure = "their covariance was singular"
    can_refit_blocks = True

    def __init__(self, model: Model, theta: Tensor | None = None) -> None:
        self.fits_mean = "mean" in model.layout.shapes
        # Moments are taken about a point near the data, so a large offset loses no digits.
        mean = (model.row_weights().T * model.points).mean(0)
        self.center = mean if self.fits_mean else model.convention.state["mean"]
        super().__init__(model, theta)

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
        return self._from_moments(gaps.mean(1), gaps.mT @ gaps / self.model.n)

    def influence(self) -> Influence:
        covariance = self._moments(self.unit_weights(1))[2]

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
        return self._from_moments(first / mass[:, None], second / mass[:, None, None])

    def _from_moments(self, first: Tensor, second: Tensor) -> Tensor:
        covariance = second - outer(first) if self.fits_mean else second
        return gaussian_theta(self.model, {"mean": self.center + first, "covariance": covariance})


def gaussian_theta(model: Model, values: State) -> Tensor:
    """The free ones of a batch of means and covariances; NaN where a covariance is singular."""
    theta = model.layout.flatten(values)
    if "covariance" not in model.layout.shapes:
        return theta
    return torch.where(cholesky(values["covariance"])[:, :1, 0].isnan(), torch.nan, theta)
