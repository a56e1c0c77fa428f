"""The inverse multiquadric kernel."""

import torch
from torch import Tensor

from ._radial import RadialKernel, normal
from ._structure import Curvature, Profile


class IMQKernel(RadialKernel):
    """k(x, y) = (1 + r² / 2ℓ²)^(−1/2), with r = |x − y|: the inverse multiquadric kernel.

    Its slow decay suits heavy tails (Gorham and Mackey, ICML 2017).

    Args:
        bandwidth, scale, whiten: set ℓ, as in `GaussianKernel`.

    >>> IMQKernel(1.0)(torch.zeros(1, 2), torch.ones(1, 2))
    tensor([[0.7071]])
    """

    _analytic = True

    def _value(self, squared: Tensor) -> Tensor:
        return (1 + squared / 2).rsqrt()

    def _profile(self, squared: Tensor, dim: int) -> Profile:
        value = self._value(squared)
        square = value * value
        slope = 0.5 * value * square
        return Profile(value, slope, slope * (dim - 1.5 * squared * square))

    def _curvature(self, squared: Tensor) -> Curvature:
        value = self._value(squared)
        square = value * value
        slope = 0.5 * value * square
        return Curvature(value, slope, 1.5 * slope * square)

    def _frequency_scales(self, count: int, generator: torch.Generator) -> Tensor:
        # k is a mixture of Gaussian kernels whose precision is χ²₁ / 2.
        return normal((count, 1), generator).abs() / 2**0.5
