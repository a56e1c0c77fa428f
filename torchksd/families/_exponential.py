"""Exponential families, whose score is linear in θ."""

import math

import torch
from torch import Tensor, nn
from torch.distributions.constraints import Constraint

from .._runtime.devices import dtype_on
from .._runtime.errors import positive_float, positive_int
from .._support.constraints import parse_support
from ._base import Family, as_matrix, zeros

_GRID_POINTS = 2**15


class ExponentialFamily(Family):
    """p_θ(x) ∝ exp(θ·T(x) + log_base(x)). Score matching and minimum KSD have closed forms.

    A subclass defines `sufficient_statistics`, and may define `log_base` and `sample(n)`.

    >>> class Quartic(ExponentialFamily):
    ...     def sufficient_statistics(self, x):
    ...         return torch.cat([x**2, x**4], dim=1)
    >>> Quartic(dim=1, n_statistics=2).theta.shape
    torch.Size([2])
    """

    dim: int
    _exact_derivatives = True
    _fitted_by_default = True
    _closed_form = ("linear", {"theta"})

    def __init__(
        self, dim: int, n_statistics: int, *, support: Constraint | str | None = None
    ) -> None:
        super().__init__()
        self.dim = positive_int("dim", dim)
        self.support = parse_support(support)
        self.theta = nn.Parameter(zeros(positive_int("n_statistics", n_statistics)))

    def sufficient_statistics(self, x: Tensor) -> Tensor:
        """T(x), of shape (n, n_statistics), for x of shape (n, dim)."""
        raise NotImplementedError(f"{type(self).__name__} must define sufficient_statistics(x).")

    def log_base(self, x: Tensor) -> Tensor:
        """The log base density up to a constant, of shape (n,). It is flat by default."""
        return x.new_zeros(len(x))

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        x = as_matrix(x, self.dim)
        statistics = self.sufficient_statistics(x)
        if statistics.shape != (len(x), len(self.theta)):
            raise ValueError(
                f"sufficient_statistics must return shape (n, {len(self.theta)}); "
                f"got {tuple(statistics.shape)} for {len(x)} rows."
            )
        return statistics @ self.theta.to(statistics) + self.log_base(x).reshape(len(x))


class KernelExponentialFamily(ExponentialFamily):
    """p_θ(x) ∝ N(x; 0, base_std²)·exp(Σⱼ θⱼφⱼ(x)) on the line (Key et al., JMLR 2025).

    φⱼ(x) = uʲ exp(−u²/2) / √j! for j = 1…n_basis, with u = √2·x / lengthscale. The basis lives
    within a few lengthscales of 0, so centre and scale the data first.

    >>> KernelExponentialFamily(4).sample(3, rng=0).shape
    torch.Size([3, 1])
    """

    def __init__(
        self, n_basis: int, lengthscale: float = math.sqrt(2), base_std: float = 3.0
    ) -> None:
        super().__init__(1, positive_int("n_basis", n_basis), support="real")
        self.lengthscale = positive_float("lengthscale", lengthscale)
        self.base_std = positive_float("base_std", base_std)

    def sufficient_statistics(self, x: Tensor) -> Tensor:
        u = math.sqrt(2) * x / self.lengthscale
        basis = [torch.exp(-u * u / 2)]
        for order in range(1, len(self.theta) + 1):
            basis.append(basis[-1] * u / math.sqrt(order))  # neither uʲ nor j! can overflow
        return torch.cat(basis[1:], dim=-1)

    def log_base(self, x: Tensor) -> Tensor:
        return -0.5 * (x[..., 0] / self.base_std) ** 2

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        """From the density on a grid that is fine on the scales of both the basis and the base."""
        dtype = dtype_on(self.theta.device, torch.float64)
        unit = torch.linspace(-1, 1, _GRID_POINTS, dtype=dtype, device=self.theta.device)
        reach = self.lengthscale * (math.sqrt(len(self.theta)) + 6)
        edges = torch.cat([unit * reach, unit * 9 * self.base_std]).sort().values
        widths = edges.diff()
        log_mass = self._log_density((edges[:-1] + widths / 2)[:, None], None) + widths.log()
        cells = torch.multinomial(log_mass.softmax(0), n, replacement=True)
        draws = edges[cells] + widths[cells] * torch.rand_like(widths[cells])
        return draws[:, None].to(self.theta.dtype)

    def extra_repr(self) -> str:
        return f"n_basis={len(self.theta)}"
