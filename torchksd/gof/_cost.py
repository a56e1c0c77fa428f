"""Refusing work that would take hours."""

from collections.abc import Sequence

from ..kernels import Fourier, Kernel, Radial, Structure, structure

DEFAULT_MAX_EXACT_ROWS = 200_000
_MOST_LOW_RANK_COLUMNS = 8


def require_tractable(
    kernels: Sequence[Kernel], n: int, dim: int, most: int, *, low_rank: bool = False
) -> None:
    """Refuse more than `most` rows, unless the work will be linear in n.

    With `low_rank`, a kernel passes if its matrix may have low rank. Only the form can tell for
    sure, and it refuses in its turn.
    """

    def may_be_linear(part: Structure) -> bool:
        analytic = isinstance(part, Radial) and part.curvature is not None
        return isinstance(part, Fourier) or (
            low_rank and analytic and dim <= _MOST_LOW_RANK_COLUMNS
        )

    if n > most and not all(may_be_linear(part) for k in kernels for part in structure(k)):
        raise ValueError(
            f"An exact kernel visits every pair of the {n:,} rows of dimension {dim}. Use "
            f"kernel=RandomFeatures(GaussianKernel()), which is linear in n, or raise "
            f"max_exact_rows (now {most:,})."
        )
