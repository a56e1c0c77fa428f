"""The kernel base class, sums over kernels or columns, and what the form must know of a kernel.

That is the structure of each summand (radial, Fourier, by column or general), and the frame that
its bandwidth sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.devices import like
from .._runtime.errors import positive_float
from .._runtime.modules import cast_copy
from .._runtime.tensors import cholesky, invert_lower, median, thin, transform

_MEDIAN_ROWS = 1000
Gram = Callable[[Tensor, Tensor], Tensor]
Length = float | Tensor  # a bandwidth or a scale; a tensor if it is being learned


@dataclass(frozen=True)
class KernelFrame:
    """The change of variables that gives a radial kernel a bandwidth of 1.

    z = L⁻¹(x − center), with L = diag(scale)·mixing. A score s becomes Lᵀs.

    Tensors may have leading batch axes, one frame for each simulated sample. The Stein core of
    the kernel as the user stated it is `weight` times the core in z.
    """

    center: Tensor  # (..., 1, d)
    scale: Tensor  # (..., 1, d)
    mixing: Tensor | None  # (..., d, d), lower triangular
    weight: Tensor  # (...)

    def points(self, x: Tensor) -> Tensor:
        z = (x - self.center) / self.scale
        return z if self.mixing is None else z @ invert_lower(self.mixing).mT

    def push(self, scores: Tensor) -> Tensor:
        """Lᵀs, for scores laid out as (..., d, n)."""
        if self.mixing is None:
            return scores * self.scale.mT
        return transform(self.mixing.mT * self.scale, scores)

    def adjoint(self, values: Tensor) -> Tensor:
        """The transpose of `push`."""
        if self.mixing is None:
            return values * self.scale.mT
        return transform(self.mixing * self.scale.mT, values)

    def pull(self, scores: Tensor) -> Tensor:
        """The inverse of `push`."""
        if self.mixing is not None:
            scores = invert_lower(self.mixing).mT @ scores
        return scores / self.scale.mT

    def ratio_to(self, other: "KernelFrame") -> float | None:
        """ρ if this frame is `other` with ρ times its bandwidth, and otherwise None."""
        if (self.mixing is None) != (other.mixing is None):
            return None
        low, high = (self.scale / other.scale).aminmax()
        is_alike = (self.center == other.center).all() & (high - low <= 1e-15 * high)
        if self.mixing is not None and other.mixing is not None:
            is_alike &= (self.mixing == other.mixing).all()
        return float(high.where(is_alike, 0.0)) or None


def learnable_length(name: str, value: Length) -> Length:
    """A parameter is kept, so that it gets gradients."""
    number = positive_float(name, value.detach() if isinstance(value, Tensor) else value)
    return value if isinstance(value, nn.Parameter) else number


def plain_number(length: Length) -> float:
    return float(length.detach() if isinstance(length, Tensor) else length)


def fit_frame(
    x: Tensor, bandwidth: Length | str | None, scale: Length, whiten: bool
) -> KernelFrame:
    """The frame of a sample x of shape (..., n, d), from its moments with divisor n."""
    n, d = x.shape[-2:]
    center = x.mean(-2, keepdim=True)
    spread = torch.ones_like(center)
    mixing = None
    if bandwidth is None or whiten:
        variance = (x - center).square().mean(-2, keepdim=True)
        spread = torch.where(variance > 0, variance, 1.0).sqrt()
    if whiten:
        standard = (x - center) / spread
        mixing = cholesky(standard.mT @ standard / n)
    one = x.new_ones(x.shape[:-2])
    if isinstance(bandwidth, str):
        length = _median_length(KernelFrame(center, spread, mixing, one).points(x))
    else:
        stated = scale * d**0.5 if bandwidth is None else bandwidth
        length = one * (like(stated, x).reshape(()) if isinstance(stated, Tensor) else stated)
    return KernelFrame(center, spread * length[..., None, None], mixing, length**-2)


def _median_length(z: Tensor) -> Tensor:
    """ℓ with 2ℓ² the median squared distance, on evenly spaced rows if there are many."""
    z = thin(z, at_most=_MEDIAN_ROWS, dim=-2)
    first, second = torch.triu_indices(z.shape[-2], z.shape[-2], 1, device=z.device)
    squared = squared_distances(z, z)[..., first, second]
    middle = (median(squared, -1) - median(-squared, -1)) / 2
    return (middle / 2).sqrt()


def squared_distances(x: Tensor, y: Tensor, dots: Tensor | None = None) -> Tensor:
    """By a matrix product, as `torch.cdist` has no second derivative. Centre the rows first."""
    dots = x @ y.mT if dots is None else dots
    norms = x.square().sum(-1)[..., :, None] + y.square().sum(-1)[..., None, :]
    return norms.sub_(dots, alpha=2).clamp_min_(0)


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
    # From d and the context's c columns, to the (d, m) and (c, m) frequencies.
    frequencies: Callable[[int, int], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Columns:
    """kⱼ = exp(−(zⱼ − z'ⱼ)²/2) for each column j of the points in a frame."""

    frame: Callable[[Tensor], KernelFrame]


def column_gram(z: Tensor, other: Tensor) -> Tensor:
    """Σⱼ kⱼ, from (..., n, d) and (..., m, d) to (..., n, m)."""
    pairs = zip(z.unbind(-1), other.unbind(-1), strict=True)
    blocks = ((-0.5 * (a[..., :, None] - b[..., None, :]).square()).exp() for a, b in pairs)
    return sum(blocks, next(blocks))


Structure = Radial | Fourier | Columns | nn.Module  # of a plain module, only the value is known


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

    def _structure(self) -> list[Structure]:
        return [self]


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
        parts = [part for kernel in kernels for part in summands(require_kernel(kernel))]
        self.kernels = nn.ModuleList(parts)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([kernel(x, y) for kernel in self.kernels]).sum(0)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.kernels))


