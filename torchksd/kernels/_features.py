"""Random Fourier features."""

from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._runtime.options import positive_int
from .._runtime.seeds import derive, draw_seed, generator
from ._base import Fourier, Frequencies, Kernel, Structure, require_kernel
from ._radial import GaussianKernel, RadialKernel, has_closed_form, normal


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
        """k(xᵢ, yⱼ), of shape (n, m). A bandwidth that comes from data comes from x."""
        total = x.new_zeros(len(x), len(y))
        for index, part in enumerate(self._parts()):
            frame = part._frame(x)
            frequencies = self._frequencies(index, x.shape[-1], 0).points.to(x)
            left = fourier_basis(frame.points(x) @ frequencies)
            right = fourier_basis(frame.points(y) @ frequencies)
            total = total + left @ right.mT
        return total

    def _structure(self) -> list[Structure]:
        return [
            Fourier(part._frame, partial(self._frequencies, index))
            for index, part in enumerate(self._parts())
        ]

    def _parts(self) -> list[RadialKernel]:
        return cast(list[RadialKernel], self.kernel._summands())

    def _frequencies(self, index: int, dim: int, context_dim: int) -> Frequencies:
        """Draws from the spectrum of summand `index`, and from a Gaussian one for the context."""
        source = generator(derive(self.seed, "features", index))
        directions = normal((self.n_features, dim), source)
        scales = self._parts()[index]._frequency_scales(self.n_features, source)
        return Frequencies((directions * scales).T, normal((context_dim, self.n_features), source))

    def __repr__(self) -> str:
        return f"RandomFeatures({self.kernel!r}, n_features={self.n_features}, seed={self.seed})"


def fourier_basis(phases: Tensor) -> Tensor:
    """(..., n, m) phases to (..., n, 2m) features of unit norm: cosines, then sines."""
    return torch.cat([phases.cos(), phases.sin()], -1).mul_(phases.shape[-1] ** -0.5)
