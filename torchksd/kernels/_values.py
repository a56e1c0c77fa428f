"""Kernel values alone, for the MMD."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base import cast_copy
from ._base import Kernel, structure
from ._frame import squared_distances
from ._structure import Fourier, Radial, Structure

Gram = Callable[[Tensor, Tensor], Tensor]


def freeze_kernel(kernel: Kernel, x: Tensor) -> Gram:
    """k with its bandwidth set from x once, mapping (..., n, d) and (..., m, d) to (..., n, m)."""
    parts = [_freeze(part, x) for part in structure(kernel)]
    return lambda left, right: sum((part(left, right) for part in parts[1:]), parts[0](left, right))


def _freeze(part: Structure, x: Tensor) -> Gram:
    if isinstance(part, Fourier):
        raise ValueError(
            "RandomFeatures serves the Stein tests only; give the MMD its base kernel."
        )
    if isinstance(part, Radial):
        frame = part.frame(x)
        return lambda a, b: part.value(squared_distances(frame.points(a), frame.points(b)))
    own = cast_copy(part.kernel, x.device, x.dtype).requires_grad_(False)
    return lambda a, b: own(a, b) if a.ndim == 2 else torch.vmap(own)(a, b)
