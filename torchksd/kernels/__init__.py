"""Kernels and their derivatives."""

from ._autograd import Derivatives, check_kernel, paired_derivatives
from ._balanced import BalancedKernel, balancing, local_spread
from ._base import Kernel, SumKernel, require_kernel, structure, summands
from ._features import RandomFeatures, fourier_basis
from ._frame import KernelFrame, fit_frame, squared_distances
from ._gaussian import GaussianKernel
from ._imq import IMQKernel
from ._matern import MaternKernel
from ._radial import RadialKernel, decay, has_closed_form
from ._structure import Curvature, Fourier, General, Profile, Radial, Structure
from ._values import Gram, freeze_kernel

__all__ = ["GaussianKernel", "IMQKernel", "Kernel", "MaternKernel", "RandomFeatures", "SumKernel"]
