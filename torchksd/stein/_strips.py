"""A symmetric n×n matrix with an empty diagonal, as M = H + Hᵀ. Then xᵀMx = 2·xᵀHx, at half cost.

H is cut into strips of rows, which run from the left edge to the diagonal. The square at a
strip's end is counted in both H and Hᵀ, so it holds half of M.
"""

import math
from collections.abc import Iterator

from torch import Tensor

from .._base.workspace import Workspace, length, split

# On a CPU. Thin strips waste less on the diagonal, but a product of few rows is slow.
_STRIPS = 16
_FEWEST_STRIPS = 3
_FEWEST_PRODUCT_ROWS = 120
_MOST_ROWS = 240
_HEIGHT_STEP = 24  # BLAS is fastest on multiples of this


class Strips:
    """The strips of H, each in pieces of at most `pairs_per_piece` entries.

    `stacked` is the number of matrices whose pieces go into one product.
    """

    def __init__(
        self, n: int, pairs_per_piece: int, workspace: Workspace, stacked: int = 1
    ) -> None:
        self.n = n
        self.workspace = workspace
        self.height = min(n, math.isqrt(pairs_per_piece // 2))
        if workspace.device.type == "cpu":
            thinnest = min(_FEWEST_PRODUCT_ROWS / stacked, n / _FEWEST_STRIPS)
            steps = max(2, round(max(n / _STRIPS, thinnest) / _HEIGHT_STEP))
            self.height = min(self.height, steps * _HEIGHT_STEP, _MOST_ROWS)
        # At least twice the height, so that the last piece holds the whole square.
        self.width = pairs_per_piece // self.height

    def __iter__(self) -> Iterator[tuple[slice, list[slice]]]:
        """The rows of each strip, and the columns of its pieces."""
        # The short strip comes first, where it is also narrow.
        for stop in reversed(range(self.n, 0, -self.height)):
            start = max(0, stop - self.height)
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
