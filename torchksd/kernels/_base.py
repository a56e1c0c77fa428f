"""The kernel base class, and sums."""

import torch
from torch import Tensor, nn

from ._structure import General, Structure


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
