"""A symmetric n×n matrix with an empty diagonal, as M = H + Hᵀ. Then xᵀMx = 2·xᵀHx, at half cost.

H is cut into strips of rows, which run from the left edge to the diagonal and meet it in a few
steps. The square at a step's end is counted in both H and Hᵀ, so it holds half of M.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from .._base import Workspace, length, split

# On a CPU. Low steps waste less on the diagonal, but a product of few rows is slow.
_STEP_ROWS = 120
_FEWEST_STEPS = 3
_ROW_MULTIPLE = 24  # BLAS is fastest on multiples of this
_STEPS_PER_STRIP = 3
_FEWEST_STRIPS = 4


class Piece(NamedTuple):
    rows: slice
    columns: slice

    def rows_within(self, strip: slice) -> slice:
        return slice(self.rows.start - strip.start, self.rows.stop - strip.start)


class Strips:
    """The strips of H, each in pieces of at most `pairs_per_piece` entries.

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


def end_square(piece: Tensor, rows: slice, columns: slice) -> Tensor | None:
    """The square on the diagonal, if this (..., rows, columns) piece ends its strip."""
    return piece[..., -length(rows) :] if columns.stop == rows.stop else None


def halve_diagonal(piece: Tensor, rows: slice, columns: slice) -> None:
    """Turn a piece of M into a piece of H."""
    square = end_square(piece, rows, columns)
    if square is not None:
        square.mul_(0.5).diagonal(dim1=-2, dim2=-1).zero_()
