"""The kernel base class, sums of kernels, and what a kernel says about its structure.

Each summand of a kernel has one of three structures. `structure(kernel)` lists them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.modules import cast_copy
from ._frame import KernelFrame, squared_distances

Gram = Callable[[Tensor, Tensor], Tensor]


class Profile(NamedTuple):
    """A radial kernel and its derivatives, at bandwidth 1."""

    value: Tensor  # k
    slope: Tensor  # g, with ∇₂k = g·(x − y)
    trace: Tensor  # t = tr ∇₁∇₂k


class Curvature(NamedTuple):
    """All that the first and the mixed second derivatives of a radial kernel need."""

    value: Tensor  # k
    slope: Tensor  # g, with ∇₂k = g·(x − y)
    bend: Tensor  # b, with ∇₂g = b·(x − y)


class Frequencies(NamedTuple):
    points: Tensor  # (d, m)
    context: Tensor  # (columns of the context, m)


@dataclass(frozen=True)
class Radial:
    """k depends only on the distance in a frame, and its derivatives have a closed form."""

    frame: Callable[[Tensor], KernelFrame]  # of a sample
    value: Callable[[Tensor], Tensor]  # of squared distances
    profile: Callable[[Tensor, int], Profile]  # of squared distances, and d
    gaussian: bool  # k = exp(−r²/2), so g = k
    # Of squared distances. Only an analytic kernel has it, as only its matrix can have low rank.
    curvature: Callable[[Tensor], Curvature] | None


@dataclass(frozen=True)
class Fourier:
    """k = meanₘ cos(ωₘ·(z − z')), for points z in a frame."""

    frame: Callable[[Tensor], KernelFrame]
    frequencies: Callable[[int, int], Frequencies]  # of d, and the context's number of columns


@dataclass(frozen=True)
class General:
    """Only the value of k is known."""

    kernel: nn.Module


Structure = Radial | Fourier | General


class Kernel(nn.Module):
    """A positive definite kernel. A subclass gives its value; autograd gives the derivatives.

    `forward` sees the data in their own units, and must be twice differentiable at x = y.

    >>> class CauchyKernel(Kernel):
    ...     def forward(self, x, y):
    ...         return 1 / (1 + (x[:, None] - y[None]).square().sum(-1))
    >>> CauchyKernel()(torch.zeros(3, 2), torch.ones(4, 2)).shape
    torch.Size([3, 4])
    """

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The (n, m) matrix k(xᵢ, yⱼ), for x of shape (n, d) and y of shape (m, d)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x, y).")

    def __add__(self, other: "Kernel") -> "SumKernel":
        return SumKernel(self, other) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        return self if other == 0 else NotImplemented  # lets the built-in sum() start

    def _summands(self) -> list["Kernel"]:
        return [self]

    def _structure(self) -> list[Structure]:
        return [General(self)]


class SumKernel(Kernel):
    """k = k₁ + k₂ + …, usually written with `+`. Its Stein core is the sum of theirs.

    A sum is one kernel with one statistic. To test with each kernel and combine the p-values,
    pass a list in its place.

    Args:
        kernels: one or more kernels. Each keeps its own bandwidth.

    >>> from torchksd.kernels import GaussianKernel, IMQKernel
    >>> kernel = GaussianKernel(1.0) + IMQKernel(1.0)
    >>> kernel(torch.zeros(1, 2), torch.ones(1, 2))
    tensor([[1.0750]])
    """

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__()
        if not kernels:
            raise ValueError("SumKernel needs at least one kernel.")
        parts = [part for kernel in kernels for part in require_kernel(kernel)._summands()]
        self.kernels = nn.ModuleList(parts)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([kernel(x, y) for kernel in self.kernels]).sum(0)

    def _summands(self) -> list[Kernel]:
        return [require_kernel(kernel) for kernel in self.kernels]

    def _structure(self) -> list[Structure]:
        return [part for kernel in self._summands() for part in kernel._structure()]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.kernels))


def require_kernel(kernel: object) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be an instance of torchksd.kernels.Kernel, such as GaussianKernel(); "
            f"got {kernel!r}. For your own, subclass Kernel and define forward(x, y)."
        )
    return kernel


def summands(kernel: Kernel) -> list[Kernel]:
    """The parts of a sum of kernels; any other kernel is its own only part."""
    return kernel._summands()


def structure(kernel: Kernel) -> list[Structure]:
    """How each summand of the kernel can be evaluated."""
    return kernel._structure()


def freeze_kernel(kernel: Kernel, x: Tensor) -> Gram:
    """k with its bandwidth set from x once, mapping (..., n, d) and (..., m, d) to (..., n, m)."""
    parts = [_freeze(part, x) for part in structure(kernel)]
    return lambda left, right: sum((part(left, right) for part in parts[1:]), parts[0](left, right))


def _freeze(part: Structure, x: Tensor) -> Gram:
    if isinstance(part, Fourier):
        raise ValueError(
            "RandomFeatures serves the Stein tests only; give the MMD its base kernel."
        )
    if isinstance(part, Radial):
        frame = part.frame(x)
        return lambda a, b: part.value(squared_distances(frame.points(a), frame.points(b)))
    own = cast_copy(part.kernel, x.device, x.dtype).requires_grad_(False)
    return lambda a, b: own(a, b) if a.ndim == 2 else torch.vmap(own)(a, b)
