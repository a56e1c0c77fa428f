"""A symmetric n×n matrix with an empty diagonal, as M = H + Hᵀ. Then xᵀMx = 2·xᵀHx, at half cost.

H is cut into strips of rows, which run from the left edge to the diagonal. The square at a
strip's end is counted in both H and Hᵀ, so it holds half of M.
"""

import math
from collections.abc import Iterator

from torch import Tensor

from .._base.workspace import Workspace, length, split

# On a CPU. Thin strips waste less on the diagonal; BLAS is fastest on multiples of 24 rows.
_STRIPS = 12
_HEIGHT_STEP = 24
_THINNEST = 48
_THICKEST = 240


class Strips:
    """The strips of H, each in pieces of at most `pairs_per_piece` entries."""

    def __init__(self, n: int, pairs_per_piece: int, workspace: Workspace) -> None:
        self.n = n
        self.workspace = workspace
        self.height = min(n, math.isqrt(pairs_per_piece // 2))
        if workspace.device.type == "cpu":
            preferred = _HEIGHT_STEP * round(n / _STRIPS / _HEIGHT_STEP)
            self.height = min(self.height, max(preferred, _THINNEST), _THICKEST)
        # At least twice the height, so that the last piece holds the whole square.
        self.width = pairs_per_piece // self.height

    def __iter__(self) -> Iterator[tuple[slice, list[slice]]]:
        """The rows of each strip, and the columns of its pieces."""
        for start in range(0, self.n, self.height):
            stop = min(self.n, start + self.height)
            yield slice(start, stop), split(stop, self.width)
            self.workspace.progress.reach((stop / self.n) ** 2)

    def pairs(self) -> int:
        """How many entries the strips hold, at most."""
        return self.n * (self.n + self.height) // 2


def end_square(piece: Tensor, rows: slice, columns: slice) -> Tensor | None:
    """The square on the diagonal, if this (..., rows, columns) piece ends its strip."""
    return piece[..., -length(rows) :] if columns.stop == rows.stop else None


def halve_diagonal(piece: Tensor, rows: slice, columns: slice) -> None:
    """Turn a piece of M into a piece of H."""
    square = end_square(piece, rows, columns)
    if square is not None:
        square.mul_(0.5).diagonal(dim1=-2, dim2=-1).zero_()
