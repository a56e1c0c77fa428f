"""The losses that numerical fits minimise, for a batch of θ with a row of weights each."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._ksd.form import SteinForm
from .._ksd.terms import pair_with
from .._model.derivatives import Jacobian, bytes_per_jacobian, row_jacobians
from .._model.model import Model
from .._runtime.modules import gradient, gradients_of_columns, tracked
from .._runtime.seeds import derive, generator
from .._runtime.tensors import ceil_div, identity, matvec, median, pseudo_inverse
from ..kernels import Kernel
from ..kernels._base import freeze_kernel

RANK_TOLERANCE = 1e-14  # a linear fit ignores directions with less of the largest curvature
_FEW_PARAMETERS = 8  # up to here, a Hessian costs little more than the rows' gradients
_SPIKE = 20.0  # log density above the median row's, per dimension
_FLAT = 0.01  # of the least Fisher information that a true model can have
_PIT = 1e3  # how many times lower one row's Hyvärinen loss may be than that of the next few


class Bend(NamedTuple):
    """What some rows add to a loss's curvature, at each of b values of θ."""

    rows: slice
    matrix: Tensor  # (b, p, p)
    row_gradients: Tensor  # (b, rows, p): n times the gradient's derivative in each row's weight

    def influences(self) -> Tensor:
        """The (n, p) influence values of a linear fit, from all the rows' bend at one θ."""
        return self.row_gradients[0] @ -pseudo_inverse(self.matrix[0], RANK_TOLERANCE)


