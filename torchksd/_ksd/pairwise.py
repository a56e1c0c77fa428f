"""The walk over all pairs of rows by tiles, and the form for a user's own kernel.

`torch.utils.checkpoint` would keep a graph for each tile. Those small allocations pin the freed
tiles in the heap, and memory then grows with n².
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from .._runtime.memory import Workspace, length, split
from .._runtime.modules import Functional, State, cast_state, plain_autograd
from .._runtime.tensors import diagonal
from ..kernels._autograd import Derivatives, check_kernel, paired_derivatives
from ..kernels._base import General
from ..kernels._frame import KernelFrame
from .fields import AnyField, Image, Locations, Sums
from .terms import ALL, Accumulator, KernelTerm

TileSlices = tuple[slice, ...]  # the ranges of rows that one tile reads
_BY_ROW = ("scores", "z", "context")
Block = TypeVar("Block", bound=tuple)


def sum_tiles(
    function: Callable[..., Tensor],
    term: KernelTerm,
    scores: Tensor,
    tiles: Callable[[], Iterable[TileSlices]],
    graph_bytes: int,
) -> Tensor:
    """Σ function(term, scores, *tile) in float64. Plain autograd would keep `graph_bytes`."""
    inputs = term.inputs() if graph_bytes > term.workspace.max_memory / 2 else None
    if inputs is not None and torch.is_grad_enabled():
        inputs["scores"] = scores
        if any(tensor.requires_grad for tensor in inputs.values()):
            plan = _TiledWork(function, term, list(inputs), tiles)
            total: Tensor = _RecomputedSum.apply(plan, *inputs.values())
            return total
    return _total(function(term, scores, *tile) for tile in tiles())


def _total(values: Iterable[Tensor]) -> Tensor:
    rest = iter(values)
    return sum(rest, next(rest).double())


@dataclass(frozen=True)
class _TiledWork:
    function: Callable[..., Tensor]
    term: KernelTerm
    names: list[str]
    tiles: Callable[[], Iterable[TileSlices]]

    def evaluate(self, tensors: Sequence[Tensor], tile: TileSlices) -> tuple[Tensor, State, Tensor]:
        """A tile's value, the stand-ins that it was computed from, and the rows that it read."""
        ranges = tile[:1] if tile[0] == tile[-1] else tile
        device = self.term.z.device
        index = torch.cat([torch.arange(r.start, r.stop, device=device) for r in ranges])
        ends = itertools.accumulate(map(length, ranges))
        local = [slice(end - length(r), end) for r, end in zip(ranges, ends, strict=True)]
        # Each stand-in is a new node, so no gradient reaches one of them through another.
        parts = {
            name: tensor.index_select(-2, index) if name in _BY_ROW else tensor.view_as(tensor)
            for name, tensor in zip(self.names, tensors, strict=True)
        }
        local *= len(tile) // len(ranges)
        return self.function(self.term.on_inputs(parts), parts["scores"], *local), parts, index


class _RecomputedSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: _TiledWork, *tensors: Tensor) -> Tensor:
        ctx.plan = plan
        ctx.save_for_backward(*tensors)
        return _total(plan.evaluate(tensors, tile)[0] for tile in plan.tiles())

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        plan = ctx.plan
        tensors = ctx.saved_tensors
        create_graph = torch.is_grad_enabled()
        wanted = zip(plan.names, tensors, ctx.needs_input_grad[1:], strict=True)
        totals = {name: torch.zeros_like(tensor) for name, tensor, needed in wanted if needed}
        for tile in plan.tiles():
            with plain_autograd():
                value, parts, index = plan.evaluate(tensors, tile)
                slopes = torch.autograd.grad(
                    value,
                    [parts[name] for name in totals],
                    outer.to(value.dtype),
                    create_graph=create_graph,
                    materialize_grads=True,
                )
            for (name, total), slope in zip(totals.items(), slopes, strict=True):
                if name in _BY_ROW:
                    total.index_add_(-2, index, slope)
                else:
                    total.add_(slope)
        return None, *(totals.get(name) for name in plan.names)


