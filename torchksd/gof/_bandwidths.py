"""Warning of a bandwidth that is far from the data's scale."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import Workspace
from ..kernels import (
    Kernel,
    Radial,
    RadialKernel,
    RandomFeatures,
    has_closed_form,
    structure,
    summands,
)


def check_bandwidths(kernels: Sequence[Kernel], points: Tensor, workspace: Workspace) -> float:
    """Warn of a bandwidth far from the data's scale. Returns the data's largest variance, in
    squared bandwidths, which says how many digits the matrix products will lose.
    """
    (n, d) = points.shape
    widest = 0.0
    for kernel in kernels:
        for part in _radial_parts(kernel):
            if part.bandwidth is None:
                variances = torch.full((d,), 1 / (d * part.scale**2), device="cpu")
            else:
                (radial,) = structure(part)
                assert isinstance(radial, Radial)
                variances = radial.frame(points).points(points).var(0).cpu()
            if not variances.isfinite().all():
                raise ValueError(
                    "The median distance between rows is zero: most rows are the same. Remove the "
                    "repeats, or give the kernel a bandwidth."
                )
            total = float(variances.sum())
            widest = max(widest, total)
            close_pairs = n * n / 2 * float((1 + 2 * variances).rsqrt().prod())
            if total > 50**2 or (close_pairs < 1 and total > 3**2):
                trouble = "so small beside the data's scale that almost no two rows are neighbours"
            elif total < 5**-2:
                trouble = "so large beside the data's scale that it sees little but the mean"
            else:
                continue
            workspace.warn(
                f"The bandwidth of {part!r} is {trouble}, so the test has little power and its "
                "level may be off. The default bandwidth adapts to the data's units."
            )
    return widest


def _radial_parts(kernel: Kernel) -> list[RadialKernel]:
    parts = []
    for part in summands(kernel):
        if isinstance(part, RandomFeatures):
            parts += _radial_parts(part.kernel)
        elif isinstance(part, RadialKernel) and has_closed_form(part):
            parts.append(part)
    return parts
