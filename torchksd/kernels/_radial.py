"""Kernels that depend only on distance (Gaussian, IMQ and Matérn), and their random features."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._runtime.errors import positive_int
from .._runtime.seeds import derive, draw_seed, generator
from ._base import (
    Curvature,
    Fourier,
    Kernel,
    KernelFrame,
    Length,
    Profile,
    Radial,
    Structure,
    fit_frame,
    learnable_length,
    plain_number,
    require_kernel,
    squared_distances,
    summands,
)


class RadialKernel(Kernel):
    """The bandwidth rules that the built-in kernels share."""

    _gaussian = False
    _curvature: Callable[[Tensor], Curvature] | None = None  # see `Radial`

    def __init__(
        self, bandwidth: Length | str | None = None, *, scale: Length = 0.5, whiten: bool = False
    ) -> None:
        super().__init__()
        if isinstance(bandwidth, str) and bandwidth != "median":
            raise ValueError(f"bandwidth must be a number, 'median' or None; got {bandwidth!r}.")
        if bandwidth is not None and not isinstance(bandwidth, str):
            bandwidth = learnable_length("bandwidth", bandwidth)
            if whiten:
                raise ValueError(
                    "A numeric bandwidth is in the data's own units, so it cannot go with "
                    "whiten=True. Set scale= in its place."
                )
        self.bandwidth = bandwidth
        self.scale = learnable_length("scale", scale)
        self.whiten = bool(whiten)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """k(xᵢ, yⱼ), of shape (n, m). A bandwidth that comes from data comes from x."""
        frame = self._frame(x)
        return self._value(squared_distances(frame.points(x), frame.points(y)))

    def _structure(self) -> list[Structure]:
        if not has_closed_form(self):
            return [self]
        return [Radial(self._frame, self._value, self._profile, self._gaussian, self._curvature)]

    def _frame(self, x: Tensor) -> KernelFrame:
        return fit_frame(x, self.bandwidth, self.scale, self.whiten)

    def _value(self, squared: Tensor) -> Tensor:
        """k at bandwidth 1, from squared distances."""
        raise NotImplementedError

    def _profile(self, squared: Tensor, dim: int) -> Profile:
        """k and its derivatives at bandwidth 1, from squared distances."""
        raise NotImplementedError

    def _frequency_scales(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, 1) factors that turn standard normal vectors into draws from k's spectrum."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        whiten = ", whiten=True" if self.whiten else ""
        if self.bandwidth is None:
            return f"scale={plain_number(self.scale):g}{whiten}"
        shown = self.bandwidth if isinstance(self.bandwidth, str) else plain_number(self.bandwidth)
        return f"bandwidth={shown!r}{whiten}"


def has_closed_form(kernel: Kernel) -> bool:
    """False for a subclass that changes the value, as the built-in derivatives would be wrong."""
    return type(kernel).forward is RadialKernel.forward


def _normal(shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)


def decay(exponent: Tensor) -> Tensor:
    """exp(exponent), kept above the subnormal numbers, which slow every later product."""
    return exponent.clamp_min(-60.0 if exponent.dtype == torch.float32 else -500.0).exp_()


class GaussianKernel(RadialKernel):
    """k(x, y) = exp(−r² / 2ℓ²), with r = |x − y|.

    Args:
        bandwidth: ℓ in the data's own units; or "median", for 2ℓ² = the median of r²; or None,
            for ℓ = scale·√d on standardised data, so that units never matter.
        scale: sets ℓ when `bandwidth` is None. Either may be an `nn.Parameter`, to be learned.
        whiten: standardise with the full covariance, not column by column. Use it only where
            the family fits a full covariance: with a fixed model it makes the test conservative.

    >>> GaussianKernel(1.0)(torch.zeros(1, 2), torch.ones(1, 2))
    tensor([[0.3679]])
    """

    _gaussian = True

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


class IMQKernel(RadialKernel):
    """k(x, y) = (1 + r² / 2ℓ²)^(−1/2), with r = |x − y|: the inverse multiquadric kernel.

    Its slow decay suits heavy tails (Gorham and Mackey, ICML 2017).

    Args:
        bandwidth, scale, whiten: set ℓ, as in `GaussianKernel`.

    >>> IMQKernel(1.0)(torch.zeros(1, 2), torch.ones(1, 2))
    tensor([[0.7071]])
    """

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
        return _normal((count, 1), generator).abs() / 2**0.5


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
        bandwidth: Length | str | None = None,
        *,
        nu: float = 2.5,
        scale: Length = 0.5,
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
        return _normal((count, int(2 * self.nu)), generator).square().mean(1, keepdim=True).rsqrt()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nu={self.nu}"


class BalancedKernel(GaussianKernel):
    """A `GaussianKernel` on standardised columns z that are then mixed to M⁻¹z."""

    def __init__(self, scale: float, mixing: Tensor | None, narrowing: float = 1.0) -> None:
        super().__init__(scale=scale)
        self.mixing = mixing
        self.narrowing = narrowing

    def _frame(self, x: Tensor) -> KernelFrame:
        frame = fit_frame(x, None, self.scale * self.narrowing, whiten=False)
        return KernelFrame(frame.center, frame.scale, self.mixing, frame.weight)

    def _get_name(self) -> str:
        return GaussianKernel.__name__  # the name that results give it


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
        if not all(has_closed_form(part) for part in summands(self.kernel)):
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
            frequencies = self._frequencies(index, x.shape[-1], 0)[0].to(x)
            left, right = (fourier_basis(frame.points(each) @ frequencies) for each in (x, y))
            total = total + left @ right.mT
        return total

    def _structure(self) -> list[Structure]:
        parts = enumerate(self._parts())
        return [Fourier(part._frame, partial(self._frequencies, index)) for index, part in parts]

    def _parts(self) -> list[RadialKernel]:
        return cast(list[RadialKernel], summands(self.kernel))

    def _frequencies(self, index: int, dim: int, context_dim: int) -> tuple[Tensor, Tensor]:
        """Draws from the spectrum of summand `index`, and from a Gaussian one for the context."""
        source = generator(derive(self.seed, "features", index))
        directions = _normal((self.n_features, dim), source)
        scales = self._parts()[index]._frequency_scales(self.n_features, source)
        return (directions * scales).T, _normal((context_dim, self.n_features), source)

    def __repr__(self) -> str:
        return f"RandomFeatures({self.kernel!r}, n_features={self.n_features}, seed={self.seed})"


def fourier_basis(phases: Tensor) -> Tensor:
    """(..., n, m) phases to (..., n, 2m) features of unit norm: cosines, then sines."""
    return torch.cat([phases.cos(), phases.sin()], -1).mul_(phases.shape[-1] ** -0.5)
