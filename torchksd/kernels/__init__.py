"""Kernels and their derivatives."""

from ._base import Kernel, SumKernel
from ._features import RandomFeatures
from ._gaussian import GaussianKernel
from ._imq import IMQKernel
from ._matern import MaternKernel

__all__ = ["GaussianKernel", "IMQKernel", "Kernel", "MaternKernel", "RandomFeatures", "SumKernel"]
