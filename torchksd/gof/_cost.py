"""Refusing work that would take hours."""

from collections.abc import Sequence

from ..kernels import Kernel, RandomFeatures
from ..kernels._base import summands

DEFAULT_MAX_EXACT_ROWS = 200_000


def require_tractable(kernels: Sequence[Kernel], n: int, dim: int, most: int) -> None:
    parts = [part for kernel in kernels for part in summands(kernel)]
    if n > most and not all(isinstance(part, RandomFeatures) for part in parts):
        raise ValueError(
            f"An exact kernel visits every pair of the {n:,} rows of dimension {dim}. Use "
            f"kernel=RandomFeatures(GaussianKernel()), which is linear in n, or raise "
            f"max_exact_rows (now {most:,})."
        )
