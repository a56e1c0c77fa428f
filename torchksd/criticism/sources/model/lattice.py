"""What the `outliers` and `confidence` checks ask of a discrete model."""

from typing import Any

from torch import Tensor

from ...._support import Lattice


def two_values(support: Any, like: Tensor) -> tuple[float, float] | None:
    if isinstance(support, Lattice) and (support.is_binary.all() or not support.is_whole.all()):
        return float(support.lower[0].clamp_min(-1)), 1.0
    return None