class PairwiseTerm(KernelTerm):
    """A term that visits every pair of rows, in square tiles."""

    _numbers_per_pair = 8  # the temporaries of one block

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        batch = math.prod(self.z.shape[:-2])
        pair_bytes = batch * self._numbers_per_pair * self.z.element_size()
        self.pairs_per_tile = max(64, self.workspace.tile_bytes // pair_bytes)
        side = math.isqrt(self.pairs_per_tile)
        if self.z.device.type == "cpu":
            side = min(side, max(128, self.n // 8))  # several tiles, or symmetry saves nothing
        self.tiles = split(self.n, side)
        self._cache: dict[tuple[int, int], Any] = {}

    @abstractmethod
    def _coordinate_block(self, scores: Tensor, rows: slice, columns: slice) -> Iterator[Tensor]:
        """The d blocks that add up to a block of h."""

    def upper_tiles(self) -> Iterator[tuple[slice, slice]]:
        """Tiles on and above the diagonal; each column of tiles ends on the diagonal."""
        for index, columns in enumerate(self.tiles):
            for rows in self.tiles[: index + 1]:
                yield rows, columns
            self.workspace.progress.reach((columns.stop / self.n) ** 2)

    def _cached(
        self, build: Callable[[slice, slice], Block], rows: slice, columns: slice, keep: bool = True
    ) -> Block:
        """Kernel blocks, kept while the budget lasts."""
        key = (rows.start, columns.start)
        if key in self._cache:
            kept: Block = self._cache[key]
            return kept
        blocks = build(rows, columns)
        tensors = [block for block in blocks if block is not None]
        if keep and self.workspace.reserve(sum(block.nbytes for block in tensors)):
            self._cache[key] = blocks
        return blocks

    def bytes_per_multiplier(self) -> int:
        return (2 + self.z.element_size()) * self.n + 16 * length(self.tiles[-1])

    def core_sums(self, scores: Tensor) -> Sums:
        def tile_sums(term: KernelTerm, scores: Tensor, rows: slice, columns: slice) -> Tensor:
            return _split_sums(term.core(scores, rows, columns), rows == columns)

        graph_bytes = 8 * self._numbers_per_pair * self.n**2
        total = sum_tiles(tile_sums, self, scores, self.upper_tiles, graph_bytes)
        return Sums(*total.unbind(-1))

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        signs = multipliers.to(self.dtype)
        off, on = scores.new_zeros(2, len(signs))
        for rows, columns in self.upper_tiles():
            block = self.core(scores, rows, columns)
            if rows.start == 0:
                product = signs.new_zeros(len(signs), length(columns))
            if rows == columns:
                on += signs[:, rows].square() @ block.diagonal()
                block.diagonal().zero_()
            product.addmm_(signs[:, rows], block, alpha=1 if rows == columns else 2)
            if rows == columns:
                off += product.mul_(signs[:, columns]).sum(1)
        return [Sums(off, on)]

    def coordinate_sums(self, scores: Tensor) -> Sums:
        total = scores.new_zeros(self.dim, 2)
        for rows, columns in self.upper_tiles():
            blocks = self._coordinate_block(scores, rows, columns)
            total += torch.stack([_split_sums(block, rows == columns) for block in blocks])
        return self.weighted(*total.unbind(-1))


def _split_sums(block: Tensor, on_diagonal: bool) -> Tensor:
    """A tile's part in the sums off and on the diagonal, counting its mirror image."""
    if on_diagonal:
        return torch.stack([2 * block.triu(1).sum((-2, -1)), diagonal(block).sum(-1)], -1)
    off = 2 * block.sum((-2, -1))
    return torch.stack([off, torch.zeros_like(off)], -1)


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
