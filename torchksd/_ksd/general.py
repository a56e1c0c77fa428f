"""The form for a user's own kernel, which gives only its value. Autograd gives the rest."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from .._runtime.errors import raise_if_out_of_memory
from .._runtime.modules import Functional, State, cast_state, gradient, tracked_copy
from .._runtime.workspace import Workspace
from ..kernels._base import KernelFrame
from .pairwise import PairwiseTerm
from .terms import ALL, AnyField, Field, Image, Locations, Sums, pair_with

KernelFunction = Callable[[Tensor, Tensor], Tensor]


class Derivatives(NamedTuple):
    value: Tensor  # (...)
    first: Tensor  # (..., d): ∇₁k
    second: Tensor  # (..., d): ∇₂k
    mixed: Tensor  # (..., d): the diagonal of ∇₁∇₂k


@torch.enable_grad()
def paired_derivatives(
    kernel: KernelFunction, x: Tensor, y: Tensor, differentiable: bool
) -> Derivatives:
    """k(xᵢ, yᵢ) and its derivatives, for x and y that broadcast to a shape (..., d)."""
    x, y = torch.broadcast_tensors(x, y)
    shape = x.shape
    dim = shape[-1]
    x, y = (tracked_copy(each.reshape(-1, dim)) for each in (x, y))
    try:
        # One pair a call gives each pair its own gradient.
        value = torch.vmap(kernel)(x[:, None], y[:, None]).reshape(len(x))
        first = gradient(value, x, create_graph=True)
        second = gradient(value, y, create_graph=differentiable)
        mixed = [gradient(first[:, c], y, create_graph=differentiable)[:, c] for c in range(dim)]
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise ValueError(
            f"The kernel could not be differentiated twice under torch.vmap: {error}. Write "
            "forward(x, y) with plain tensor operations; in place of torch.cdist, use "
            "(x[:, None] - y[None]).square().sum(-1)."
        ) from error
    vectors = (part.reshape(shape) for part in (first, second, torch.stack(mixed, -1)))
    parts = (value.reshape(shape[:-1]), *vectors)
    return Derivatives(*(part if differentiable else part.detach() for part in parts))


def check_kernel(kernel: KernelFunction, x: Tensor) -> None:
    """Refuse a function that is not a symmetric, pairwise and smooth kernel, on a few rows."""
    x = x.detach()[:5]
    parts = paired_derivatives(kernel, x[:, None], x[None], differentiable=False)
    if not all(part.isfinite().all() for part in parts):
        raise ValueError(
            "The kernel's derivatives are not finite, most often from a norm or a square root at "
            "x = y. Write it in terms of the squared distance."
        )
    whole = kernel(x, x)
    pairwise = whole.shape != parts.value.shape or torch.allclose(whole, parts.value, 1e-3, 1e-6)
    if not (pairwise and torch.allclose(parts.value, parts.value.T, 1e-3, 1e-6)):
        raise ValueError(
            "The kernel must be symmetric, and k(x, y) must depend on that pair of rows alone. "
            "Compute any bandwidth beforehand, not in forward."
        )
    if not parts.first.any() and parts.value.unique().numel() > 2:
        raise ValueError("The kernel's value has no gradient. Remove detach() or no_grad from it.")


class GeneralTerm(PairwiseTerm):
    """Works in float64 on uncentred points, since the kernel may not be shift invariant."""

    def __init__(
        self, kernel: nn.Module, locations: Locations, workspace: Workspace, differentiable: bool
    ) -> None:
        x = locations.points
        self._numbers_per_pair = 16 * x.shape[-1]
        frame = KernelFrame(x.new_zeros(1, 1), x.new_ones(1, 1), None, x.new_ones(()))
        super().__init__(frame, locations, torch.float64, workspace)
        self._functional = Functional(kernel)
        # No form of cdist has a second derivative at x = y, so let torch's error name it.
        self._functional.needs_other_backends = False
        self._state = cast_state(kernel, x.device, self.dtype, differentiable=differentiable)
        self._differentiable = differentiable
        check_kernel(self._evaluate, x.flatten(0, -2))

    def bytes_per_field(self) -> int:
        return 32 * self.n * (self.dim + 1)

    def accumulator(self, size: int) -> "_WholeField":
        return _WholeField(self, size)

    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        values = torch.zeros_like(y)
        divergence = torch.zeros_like(v)

        def add(parts: Derivatives, into: slice, source: slice) -> None:
            values[:, into] += _embed(parts, y[:, source], v[:, source])
            divergence[:, into] += torch.einsum("ijd,bjd->bi", parts.first, y[:, source])
            divergence[:, into] += v[:, source] @ parts.mixed.sum(-1).T

        for rows, columns in self.upper_tiles():
            parts = self._cached(self._build_others, rows, columns)
            add(parts, rows, columns)
            if rows != columns:
                value, first, second, mixed = (part.transpose(0, 1) for part in parts)
                add(Derivatives(value, second, first, mixed), columns, rows)
        return Image(values, divergence)

    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        value, first, second, mixed = paired_derivatives(self._evaluate, self.z, self.z, False)
        values = value[:, None] * y + v[..., None] * second
        return Image(values, (y * first).sum(-1) + v * mixed.sum(-1))

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        return self._core_by_axis(scores, rows, columns).sum(-1)

    def _witness_block(self, at: Locations, part: slice, rows: slice, field: Field) -> Tensor:
        return _embed(self._block(part, rows, at), *field)

    def inputs(self) -> State | None:
        row = self.z.detach().flatten(0, -2)[:1]
        state = self._state.items()
        inputs = (super().inputs() or {}) | {f"kernel.{name}": tensor for name, tensor in state}
        detached = self.on_inputs({name: tensor.detach() for name, tensor in inputs.items()})
        # A gradient is left only if the kernel uses a tensor that it does not register.
        return None if detached._evaluate(row, row).requires_grad else inputs

    def on_inputs(self, inputs: State) -> Self:
        term = super().on_inputs(inputs)
        term._state = {name: inputs[f"kernel.{name}"] for name in self._state}
        return term

    def _coordinate_block(self, scores: Tensor, rows: slice, columns: slice) -> Iterator[Tensor]:
        return iter(self._core_by_axis(scores, rows, columns).unbind(-1))

    def _core_by_axis(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        value, first, second, mixed = self._block(rows, columns)
        s, t = scores[..., rows, None, :], scores[..., None, columns, :]
        return value[..., None] * s * t + s * second + t * first + mixed

    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        return self._functional.run(self._state, lambda kernel: kernel(x, y)).to(self.dtype)

    def _build_others(self, rows: slice, columns: slice) -> Derivatives:
        parts = self._block(rows, columns)
        if rows == columns:
            for part in parts:
                part.diagonal().zero_()
        return parts

    def _block(self, rows: slice, columns: slice, at: Locations | None = None) -> Derivatives:
        """Its rows are the sample's, or those of `at`."""
        points, context, _ = at or Locations(self.z, self.context)
        left, right = points[..., rows, None, :], self.z[..., None, columns, :]
        value, *vectors = paired_derivatives(self._evaluate, left, right, self._differentiable)
        factor = self.context_block(context, rows, columns)
        factor = value.new_ones(1, 1) if factor is None else factor
        return Derivatives(value * factor, *(part * factor[..., None] for part in vectors))


def _embed(parts: Derivatives, y: Tensor, v: Tensor) -> Tensor:
    """Σⱼ kᵢⱼYⱼ + vⱼ∇₂kᵢⱼ."""
    smoothed = torch.einsum("ij,bjd->bid", parts.value, y)
    return smoothed + torch.einsum("ijd,bj->bid", parts.second, v)


class _WholeField:
    """Holds the fields as they are."""

    def __init__(self, term: GeneralTerm, size: int) -> None:
        self.term = term
        self.y = term.z.new_empty(size, term.n, term.dim)
        self.v = term.z.new_empty(size, term.n)

    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        self.y[members, rows] = field.y
        self.v[members, rows] = field.v

    def sums(self, last_pass: bool) -> list[Sums]:
        images = self.term.apply_others(self.y, self.v), self.term.apply_own(self.y, self.v)
        return [Sums(*(pair_with(self.y, self.v, image).sum(1) for image in images))]
