"""The data's scale beside the bandwidths of the user's kernels."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..kernels import (
    Kernel,
    Radial,
    RadialKernel,
    RandomFeatures,
    has_closed_form,
    structure,
    summands,
)


def scaled_variances(kernels: Iterable[Kernel], points: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    """Each radial part, with the variances of the columns in its squared bandwidths."""
    d = points.shape[1]
    for part in (part for kernel in kernels for part in summands(kernel)):
        if isinstance(part, RandomFeatures):
            yield from scaled_variances([part.kernel], points)
        elif isinstance(part, RadialKernel) and has_closed_form(part):
            if part.bandwidth is None:
                yield part, torch.full((d,), 1 / (d * part.scale**2), device="cpu")
                continue
            (radial,) = structure(part)
            assert isinstance(radial, Radial)
            variances = radial.frame(points).points(points).var(0).cpu()
            if not variances.isfinite().all():
                raise ValueError(
                    "The median distance between rows is zero: most rows are the same. Remove the "
                    "repeats, or give the kernel a bandwidth."
                )
            yield part, variances
