"""Kernels and their derivatives."""

from ._base import Kernel, SumKernel
from ._features import RandomFeatures
from ._radial import GaussianKernel, IMQKernel, MaternKernel

__all__ = ["GaussianKernel", "IMQKernel", "Kernel", "MaternKernel", "RandomFeatures", "SumKernel"]