class Objective(ABC):
    """A loss is a sum of pieces, each over a slice of rows and differentiated by itself."""

    order = 1  # how many derivatives of the model the loss's gradient takes
    copies = 1  # how many passes through the model the loss holds for a row
    takes_samples = False  # whether the model's points may hold a sample for each θ

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        """(b, p) and (b, rows) to (b,)."""

    def sound(self, theta: Tensor) -> Tensor:
        """Which fits are not degenerate."""
        return theta.isfinite().all(1)

    def flat(self, theta: Tensor) -> Tensor:
        """Which densities are flat along a column, where a loss of the score has a plateau.

        A true model has var(x)·E s² ≥ 1 in each column (Cramér–Rao), unless that is an angle.
        """
        model = self.model
        if self.order == 1 or model.window is not None:
            return torch.zeros_like(theta[:, 0], dtype=torch.bool)
        information = model.scores(theta).square().mean(1) * model.points.var(0)
        return information.amin(1) < _FLAT

    def select(self, members: Tensor) -> "Objective":
        """The loss for some of the batch, where each has a sample of its own."""
        if self.model.points.ndim == 2:
            return self
        return type(self)(self.model.with_points(self.model.points[members]))

    def rough(self) -> "Objective | None":
        """A cheaper stand-in with nearly the same minima, to search among several starts."""
        return None

    def slices(self, size: int, order: int) -> list[slice]:
        """The rows of each piece, for `size` values of θ and derivatives of this order."""
        return [slice(0, self.model.n)]

    def pieces(
        self, theta: Tensor, weights: Tensor, order: int
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each piece's rows, weights and loss. For a Hessian, the weights take a gradient."""
        for rows in self.slices(len(theta), order):
            part = weights[:, rows].double()
            part = tracked(part) if order > self.order else part
            yield rows, part, self.piece(theta, part, rows)

    def value(self, theta: Tensor, weights: Tensor) -> Tensor:
        pieces = [loss.detach() for _, _, loss in self.pieces(theta, weights, self.order)]
        return torch.stack(pieces).sum(0)

    def cautious_value(self, theta: Tensor) -> Tensor:
        """The loss on the data, raised if it may be low by chance. Starts are chosen by it."""
        return self.value(theta, self.model.row_weights(len(theta)))

    def value_and_gradient(self, theta: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        theta = tracked(theta)
        value = theta.new_zeros(len(theta))
        slope = torch.zeros_like(theta)
        for _, _, loss in self.pieces(theta, weights, self.order):
            value += loss.detach()
            slope += gradient(loss, theta)
        return value, slope

    def curvature(self, theta: Tensor, weights: Tensor, *, exact: bool) -> tuple[Tensor, Tensor]:
        """The (b, p, p) curvature, and the second moments of the rows' gradients."""
        matrix = theta.new_zeros(*theta.shape, theta.shape[1])
        moment = torch.zeros_like(matrix)
        for rows, part, by_row in (self._hessian if exact else self._gauss_newton)(theta, weights):
            matrix += part
            moment += (by_row * weights[:, rows, None].abs()).mT @ by_row / self.model.n
        return matrix, moment

    def linearized(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """At one θ and the data's own weights: the curvature, and the (n, p) rows' gradients."""
        matrix = theta.new_zeros(len(theta), len(theta))
        gradients = theta.new_empty(self.model.n, len(theta))
        for rows, part, by_row in self._gauss_newton(theta[None], self.model.row_weights()):
            matrix += part[0]
            gradients[rows] = by_row[0]
        return matrix, gradients

    def _gauss_newton(self, theta: Tensor, weights: Tensor) -> Iterator[Bend]:
        """The Hessian, less any terms that vanish if the model is right and take long to find."""
        return self._hessian(theta, weights)

    def _hessian(self, theta: Tensor, weights: Tensor) -> Iterator[Bend]:
        """By a second backward pass, for as many parameters at once as the budget allows."""
        model, size = self.model, theta.shape[1]
        theta = tracked(theta)
        for rows, part, loss in self.pieces(theta, weights, self.order + 1):
            block = theta.new_zeros(size, *theta.shape)
            by_row = theta.new_zeros(size, *part.shape)
            slope = gradient(loss, theta, create_graph=True)
            bytes_each = part.numel() * self.copies * model.bytes_per_row * 2**self.order
            for some in model.workspace.slices_in_cache(size * slope.requires_grad, bytes_each):
                block[some], by_row[some] = gradients_of_columns(slope, some, (theta, part))
            yield Bend(rows, block.transpose(0, 1), by_row.permute(1, 2, 0) * model.n)


class _RowLoss(Objective):
    """A weighted mean over the rows."""

    takes_samples = True

    @abstractmethod
    def row_losses(self, theta: Tensor, rows: slice) -> Tensor:
        """(b, rows), with θ shared or one for each row."""

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        return (weights * self.row_losses(theta, rows)).sum(1) / self.model.n

    def row_gradients(self, theta: Tensor, rows: slice) -> Tensor:
        """(b, rows, p)."""
        found = row_jacobians(self.model, lambda *at: [self.row_losses(*at)], theta, rows, 1)
        return found[:, :, 0]

    def slices_for_jacobians(self, size: int, k: int) -> list[slice]:
        """For `size` values of θ, with k derivatives of each row beside its gradient."""
        model = self.model
        copies = self.copies * 2**self.order
        row_bytes = bytes_per_jacobian(model, len(model.initial), 1, copies)
        row_bytes += 24 * k * len(model.initial)
        return model.workspace.slices_per_pass(model.n, size * row_bytes)

    def slices(self, size: int, order: int) -> list[slice]:
        by_row = 8 * len(self.model.initial) if order > self.order else 0
        row_bytes = self.copies * self.model.bytes_per_row * 2**order + by_row
        return self.model.workspace.slices_per_pass(self.model.n, size * row_bytes)


class LogLoss(_RowLoss):
    """−meanᵢ wᵢ·log p_θ(xᵢ)."""

    def row_losses(self, theta: Tensor, rows: slice) -> Tensor:
        return -self.model.log_density(theta, rows)

    def rough(self) -> Objective | None:
        is_dear = len(self.model.initial) > _FEW_PARAMETERS and not self.model.domain.moving
        return _FisherLogLoss(self.model) if is_dear else None

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        log_density = self.model.log_density(theta, rows, at=self.model.inside_for(weights, rows))
        return -(weights * log_density).sum(1) / self.model.n

    def sound(self, theta: Tensor) -> Tensor:
        """A likelihood can grow without bound on one row, as a mixture's does."""
        slices = self.slices(len(theta), 1)
        parts = [self.model.log_density(theta, rows).detach() for rows in slices]
        if self.model.domain.moving:  # a row that a resample left out may lie beyond its end
            parts = [part.nan_to_num(-torch.inf) for part in parts]
        peak = torch.stack([part.amax(1) for part in parts]).amax(0)
        typical = torch.stack([median(part, 1) for part in parts]).mean(0)
        return peak - typical < _SPIKE * self.model.dim


class _FisherLogLoss(LogLoss):
    """Its curvature is the mean outer product of the rows' gradients (Berndt et al., 1974)."""

    def _gauss_newton(self, theta: Tensor, weights: Tensor) -> Iterator[Bend]:
        for rows in self.slices_for_jacobians(len(theta), 1):
            by_row = self.row_gradients(theta, rows)
            yield Bend(rows, (by_row * weights[:, rows, None]).mT @ by_row / self.model.n, by_row)


class HyvarinenLoss(_RowLoss):
    """meanᵢ wᵢ·Σ_c σ_c²(½s_c² + ∂_c s_c), with σ each column's sd (Hyvärinen, JMLR 2005).

    Its Gauss–Newton curvature is meanᵢ wᵢ·JᵢᵀJᵢ, on standardised columns.
    """

    order = 3

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.spread = model.points.std(-2, keepdim=True)
        self.copies = ceil_div(model.dim, 2)

    def row_losses(self, theta: Tensor, rows: slice) -> Tensor:
        return self._losses_and_slices(theta, rows)[0]

    def rough(self) -> Objective | None:
        return _SlicedLoss(self.model)

    def sound(self, theta: Tensor) -> Tensor:
        """The loss can fall without bound where a column's density has a spike at one row."""
        count = min(self.model.n, 2 * self.model.dim + 2)
        lowest = self._at_every_row(theta).topk(count, largest=False).values
        return lowest[:, 0] > _PIT * lowest[:, -1].clamp_max(-1)

    def cautious_value(self, theta: Tensor) -> Tensor:
        """Three standard errors up, since a narrow density's loss is the luck of a few rows."""
        losses = self._at_every_row(theta) * self.model.row_weights()
        return losses.mean(1) + 3 * losses.std(1) / self.model.n**0.5

    def _at_every_row(self, theta: Tensor) -> Tensor:
        slices = self.slices(len(theta), 2)
        return torch.cat([self.row_losses(theta, rows).detach() for rows in slices], 1)

    def _directions(self, rows: slice) -> Tensor:
        return identity(self.model.dim, self.spread)

    def _losses_and_slices(self, theta: Tensor, rows: slice) -> list[Tensor]:
        """Each row's ½|s|² + Σ vᵀ(∇s)v over the directions v, and then each v·s."""
        points = self.model.points[..., rows, :]
        points = tracked(points.expand(len(theta), *points.shape[-2:]))
        scores = self.model.score(theta, rows, create_graph=True, at=points)
        standardized = scores * self.spread
        losses = standardized.square().sum(-1) / 2
        slices = []
        for direction in self._directions(rows):
            slices.append((standardized * direction).sum(-1))
            along = (direction * self.spread).expand_as(scores)
            losses = losses + (gradient(scores, points, along, create_graph=True) * along).sum(-1)
        return [losses, *slices]

    def _gauss_newton(self, theta: Tensor, weights: Tensor) -> Iterator[Bend]:
        k = len(self._directions(slice(0, 0)))
        for rows in self.slices_for_jacobians(len(theta), k):
            found = row_jacobians(self.model, self._losses_and_slices, theta, rows, 1 + k)
            slopes = found[:, :, 1:].flatten(1, 2)
            shares = weights[:, rows].repeat_interleave(k, 1) / self.model.n
            yield Bend(rows, (slopes * shares[..., None]).mT @ slopes, found[:, :, 0])


class _SlicedLoss(HyvarinenLoss):
    """One direction of random signs for each row stands in for the d axes (Song et al., 2019)."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.copies = 1
        bits = torch.randint(2, (1, model.n, model.dim), generator=generator(0), device="cpu")
        self.signs = (2 * bits - 1).to(model.points)

    def _directions(self, rows: slice) -> Tensor:
        return self.signs[:, rows]


class SteinLoss(Objective):
    """meanᵢⱼ wᵢwⱼ·h_θ(xᵢ, xⱼ) + ridge·|θ|²: the V-statistic of the paper's equation (2).

    Its Gauss–Newton curvature is 2·meanᵢⱼ wᵢwⱼ·kᵢⱼJᵢᵀJⱼ + 2·ridge·I.
    """

    order = 2

    def __init__(self, model: Model, kernel: Kernel, ridge: float) -> None:
        super().__init__(model)
        self.ridge = ridge
        self.field_bytes = 48 * model.n * (model.dim + 2)
        self.form = SteinForm(kernel, model.points, model.context, model.workspace, unbiased=False)

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        y = weights[..., None] * self.model.score(theta, rows, create_graph=True)
        value = self.form.evaluate(y, weights) / self.model.n
        return value + self.ridge * theta.square().sum(1)

    def rough(self) -> Objective:
        """Itself, since a value costs little beside a curvature."""
        return self

    def minimum(self, jacobian: Jacobian, theta: Tensor, scores: Tensor, weights: Tensor) -> Tensor:
        """For each of the (b, n) weights, if the score is linear, and is `scores` at θ."""
        found = []
        bytes_each = jacobian.size * self.field_bytes
        for batch in self.model.workspace.slices_per_pass(len(weights), bytes_each):
            _, matrix, by_row = self.bend(jacobian, scores, weights[batch])
            # Each pair of rows counts in the gradients of both.
            slope = matvec(by_row.mT, weights[batch].double()) / (2 * self.model.n)
            slope += 2 * self.ridge * theta
            found.append(theta - matvec(pseudo_inverse(matrix, RANK_TOLERANCE), slope))
        return torch.cat(found)

    def bend(self, jacobian: Jacobian, scores: Tensor, weights: Tensor) -> Bend:
        """For one J and its (n, d) scores, under each of the (b, n) weights."""
        n, size = self.model.n, jacobian.size
        w = weights.double()[..., None]
        smoothed = self.form.apply(w * scores, w[..., 0]).values
        matrix = scores.new_empty(len(w), size, size)
        by_row = scores.new_empty(len(w), size, n)
        for part in self.model.workspace.slices_per_pass(size, len(w) * self.field_bytes):
            slopes = jacobian.block(part, slice(0, n))
            image = self.form.apply((w[:, None] * slopes).flatten(0, 1), 0.0)
            weighted = w[:, None] * image.values.unflatten(0, (len(w), -1))
            matrix[:, part] = jacobian.contract(weighted.flatten(0, 1)).view(len(w), -1, size)
            by_row[:, part] = pair_with(scores, 1.0, image).view(len(w), -1, n)
            by_row[:, part] += torch.einsum("qnd,bnd->bqn", slopes, smoothed)
        matrix = 2 * matrix / n**2 + 2 * self.ridge * identity(size, matrix)
        return Bend(slice(0, n), matrix, 2 * by_row.mT / n)

    def _gauss_newton(self, theta: Tensor, weights: Tensor) -> Iterator[Bend]:
        bends = [
            self.bend(Jacobian(self.model, one, lasting=False), scores, w[None])
            for one, scores, w in zip(theta, self.model.scores(theta), weights, strict=True)
        ]
        rows, matrices, gradients = zip(*bends, strict=True)
        yield Bend(rows[0], torch.cat(matrices), torch.cat(gradients))


class MMDLoss(Objective):
    """mean_{i≠j} k(yᵢ, yⱼ) − 2·meanᵢⱼ wᵢ·k(xᵢ, yⱼ), for draws y: MMD² less a constant."""

    def __init__(self, model: Model, kernel: Kernel, seed: int) -> None:
        super().__init__(model)
        self.copies = ceil_div(64 * model.n, model.bytes_per_row)  # a row meets every draw
        self.seed = derive(seed, "noise")
        self.kernel = freeze_kernel(kernel, model.points)
        if not self._draw(tracked(model.initial)).requires_grad:
            raise ValueError(
                "MinimumMMD needs draws that are differentiable in θ (an rsample), which this "
                "family does not have. Use another estimator."
            )

    def slices(self, size: int, order: int) -> list[slice]:
        n = self.model.n
        return self.model.workspace.slices_per_pass(n, size * n * 64 * 2**order)

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        n, x = self.model.n, self.model.points
        y = torch.stack([self._draw(one) for one in theta])
        within = self.kernel(y[:, rows], y)
        within = within.sum((1, 2)) - within[:, :, rows].diagonal(dim1=1, dim2=2).sum(1)
        between = (weights * self.kernel(x[rows].expand(len(y), -1, -1), y).sum(2)).sum(1)
        return within / (n * (n - 1)) - 2 * between / n**2

    def _draw(self, theta: Tensor) -> Tensor:
        draws = self.model.draw(theta, 1, self.seed, differentiable=True)[0]
        return self.model.to_points(draws)
