"""Random Fourier features."""

import torch
from torch import Tensor

from .._base.options import positive_int
from .._base.random import derive, draw_seed, generator
from ._base import Kernel, require_kernel
from ._gaussian import GaussianKernel
from ._radial import RadialKernel, has_closed_form, normal


class RandomFeatures(Kernel):
    """A finite-rank stand-in for a built-in kernel, which makes a test linear in n.

    k(x, y) = meanₘ cos(ωₘ·(x − y)), with ω drawn from the kernel's spectrum (Rahimi and Recht,
    NeurIPS 2007). Any draw gives a valid Stein kernel: fewer features cost power, not level.

    Args:
        kernel: a Gaussian, IMQ or Matérn kernel, or a sum of them. None is `GaussianKernel()`.
        n_features: the number of frequencies for each summand; each gives a sine and a cosine.
        seed: fixes the frequencies, so the kernel is the same in every call and on every rank.

    >>> kernel = RandomFeatures(GaussianKernel(1.0), n_features=10_000)
    >>> round(kernel(torch.zeros(1, 2), torch.ones(1, 2)).item(), 1)
    0.4
    """

    def __init__(
        self, kernel: Kernel | None = None, n_features: int = 128, *, seed: int = 0
    ) -> None:
        super().__init__()
        self.kernel = GaussianKernel() if kernel is None else require_kernel(kernel)
        if not all(has_closed_form(part) for part in self.kernel._summands()):
            raise TypeError(
                "RandomFeatures needs the spectrum of a GaussianKernel, IMQKernel or MaternKernel "
                f"(or a sum of them); got {kernel!r}."
            )
        self.n_features = positive_int("n_features", n_features)
        self.seed = draw_seed(seed)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        total = x.new_zeros(len(x), len(y))
        for part, frequencies, _ in self._draw(x.shape[-1]):
            frame, frequencies = part._frame(x), frequencies.to(x)
            left, right = (fourier_basis(frame.points(rows) @ frequencies) for rows in (x, y))
            total = total + left @ right.mT
        return total

    def _draw(self, dim: int, context_dim: int = 0) -> list[tuple[RadialKernel, Tensor, Tensor]]:
        """Each summand with its (dim, m) frequencies, and Gaussian ones for the context."""
        draws = []
        for index, part in enumerate(self.kernel._summands()):
            assert isinstance(part, RadialKernel)
            source, count = generator(derive(self.seed, "features", index)), self.n_features
            frequencies = normal((count, dim), source) * part._frequency_scales(count, source)
            draws.append((part, frequencies.T, normal((context_dim, count), source)))
        return draws

    def __repr__(self) -> str:
        return f"RandomFeatures({self.kernel!r}, n_features={self.n_features}, seed={self.seed})"


def fourier_basis(phases: Tensor) -> Tensor:
    """(..., n, m) phases to (..., n, 2m) features of unit norm: cosines, then sines."""
    return torch.cat([phases.cos(), phases.sin()], -1).mul_(phases.shape[-1] ** -0.5)