class ColumnKernel(Kernel):
    """A Gaussian kernel on each column alone, for a fault in one column of many.

    Column j's score meets a kernel on column j, and the statistic is the sum over the columns. It
    takes time linear in n, and a test with it gives `column_pvalues`. Compare the sliced KSD (Gong,
    Li and Hernández-Lobato, ICLR 2021), and Singhal et al. (arXiv 1904.04478).

    It can miss a fault in how the columns depend on each other. `kernel="aggregate"` covers that
    with kernels on whole rows.

    Args:
        scale: the bandwidth, in each column's standard deviations. It may be an `nn.Parameter`.

    >>> from torchksd import KSDTest
    >>> from torchksd.families import Gaussian
    >>> x = Gaussian(20).sample(300, rng=0)
    >>> x[:, 7] *= 0.6
    >>> pvalues = KSDTest(Gaussian(20), ColumnKernel())(x, rng=0).column_pvalues
    >>> min(pvalues, key=pvalues.get)
    'x7'
    """

    def __init__(self, *, scale: Length = 0.6) -> None:
        super().__init__()
        self.scale = learnable_length("scale", scale)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The sum of the columns' kernels, of shape (n, m). The bandwidths come from x."""
        frame = self._frame(x)
        return column_gram(frame.points(x), frame.points(y))

    def _structure(self) -> list[Structure]:
        return [Columns(self._frame) if type(self).forward is ColumnKernel.forward else self]

    def _frame(self, x: Tensor) -> KernelFrame:
        return fit_frame(x, None, self.scale / x.shape[-1] ** 0.5, whiten=False)

    def extra_repr(self) -> str:
        return f"scale={plain_number(self.scale):g}"


def require_kernel(kernel: object) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be an instance of torchksd.kernels.Kernel, such as GaussianKernel(); "
            f"got {kernel!r}. For your own, subclass Kernel and define forward(x, y)."
        )
    return kernel


def summands(kernel: Kernel) -> list[Kernel]:
    """The parts of a sum of kernels; any other kernel is its own only part."""
    return list(map(require_kernel, kernel.kernels)) if isinstance(kernel, SumKernel) else [kernel]


def structure(kernel: Kernel) -> list[Structure]:
    """How each summand of the kernel can be evaluated."""
    return [part for summand in summands(kernel) for part in summand._structure()]


def may_be_linear(kernel: Kernel, *, low_rank: bool) -> bool:
    """Whether its cost may be linear in n: by its own features, or by `low_rank` if analytic."""
    return all(
        isinstance(part, Fourier | Columns)
        or (low_rank and isinstance(part, Radial) and part.curvature is not None)
        for part in structure(kernel)
    )


def freeze_kernel(kernel: Kernel, x: Tensor) -> Gram:
    """k with its bandwidth set from x once, mapping (..., n, d) and (..., m, d) to (..., n, m)."""
    parts = [_freeze(part, x) for part in structure(kernel)]
    return lambda left, right: sum((part(left, right) for part in parts[1:]), parts[0](left, right))


def _freeze(part: Structure, x: Tensor) -> Gram:
    if isinstance(part, Fourier):
        raise ValueError(
            "RandomFeatures serves the Stein tests only; give the MMD its base kernel."
        )
    if isinstance(part, Radial | Columns):
        with torch.no_grad():
            frame = part.frame(x)
        if isinstance(part, Columns):
            return lambda a, b: column_gram(frame.points(a), frame.points(b))
        return lambda a, b: part.value(squared_distances(frame.points(a), frame.points(b)))
    own = cast_copy(part, x.device, x.dtype).requires_grad_(False)
    return lambda a, b: own(a, b) if a.ndim == 2 else torch.vmap(own)(a, b)
