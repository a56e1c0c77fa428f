"""Rows dealt at random into blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .seeds import generator
from .tensors import ceil_div
from .workspace import Workspace, length


class BlockTile(NamedTuple):
    """m rows from each of g blocks."""

    blocks: slice
    rows: Tensor  # (g, m)
    present: Tensor  # (g, m); False where a short block is padded

    def take(self, values: Tensor) -> Tensor:
        """(n, k) to (g, m, k). It is several times faster than `values[rows]`."""
        return values.index_select(0, self.rows.flatten()).unflatten(0, self.rows.shape)


class RowBlocks:
    """`count` blocks whose sizes differ by at most 1.

    The deal is random, so the blocks of independent rows are independent even if the rows were
    sorted. Dealing in turn would make the blocks of sorted rows all alike.
    """

    def __init__(self, n: int, count: int, seed: int, workspace: Workspace) -> None:
        self.count = count
        self.workspace = workspace
        device = workspace.device
        order = torch.randperm(n, generator=generator(seed, device), device=device)
        depth = ceil_div(n, count)
        places = torch.arange(depth * count, device=device).view(depth, count).T.contiguous()
        self._rows = order[places.clamp_max(n - 1)]
        self._present = places < n
        self.of_row = order.scatter(0, order, torch.arange(n, device=device) % count)
        self.sizes = self._present.sum(1).double()

    def tiles(self, bytes_per_row: int) -> Iterator[BlockTile]:
        """Every row once: several whole blocks at a time, or one block in pieces."""
        depth = self._rows.shape[1]
        pieces = self.workspace.slices_in_cache(depth, bytes_per_row)
        for blocks in self.workspace.slices_in_cache(self.count, bytes_per_row * depth):
            for piece in pieces:
                yield BlockTile(blocks, self._rows[blocks, piece], self._present[blocks, piece])

    def totals(self, values: Tensor) -> Tensor:
        """Each block's sum of (n, k) values, of shape (count, k)."""
        return self.products(values.new_ones(len(values), 1), values)[:, 0]

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        """Each block's Σᵢ leftᵢ·rightᵢᵀ, for (n, j) and (n, k) values: (count, j, k)."""
        total = left.new_zeros(self.count, left.shape[1], right.shape[1])
        left, right = left.contiguous(), right.contiguous()
        for tile in self.tiles(16 * (left.shape[1] + right.shape[1])):
            factor = tile.take(left).mul_(tile.present[..., None])
            total[tile.blocks].baddbmm_(factor.mT, tile.take(right))
        return total

    def indicators(self, blocks: slice, rows: Tensor | slice = slice(None)) -> Tensor:
        """Whether each of `rows` is in each of `blocks`, as booleans of shape (blocks, rows)."""
        numbers = torch.arange(length(blocks), device=self.of_row.device) + blocks.start
        return self.of_row[rows] == numbers[:, None]


def deal(units: Tensor, count: int, source: torch.Generator) -> Tensor:
    """Each row's block, from 0 to `count` − 1. Rows with one of the (n,) codes stay together."""
    order = torch.randperm(int(units.max()) + 1, generator=source, device=units.device)
    return order[units] % count
