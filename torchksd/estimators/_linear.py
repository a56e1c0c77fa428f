"""Closed forms: the Gaussian's moments, and a score that is linear in a parameter η, s = Jη + b.

Score matching and the V-statistic of KSD² are then quadratic in η, so a fit is one linear solve
(Hyvärinen, 2007; Barp et al., NeurIPS 2019).
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._ksd.form import SteinForm
from .._ksd.terms import pair_with
from .._model.derivatives import Jacobian, warn_of_jumps_in_x
from .._model.model import Fit, InfluenceFunction, Model, Refits, linear_influence
from .._runtime.blocks import RowBlocks
from .._runtime.modules import State, gradient, tracked
from .._runtime.tensors import cholesky, identity, invert_positive, matvec, outer, pseudo_inverse
from ..kernels import Kernel
from ._objectives import HyvarinenLoss


class GaussianMoments(Fit):
    """The weighted means of xᵢ and of (xᵢ − μ)(xᵢ − μ)ᵀ, for whichever of the two is free.

    They maximise the likelihood, and also solve score matching.
    """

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


class _Natural:
    """An `ExponentialFamily`, where η is θ."""

    def __init__(self, model: Model) -> None:
        origin = torch.zeros_like(model.initial)
        self.offset = model.scores(origin[None])[0]
        self.slopes = Jacobian(model, origin).block(slice(0, len(origin)), slice(0, model.n))
        if not self.slopes.any():
            raise ValueError(
                "No parameter changes the score at these rows: the sufficient statistics are flat "
                "there. Centre and scale the data to where the statistics vary."
            )

    def theta(self, natural: Tensor) -> Tensor:
        return natural


class _GaussianNatural:
    """For standardised data z the score is ν − Λz, and η holds the free parts of ν and Λ."""

    def __init__(self, model: Model) -> None:
        self.model = model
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

    def theta(self, natural: Tensor) -> Tensor:
        dim = len(self.spread)
        covariance = self.known
        if covariance is None:
            entries = natural[:, dim * self.fits_mean :]
            covariance = invert_positive(torch.einsum("bq,qij->bij", entries, self.basis))
        values = {"covariance": covariance * outer(self.spread)}
        if self.fits_mean:
            values["mean"] = self.center + self.spread * matvec(covariance, natural[:, :dim])
        return gaussian_theta(self.model, values)


class _LinearFit(Fit):
    """The loss is ½ηᵀAη + cᵀη, so η = −A⁺c."""

    failure = "their solution was not a valid member of the family"

    @cached_property
    def linear(self) -> _Natural | _GaussianNatural:
        return (_GaussianNatural if self.model.traits.is_set_by_moments else _Natural)(self.model)

    def _solve(self, weights: Tensor) -> Tensor:
        return self.linear.theta(self._minimize(weights)[1])

    def influence(self) -> InfluenceFunction:
        inverse, natural = self._minimize(self.model.row_weights())
        variable = tracked(natural)
        theta = self.linear.theta(variable)[0]
        chain = torch.cat([gradient(entry, variable) for entry in theta])
        values = -self._row_gradients(natural[0]) @ inverse[0] @ chain.T
        return linear_influence(values, self.model)

    def _minimize(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A⁺, and the η that minimises the loss."""
        matrix, vector = self._normal_equations(weights)
        inverse = pseudo_inverse(matrix, rtol=1e-14)
        return inverse, -matvec(inverse, vector)

    def _normal_equations(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """(A, c) for each row of weights."""
        raise NotImplementedError

    def _row_gradients(self, natural: Tensor) -> Tensor:
        """n times the derivative of Aη + c in each row's weight: (n, q)."""
        raise NotImplementedError


class LinearScoreMatching(_LinearFit):
    """A = meanᵢ wᵢJᵢᵀJᵢ and c = meanᵢ wᵢ(Jᵢᵀbᵢ + div Jᵢ), on standardised columns."""

    def _estimate(self) -> Tensor:
        # θ̂ may give a statistic with a kink no weight, so look where all have the same.
        sizes = self.linear.slopes.flatten(1).norm(dim=1)
        warn_of_jumps_in_x(self.model, torch.where(sizes > 0, 1 / sizes, 0.0)[None])
        return super()._estimate()

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor]:
        """Each row's standardised J, of shape (n, q, d), and its part of c."""
        loss = HyvarinenLoss(self.model)
        origin = torch.zeros_like(self.model.initial)
        slopes = (self.linear.slopes * loss.spread).transpose(0, 1)
        return slopes, loss.row_gradients(origin)

    def _normal_equations(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        slopes, constants = self._rows
        n, size, _ = slopes.shape
        matrix = slopes.new_zeros(len(weights), size * size)
        vector = slopes.new_zeros(len(weights), size)
        for rows in self.model.workspace.slices_in_cache(n, 8 * (len(weights) + size * size)):
            part = weights[:, rows].double() / n
            matrix += part @ (slopes[rows] @ slopes[rows].mT).flatten(1)
            vector += part @ constants[rows]
        return matrix.unflatten(1, (size, size)), vector

    def _row_gradients(self, natural: Tensor) -> Tensor:
        slopes, constants = self._rows
        return matvec(slopes, natural @ slopes) + constants


class LinearKSD(_LinearFit):
    """A = meanᵢⱼ wᵢwⱼkᵢⱼJᵢᵀJⱼ + ridge·I and c = meanᵢⱼ wᵢwⱼJᵢᵀ(kᵢⱼbⱼ + ∇₂kᵢⱼ)."""

    def __init__(
        self, model: Model, kernel: Kernel, ridge: float, theta: Tensor | None = None
    ) -> None:
        self.kernel = kernel
        self.ridge = ridge
        self.field_bytes = 48 * model.n * (model.dim + 2)
        self.form = SteinForm(kernel, model.points, model.context, model.workspace, unbiased=False)
        super().__init__(model, theta)

    def _at(self, model: Model, theta: Tensor) -> Fit:
        return LinearKSD(model, self.kernel, self.ridge, theta)

    def _normal_equations(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        slopes = self.linear.slopes
        offset = self.linear.offset
        n = self.model.n
        size = len(slopes)
        workspace = self.model.workspace
        matrix = slopes.new_empty(len(weights), size, size)
        vector = slopes.new_empty(len(weights), size)
        flat = slopes.flatten(1).T
        for batch in workspace.slices_per_pass(len(weights), size * self.field_bytes):
            w = weights[batch].double()[..., None]
            vector[batch] = (w * self.form.apply(w * offset, w[..., 0])[0]).flatten(1) @ flat
            for part in workspace.slices_per_pass(size, len(w) * self.field_bytes):
                fields = w[:, None] * slopes[part]
                smoothed = self.form.apply(fields.flatten(0, 1), 0.0)[0].reshape(fields.shape)
                matrix[batch, part] = (w[:, None] * smoothed).flatten(2) @ flat
        return matrix / n**2 + self.ridge * identity(size, matrix), vector / n**2

    def _row_gradients(self, natural: Tensor) -> Tensor:
        slopes = self.linear.slopes
        scores = (self.linear.offset + torch.einsum("q,qnd->nd", natural, slopes))[None]
        weights = self.model.row_weights()
        values, _ = self.form.apply(weights.T * scores, weights)
        parts = [
            pair_with(scores, 1.0, self.form.apply(weights.T * slopes[part], 0.0))
            for part in self.model.workspace.slices_per_pass(len(slopes), self.field_bytes)
        ]
        return (torch.cat(parts) + (slopes * values).sum(-1)).T / self.model.n
