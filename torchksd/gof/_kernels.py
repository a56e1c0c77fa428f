"""From the `kernel=` argument to one form for each kernel."""

from collections.abc import Sequence

import torch
from torch import nn

from ..estimators._fit import Fit
from ..families import Family
from ..families._traits import traits_of
from ..kernels import GaussianKernel, Kernel
from ..kernels._base import require_kernel
from ..stein._form import SteinForm
from ._bandwidths import check_bandwidths

KernelChoice = Kernel | Sequence[Kernel] | str | None
_AGGREGATE_SCALES = (0.25, 0.5, 0.7)
_FLOAT32_VARIANCE = 1e3  # in squared bandwidths; wider data lose too many digits


def whitens(family: Family, fitted: bool) -> bool:
    """Whitening by the data's covariance suits only a family that fits it."""
    return fitted and traits_of(family).fits_full_covariance


def choose_kernels(kernel: KernelChoice, whiten: bool) -> list[Kernel]:
    if kernel is None:
        return [GaussianKernel(whiten=whiten)]
    if isinstance(kernel, str):
        if kernel != "aggregate":
            raise ValueError(
                "kernel must be a Kernel such as GaussianKernel(), a list of them, 'aggregate' or "
                f"None; got {kernel!r}."
            )
        return [GaussianKernel(scale=scale, whiten=whiten) for scale in _AGGREGATE_SCALES]
    if isinstance(kernel, Sequence | nn.ModuleList):
        if not len(kernel):
            raise ValueError("kernel is an empty list; give at least one kernel.")
        return [require_kernel(part) for part in kernel]
    return [require_kernel(kernel)]


def build_forms(kernels: Sequence[Kernel], statistic: str, fit: Fit) -> list[SteinForm]:
    model = fit.model
    too_wide = check_bandwidths(kernels, model.points, model.workspace) > _FLOAT32_VARIANCE
    dtype = torch.float64 if too_wide else model.sample.dtype
    unbiased = statistic == "u"
    return [
        SteinForm(k, model.points, model.context, model.workspace, dtype=dtype, unbiased=unbiased)
        for k in kernels
    ]


def kernel_labels(kernels: Sequence[Kernel]) -> list[str]:
    labels = [" ".join(repr(kernel).split()) for kernel in kernels]
    return [f"{a} #{i}" if labels.count(a) > 1 else a for i, a in enumerate(labels)]
