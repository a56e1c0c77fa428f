"""The losses that numerical fits minimise, for a batch of θ with a row of weights each."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from .._ksd.form import SteinForm
from .._model.derivatives import check_derivatives, warn_of_jumps_in_x
from .._model.model import Model
from .._runtime.modules import gradient, tracked
from .._runtime.seeds import derive
from .._runtime.tensors import ceil_div, median
from ..kernels import Kernel
from ..kernels._base import freeze_kernel

_SPIKE = 20.0  # log density above the median row's, per dimension


class Objective(ABC):
    """A loss is a sum of pieces, each over a slice of rows and differentiated by itself."""

    order = 1  # how many derivatives of the model the loss's gradient takes
    takes_samples = False  # whether the model's points may hold a sample for each θ

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        """(b, p) and (b, rows) to (b,)."""

    def check(self, theta: Tensor) -> None:
        """Raise or warn if the loss rests on derivatives of the score that are wrong."""
        if self.order > 1:
            check_derivatives(self.model, theta)

    def sound(self, theta: Tensor) -> Tensor:
        """Which fits are not degenerate."""
        return theta.isfinite().all(1)

    def select(self, members: Tensor) -> "Objective":
        """The loss for some of the batch, where each has a sample of its own."""
        return self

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

    def value_and_gradient(self, theta: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        theta = tracked(theta)
        value = theta.new_zeros(len(theta))
        slope = torch.zeros_like(theta)
        for _, _, loss in self.pieces(theta, weights, self.order):
            value += loss.detach()
            slope += gradient(loss, theta)
        return value, slope

    def curvature(self, theta: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The (b, p, p) Hessians, and the second moments of the rows' gradients."""
        hessian = theta.new_zeros(*theta.shape, theta.shape[1])
        moment = torch.zeros_like(hessian)
        for rows, block, by_row in self._second_order(theta, weights):
            hessian += block
            moment += (by_row * weights[:, None, rows].abs()) @ by_row.mT / self.model.n
        return hessian, moment

    def row_gradients(self, theta: Tensor) -> Tensor:
        """n times the derivative of the gradient in each row's weight, at one θ: (n, p)."""
        parts = self._second_order(theta[None], self.model.row_weights())
        return torch.cat([by_row[0].T for _, _, by_row in parts])

    def _second_order(
        self, theta: Tensor, weights: Tensor
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        theta = tracked(theta)
        for rows, part, loss in self.pieces(theta, weights, self.order + 1):
            block = theta.new_zeros(*theta.shape, theta.shape[1])
            by_row = theta.new_zeros(*theta.shape, part.shape[1])
            slope = gradient(loss, theta, create_graph=True)
            for index in range(theta.shape[1] if slope.requires_grad else 0):
                block[:, index], by_row[:, index] = torch.autograd.grad(
                    slope[:, index].sum(), (theta, part), retain_graph=True, materialize_grads=True
                )
            yield rows, block, by_row * self.model.n


class _RowLoss(Objective):
    """A weighted mean over the rows."""

    takes_samples = True

    def select(self, members: Tensor) -> Objective:
        if self.model.points.ndim == 2:
            return self
        return type(self)(self.model.with_points(self.model.points[members]))

    def slices(self, size: int, order: int) -> list[slice]:
        by_row = 8 * len(self.model.initial) if order > self.order else 0
        row_bytes = self.model.bytes_per_row * 2**order + by_row
        return self.model.workspace.slices_per_pass(self.model.n, size * row_bytes)


class LogLoss(_RowLoss):
    """−meanᵢ wᵢ·log p_θ(xᵢ)."""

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


class HyvarinenLoss(_RowLoss):
    """meanᵢ wᵢ·Σ_c σ_c²(½s_c² + ∂_c s_c), with σ each column's sd (Hyvärinen, JMLR 2005)."""

    order = 3

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.spread = model.points.std(-2, keepdim=True)

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        points = self.model.points[..., rows, :]
        points = tracked(points.expand(len(theta), *points.shape[-2:]))
        scores = self.model.score(theta, rows, create_graph=True, at=points)
        bends = [
            gradient(scores[..., axis], points, create_graph=True)[..., axis]
            for axis in range(self.model.dim)
        ]
        losses = ((scores.square() / 2 + torch.stack(bends, -1)) * self.spread.square()).sum(-1)
        return (weights * losses).sum(1) / self.model.n

    def slices(self, size: int, order: int) -> list[slice]:
        return super().slices(size * ceil_div(self.model.dim, 2), order)

    def check(self, theta: Tensor) -> None:
        super().check(theta)
        warn_of_jumps_in_x(self.model, torch.stack([self.model.initial, theta]))


class SteinLoss(Objective):
    """meanᵢⱼ wᵢwⱼ·h_θ(xᵢ, xⱼ) + ridge·|θ|²: the V-statistic of the paper's equation (2)."""

    order = 2

    def __init__(self, model: Model, kernel: Kernel, ridge: float) -> None:
        super().__init__(model)
        self.ridge = ridge
        self.form = SteinForm(kernel, model.points, model.context, model.workspace, unbiased=False)

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        y = weights[..., None] * self.model.score(theta, rows, create_graph=True)
        value = self.form.evaluate(y, weights) / self.model.n
        return value + self.ridge * theta.square().sum(1)


class MMDLoss(Objective):
    """mean_{i≠j} k(yᵢ, yⱼ) − 2·meanᵢⱼ wᵢ·k(xᵢ, yⱼ), for draws y: MMD² less a constant."""

    def __init__(self, model: Model, kernel: Kernel, seed: int) -> None:
        super().__init__(model)
        self.seed = derive(seed, "noise")
        self.x = model.points
        self.kernel = freeze_kernel(kernel, self.x)
        if not self._draw(tracked(model.initial)).requires_grad:
            raise ValueError(
                "MinimumMMD needs draws that are differentiable in θ (an rsample), which this "
                "family does not have. Use another estimator."
            )

    def slices(self, size: int, order: int) -> list[slice]:
        n = self.model.n
        return self.model.workspace.slices_per_pass(n, size * n * 64 * 2**order)

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        n = self.model.n
        y = torch.stack([self._draw(one) for one in theta])
        within = self.kernel(y[:, rows], y)
        within = within.sum((1, 2)) - within[:, :, rows].diagonal(dim1=1, dim2=2).sum(1)
        between = (weights * self.kernel(self.x[rows].expand(len(y), -1, -1), y).sum(2)).sum(1)
        return within / (n * (n - 1)) - 2 * between / n**2

    def _draw(self, theta: Tensor) -> Tensor:
        draws = self.model.draw(theta, 1, self.seed, differentiable=True)[0]
        return self.model.to_points(draws)
