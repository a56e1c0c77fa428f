"""Kernels and their derivatives."""

from ._base import ColumnKernel, Kernel, SumKernel
from ._radial import GaussianKernel, IMQKernel, MaternKernel, RandomFeatures

__all__ = [
    "ColumnKernel",
    "GaussianKernel",
    "IMQKernel",
    "Kernel",
    "MaternKernel",
    "RandomFeatures",
    "SumKernel",
]
