"""The walk over the upper triangle of an n×n matrix, shared by the exact terms."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._base import diagonal, length, split
from ._backward import sum_tiles
from ._term import Term
from ._values import Sums

Block = TypeVar("Block", bound=tuple)


class PairwiseTerm(Term):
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
        def tile_sums(term: Term, scores: Tensor, rows: slice, columns: slice) -> Tensor:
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
