"""Kernels and their derivatives."""

from ._base import Kernel, SumKernel
from ._radial import GaussianKernel, IMQKernel, MaternKernel, RandomFeatures

__all__ = ["GaussianKernel", "IMQKernel", "Kernel", "MaternKernel", "RandomFeatures", "SumKernel"]
