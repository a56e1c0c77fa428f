"""The Gaussian kernel."""

import torch
from torch import Tensor

from ._radial import RadialKernel, decay
from ._structure import Curvature, Profile


class GaussianKernel(RadialKernel):
    """k(x, y) = exp(−r² / 2ℓ²), with r = |x − y|.

    Args:
        bandwidth: ℓ in the data's own units; or "median", for 2ℓ² = the median of r²; or None,
            for ℓ = scale·√d on standardised data, so that units never matter.
        scale: sets ℓ when `bandwidth` is None.
        whiten: standardise with the full covariance, not column by column. Use it only where
            the family fits a full covariance: with a fixed model it makes the test conservative.

    >>> GaussianKernel(1.0)(torch.zeros(1, 2), torch.ones(1, 2))
    tensor([[0.3679]])
    """

    _gaussian = True
    _analytic = True

    def _value(self, squared: Tensor) -> Tensor:
        return decay(-0.5 * squared)

    def _profile(self, squared: Tensor, dim: int) -> Profile:
        value = self._value(squared)
        return Profile(value, value, value * (dim - squared))

    def _curvature(self, squared: Tensor) -> Curvature:
        value = self._value(squared)
        return Curvature(value, value, value)

    def _frequency_scales(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.ones(count, 1, dtype=torch.float64, device=generator.device)
