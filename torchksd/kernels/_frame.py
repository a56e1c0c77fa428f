"""The change of variables that gives a radial kernel a bandwidth of 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.tensors import cholesky, invert_lower, median, transform

_MEDIAN_ROWS = 1000


@dataclass(frozen=True)
class KernelFrame:
    """z = L⁻¹(x − center), with L = diag(scale)·mixing. A score s becomes Lᵀs.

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
        if not (_same(self.center, other.center) and _same(self.mixing, other.mixing)):
            return None
        low, high = (float(end) for end in (self.scale / other.scale).aminmax())
        return high if high - low <= 1e-15 * high else None


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return torch.equal(first, second)


def fit_frame(x: Tensor, bandwidth: float | str | None, scale: float, whiten: bool) -> KernelFrame:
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
        length = one * (scale * d**0.5 if bandwidth is None else bandwidth)
    return KernelFrame(center, spread * length[..., None, None], mixing, length**-2)


def _median_length(z: Tensor) -> Tensor:
    """ℓ with 2ℓ² the median squared distance, on evenly spaced rows if there are many."""
    z = z[..., :: -(-z.shape[-2] // _MEDIAN_ROWS), :]
    first, second = torch.triu_indices(z.shape[-2], z.shape[-2], 1, device=z.device)
    squared = squared_distances(z, z)[..., first, second]
    middle = (median(squared, -1) - median(-squared, -1)) / 2
    return (middle / 2).sqrt()


def squared_distances(x: Tensor, y: Tensor, dots: Tensor | None = None) -> Tensor:
    """By a matrix product, as `torch.cdist` has no second derivative. Centre the rows first."""
    dots = x @ y.mT if dots is None else dots
    norms = x.square().sum(-1)[..., :, None] + y.square().sum(-1)[..., None, :]
    return norms.sub_(dots, alpha=2).clamp_min_(0)
