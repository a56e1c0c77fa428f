"""Kernels and their derivatives."""

from ._base import Kernel, SumKernel
from ._columns import ColumnKernel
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
