"""The Matérn kernels that are twice differentiable."""

import torch
from torch import Tensor

from ._radial import RadialKernel, decay, normal
from ._structure import Profile


class MaternKernel(RadialKernel):
    """k = (1 + a)e⁻ᵃ for nu = 1.5, or (1 + a + a²/3)e⁻ᵃ for nu = 2.5, with a = √(2·nu)·r/ℓ.

    Here r = |x − y|. It is rougher than the Gaussian kernel, and so weighs fine detail more.

    Args:
        bandwidth, scale, whiten: set ℓ, as in `GaussianKernel`.
        nu: the smoothness, 1.5 or 2.5.

    >>> MaternKernel(1.0, nu=1.5)(torch.zeros(1, 1), torch.ones(1, 1))
    tensor([[0.4834]])
    """

    def __init__(
        self,
        bandwidth: float | str | None = None,
        *,
        nu: float = 2.5,
        scale: float = 0.5,
        whiten: bool = False,
    ) -> None:
        super().__init__(bandwidth, scale=scale, whiten=whiten)
        if nu not in (1.5, 2.5):
            raise ValueError(f"nu must be 1.5 or 2.5; got {nu!r}.")
        self.nu = float(nu)

    def _value(self, squared: Tensor) -> Tensor:
        return self._profile(squared, 1).value

    def _profile(self, squared: Tensor, dim: int) -> Profile:
        # The floor keeps the gradient of the root finite where two rows coincide.
        a = (2 * self.nu * squared).clamp_min(torch.finfo(squared.dtype).eps ** 2).sqrt()
        tail = decay(-a)
        if self.nu == 1.5:
            return Profile((1 + a) * tail, 3 * tail, 3 * tail * (dim - a))
        slope = 5 / 3 * (1 + a) * tail
        return Profile((1 + a + a * a / 3) * tail, slope, dim * slope - 5 / 3 * a * a * tail)

    def _frequency_scales(self, count: int, generator: torch.Generator) -> Tensor:
        # The spectrum is Student's t with 2·nu degrees of freedom.
        return normal((count, int(2 * self.nu)), generator).square().mean(1, keepdim=True).rsqrt()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nu={self.nu}"
