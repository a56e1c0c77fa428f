"""The walk over all pairs of rows: by square tiles, or by strips that suit matrix products.

`torch.utils.checkpoint` would keep a graph for each tile. Those small allocations pin the freed
tiles in the heap, and memory then grows with n².
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._runtime.modules import State, plain_autograd
from .._runtime.tensors import diagonal
from .._runtime.workspace import Workspace, length, split
from .terms import Field, KernelTerm, LazyField, Locations, Sums

TileSlices = tuple[slice, ...]  # the ranges of rows that one tile reads
Tiles = Callable[[], Iterable[TileSlices]]
_BY_ROW = ("scores", "z", "context")
Block = TypeVar("Block", bound=tuple)
# On a CPU. Low steps waste less on the diagonal, but a product of few rows is slow.
_STEP_ROWS = 120
_FEWEST_STEPS = 3
_ROW_MULTIPLE = 24  # BLAS is fastest on multiples of this
_STEPS_PER_STRIP = 3
_FEWEST_STRIPS = 4


def sum_tiles(
    function: Callable[..., Tensor],
    term: KernelTerm,
    scores: Tensor,
    tiles: Tiles,
    graph_bytes: int,
) -> Tensor:
    """Σ function(term, scores, *tile) in float64. Plain autograd would keep `graph_bytes`."""
    inputs = term.inputs() if graph_bytes > term.workspace.max_memory / 2 else None
    if inputs is not None and torch.is_grad_enabled():
        inputs["scores"] = scores
        if any(tensor.requires_grad for tensor in inputs.values()):
            plan = _TiledWork(function, term, list(inputs), tiles)
            return _RecomputedSum.apply(plan, *inputs.values())
    return _total(function(term, scores, *tile) for tile in tiles())


def _total(values: Iterable[Tensor]) -> Tensor:
    rest = iter(values)
    return sum(rest, next(rest).double())


@dataclass(frozen=True)
class _TiledWork:
    function: Callable[..., Tensor]
    term: KernelTerm
    names: list[str]
    tiles: Tiles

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
    """Keeps no graph, and builds each tile again in the backward pass."""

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
                sources = [parts[name] for name in totals]
                along = outer.to(value.dtype)
                slopes = torch.autograd.grad(
                    value, sources, along, create_graph=create_graph, materialize_grads=True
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
    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        """A block of h(xᵢ, xⱼ)."""

    @abstractmethod
    def _witness_block(self, at: Locations, part: slice, rows: slice, field: Field) -> Tensor:
        """Σⱼ ηⱼ(a) over the field's `rows`, at `part` of some locations in the frame."""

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
            return self._cache[key]
        blocks = build(rows, columns)
        if keep and self.workspace.reserve(sum(b.nbytes for b in blocks if b is not None)):
            self._cache[key] = blocks
        return blocks

    def bytes_per_multiplier(self) -> int:
        return (2 + self.z.element_size()) * self.n + 16 * length(self.tiles[-1])

    def core_sums(self, scores: Tensor) -> Sums:
        """The sums of h off and on the diagonal; differentiable, and batched over samples."""

        def tile_sums(term: PairwiseTerm, scores: Tensor, rows: slice, columns: slice) -> Tensor:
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
                off += product.addmm_(signs[:, rows], block).mul_(signs[:, columns]).sum(1)
            else:
                product.addmm_(signs[:, rows], block, alpha=2)
        return [Sums(off, on)]

    def coordinate_sums(self, scores: Tensor) -> Sums:
        total = scores.new_zeros(self.dim, 2)
        for rows, columns in self.upper_tiles():
            blocks = self._coordinate_block(scores, rows, columns)
            total += torch.stack([_split_sums(block, rows == columns) for block in blocks])
        return self.weighted(*total.unbind(-1))

    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        placed = Locations(*self._place(at))
        total = at.points.new_zeros(size, *at.points.shape)
        for rows in self.workspace.slices_in_cache(self.n, max(4096, 32 * size * self.dim)):
            tile = Field(*field(rows))
            point_bytes = 8 * self._numbers_per_pair * length(rows)
            for part in self.workspace.slices_in_cache(len(at.points), point_bytes):
                total[:, part] += self._witness_block(placed, part, rows, tile)
        return total


def _split_sums(block: Tensor, on_diagonal: bool) -> Tensor:
    """A tile's part in the sums off and on the diagonal, counting its mirror image."""
    if on_diagonal:
        return torch.stack([2 * block.triu(1).sum((-2, -1)), diagonal(block).sum(-1)], -1)
    off = 2 * block.sum((-2, -1))
    return torch.stack([off, torch.zeros_like(off)], -1)


class Piece(NamedTuple):
    rows: slice
    columns: slice

    def rows_within(self, strip: slice) -> slice:
        return slice(self.rows.start - strip.start, self.rows.stop - strip.start)


class Strips:
    """The lower half H of a symmetric matrix M = H + Hᵀ + diag M, in strips of rows.

    A strip runs from the left edge to the diagonal, and meets it in a few steps. The square at a
    step's end is counted in both H and Hᵀ, so it holds half of M. Each strip comes in pieces of
    at most `pairs_per_piece` entries.

    `stacked` is the number of matrices whose pieces go into one product. That makes the product
    tall enough, so a strip is then a single step.
    """

    def __init__(
        self, n: int, pairs_per_piece: int, workspace: Workspace, stacked: int = 1
    ) -> None:
        self.n = n
        self.workspace = workspace
        tallest = math.isqrt(pairs_per_piece // 2)
        self.step = self.height = min(n, tallest)
        if workspace.device.type == "cpu":
            rows = min(_STEP_ROWS / stacked, n / _FEWEST_STEPS)
            self.step = min(self.step, _ROW_MULTIPLE * max(2, round(rows / _ROW_MULTIPLE)))
            steps = min(_STEPS_PER_STRIP, min(tallest, n // _FEWEST_STRIPS) // self.step)
            self.height = self.step * (max(1, steps) if stacked == 1 else 1)
        # At least twice the height, so that a step's last piece holds its whole square.
        self.width = pairs_per_piece // self.height

    def __iter__(self) -> Iterator[tuple[slice, list[Piece]]]:
        """The rows of each strip, and its pieces. A row is first met in column 0."""
        for strip in _from_the_end(slice(0, self.n), self.height):
            steps = _from_the_end(strip, self.step)
            if len(steps) == 1:
                pieces = [Piece(strip, columns) for columns in split(strip.stop, self.width)]
            else:
                pieces = [Piece(strip, columns) for columns in split(strip.start, self.width)]
                pieces += [Piece(step, slice(strip.start, step.stop)) for step in steps]
            yield strip, pieces
            self.workspace.progress.reach((strip.stop / self.n) ** 2)

    def pairs(self) -> int:
        """How many entries the strips hold, at most."""
        return self.n * (self.n + self.step) // 2


def _from_the_end(rows: slice, size: int) -> list[slice]:
    """Slices of `size` rows. The short one comes first, where it is also narrow."""
    stops = reversed(range(rows.stop, rows.start, -size))
    return [slice(max(rows.start, stop - size), stop) for stop in stops]


def halve_diagonal(piece: Tensor, rows: slice, columns: slice) -> None:
    """Turn a (..., rows, columns) piece of M into a piece of H, as `Strips` defines them."""
    if columns.stop == rows.stop:
        diagonal(piece[..., -length(rows) :].mul_(0.5)).zero_()
