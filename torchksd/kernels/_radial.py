"""Kernels that depend only on distance."""

import torch
from torch import Tensor

from .._base import positive_float
from ._base import Kernel
from ._frame import KernelFrame, fit_frame, squared_distances
from ._structure import Curvature, General, Profile, Radial, Structure


class RadialKernel(Kernel):
    """The bandwidth rules that the built-in kernels share."""

    _gaussian = False
    _analytic = False

    def __init__(
        self, bandwidth: float | str | None = None, *, scale: float = 0.5, whiten: bool = False
    ) -> None:
        super().__init__()
        if isinstance(bandwidth, str) and bandwidth != "median":
            raise ValueError(f"bandwidth must be a number, 'median' or None; got {bandwidth!r}.")
        if bandwidth is not None and not isinstance(bandwidth, str):
            bandwidth = positive_float("bandwidth", bandwidth)
            if whiten:
                raise ValueError(
                    "A numeric bandwidth is in the data's own units, so it cannot go with "
                    "whiten=True. Set scale= in its place."
                )
        self.bandwidth = bandwidth
        self.scale = positive_float("scale", scale)
        self.whiten = bool(whiten)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """k(xᵢ, yⱼ), of shape (n, m). A bandwidth that comes from data comes from x."""
        frame = self._frame(x)
        return self._value(squared_distances(frame.points(x), frame.points(y)))

    def _structure(self) -> list[Structure]:
        if not has_closed_form(self):
            return [General(self)]
        curvature = self._curvature if self._analytic else None
        return [Radial(self._frame, self._value, self._profile, self._gaussian, curvature)]

    def _frame(self, x: Tensor) -> KernelFrame:
        return fit_frame(x, self.bandwidth, self.scale, self.whiten)

    def _value(self, squared: Tensor) -> Tensor:
        """k at bandwidth 1, from squared distances."""
        raise NotImplementedError

    def _profile(self, squared: Tensor, dim: int) -> Profile:
        """k and its derivatives at bandwidth 1, from squared distances."""
        raise NotImplementedError

    def _curvature(self, squared: Tensor) -> Curvature:
        raise NotImplementedError

    def _frequency_scales(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, 1) factors that turn standard normal vectors into draws from k's spectrum."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        text = (
            f"scale={self.scale:g}" if self.bandwidth is None else f"bandwidth={self.bandwidth!r}"
        )
        return text + (", whiten=True" if self.whiten else "")


def has_closed_form(kernel: Kernel) -> bool:
    """False for a subclass that changes the value, as the built-in derivatives would be wrong."""
    return type(kernel).forward is RadialKernel.forward


def normal(shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)


def decay(exponent: Tensor) -> Tensor:
    """exp(exponent), kept above the subnormal numbers, which slow every later product."""
    return exponent.clamp_min(-60.0 if exponent.dtype == torch.float32 else -500.0).exp_()
