"""The default kernels' frame, in which no direction's scores drown the others'."""

import math

import torch
from torch import Tensor

from .._runtime.tensors import cholesky
from ._frame import KernelFrame, fit_frame
from ._radial import GaussianKernel

_MOST_COLUMNS = 1024  # beyond this the eigenvectors cost more than the test
_RATIOS = (1e-4, 1e10)  # the least and most that one direction's eigenvalue may count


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


def balancing(points: Tensor, scores: Tensor) -> Tensor | None:
    """The lower triangular M that evens out the scores; None if they are even already.

    On standardised columns, take the eigenvalues λ of mean s sᵀ over their lower median, and set
    those that are mere noise to 1. Each eigenvector is stretched by √λ, and all are then scaled
    so that the points have mean variance 1.
    """
    n, d = points.shape
    if not 1 < d < min(n, _MOST_COLUMNS):
        return None
    spread = points.std(0, correction=0)
    standard_scores = scores * spread
    values, vectors = torch.linalg.eigh(standard_scores.T @ standard_scores / n)
    ratios = (values / values[(d - 1) // 2]).clamp(*_RATIOS)
    edge = math.sqrt(d / n)  # of the Marchenko–Pastur law
    noise = (ratios > 0.7 * (1 - edge) ** 2) & (ratios < 1.5 * (1 + edge) ** 2)
    if noise.all() or not values[(d - 1) // 2] > 0:
        return None
    stretch = torch.where(noise, 1.0, ratios)  # squared
    variances = ((points - points.mean(0)) / spread @ vectors).square().mean(0)
    stretch = stretch / (stretch * variances).mean()
    mixing = cholesky((vectors / stretch) @ vectors.T)
    return mixing if mixing.isfinite().all() else None


def local_spread(points: Tensor, scores: Tensor, mixing: Tensor | None) -> float:
    """(mean s²)^(−1/2) in the balanced frame: 1 for a normal, and a cluster's own spread."""
    standard_scores = scores * points.std(0, correction=0)
    balanced = standard_scores if mixing is None else standard_scores @ mixing
    return float(balanced.square().mean().rsqrt())
