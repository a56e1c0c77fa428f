"""The form for a user's kernel, whose gradients are (rows, columns, d) tiles."""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from .._base import Functional, State, Workspace, cast_state, length
from ..kernels import Derivatives, General, KernelFrame, check_kernel, paired_derivatives
from ._pairwise import PairwiseTerm
from ._term import ALL, Accumulator
from ._values import AnyField, Image, Locations, Sums


class GeneralTerm(PairwiseTerm):
    """Works in float64 on uncentred points, since the kernel may not be shift invariant."""

    def __init__(
        self, part: General, locations: Locations, workspace: Workspace, differentiable: bool
    ) -> None:
        kernel = part.kernel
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

    def accumulator(self, size: int) -> Accumulator:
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

    def witness(self, at: Locations, rows: slice, y: Tensor, v: Tensor) -> Tensor:
        points, context = self._place(at)
        parts = self.workspace.slices_in_cache(
            len(points), 8 * self._numbers_per_pair * length(rows)
        )
        return torch.cat([_embed(self._block(points, context, p, rows), y, v) for p in parts], 1)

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
        value, first, second, mixed = self._build(rows, columns)
        s = scores[..., rows, None, :]
        t = scores[..., None, columns, :]
        return value[..., None] * s * t + s * second + t * first + mixed

    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        value: Tensor = self._functional.run(self._state, lambda kernel: kernel(x, y))
        return value.to(self.dtype)

    def _build(self, rows: slice, columns: slice) -> Derivatives:
        return self._block(self.z, self.context, rows, columns)

    def _build_others(self, rows: slice, columns: slice) -> Derivatives:
        parts = self._build(rows, columns)
        if rows == columns:
            for part in parts:
                part.diagonal().zero_()
        return parts

    def _block(
        self, points: Tensor, context: Tensor | None, rows: slice, columns: slice
    ) -> Derivatives:
        left = points[..., rows, None, :]
        right = self.z[..., None, columns, :]
        value, *vectors = paired_derivatives(self._evaluate, left, right, self._differentiable)
        factor = self.context_block(context, rows, columns)
        factor = value.new_ones(1, 1) if factor is None else factor
        return Derivatives(value * factor, *(part * factor[..., None] for part in vectors))


def _embed(parts: Derivatives, y: Tensor, v: Tensor) -> Tensor:
    smoothed = torch.einsum("ij,bjd->bid", parts.value, y)
    return smoothed + torch.einsum("ijd,bj->bid", parts.second, v)


class _WholeField(Accumulator):
    def __init__(self, term: GeneralTerm, size: int) -> None:
        self.term = term
        self.y = term.z.new_empty(size, term.n, term.dim)
        self.v = term.z.new_empty(size, term.n)

    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        self.y[members, rows] = field.y
        self.v[members, rows] = field.v

    def sums(self, last_pass: bool) -> list[Sums]:
        def paired(image: Image) -> Tensor:
            return (self.y * image.values).sum((1, 2)) + (self.v * image.divergence).sum(1)

        others = self.term.apply_others(self.y, self.v)
        own = self.term.apply_own(self.y, self.v)
        return [Sums(paired(others), paired(own))]
