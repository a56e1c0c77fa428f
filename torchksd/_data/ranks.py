"""Putting columns on one scale: by their ranks, and along their principal axes."""

import numpy as np
import torch
from torch import Tensor

from .._runtime.tensors import ceil_div, identity, nan_last

_THINNEST_AXIS = 1e-4  # a smaller variance is within the noise of the ranks


def sorted_columns(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each column of a matrix in order, NaN last, as a row; and the places that they came from."""
    columns = values.detach().T.contiguous()
    if not columns.is_cpu:
        return tuple(nan_last(columns).sort(1))  # type: ignore[return-value]
    order = torch.from_numpy(np.argsort(columns.numpy()))  # several times as fast as torch's
    return columns.gather(1, order), order


def normal_scores(values: Tensor) -> Tensor:
    """Φ⁻¹((rank − ½) / count) within each column of (..., d) values, and 0 for NaN.

    These are normal scores, or rankits. Ties share their middle rank.
    """
    size = values.shape[:-1].numel()
    ordered, order = sorted_columns(values.flatten(0, -2))
    places = torch.arange(size, dtype=torch.int32, device=values.device)
    present = ~ordered.isnan()
    changes = ordered[:, 1:] != ordered[:, :-1]
    edge = changes.new_ones(len(changes), 1)
    first = torch.where(torch.cat([edge, changes], 1), places, 0).cummax(1).values
    last = torch.where(torch.cat([changes, edge], 1), places, size).flip(1).cummin(1).values
    count = present.sum(1, keepdim=True, dtype=torch.int32)
    # Φ⁻¹(p) = √2·erfinv(2p − 1)
    centred = ((first + last.flip(1) + 1 - count).double() / count).where(present, 0.0)
    scores = centred.erfinv_().mul_(2**0.5).float()
    return torch.empty_like(scores).scatter_(1, order, scores).T.contiguous().view(values.shape)


def principal_axes(points: Tensor, start: Tensor) -> Tensor:
    """The map to whitened principal components, largest first, and as many as `start` has columns.

    For wide points, subspace iteration from the random `start` keeps the cost linear in d.
    """
    points = points - points.mean(0)
    if points.shape[1] <= start.shape[1]:
        basis = identity(points.shape[1], points)
    else:
        basis = start
        for _ in range(4):
            basis = torch.linalg.qr(points.T @ (points @ basis)).Q
    reduced = (points @ basis).double()
    variances, vectors = torch.linalg.eigh(reduced.T @ reduced / len(points))
    axes = basis @ (vectors * variances.clamp_min(_THINNEST_AXIS).rsqrt()).float()
    # The sign of an eigenvector is arbitrary, and would differ between two nearby models.
    signs = axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    return (axes * signs).flip(1)


def nan_moments(values: Tensor, dim: int | tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The mean and the variance, uncorrected, of the values that are not NaN. Both keep `dim`."""
    mean = values.nanmean(dim, keepdim=True)
    return mean, (values - mean).square().nanmean(dim, keepdim=True)


def standardize_rows(values: Tensor) -> Tensor:
    """Each point against the mean and spread of its own row."""
    gaps = values - values.nanmean(1, keepdim=True)
    spread = gaps.square().nanmean(1, keepdim=True).sqrt()
    varies = spread > 1e-14 * values.abs().nanmean(1, keepdim=True)
    return torch.where(varies, gaps / spread, 0 * gaps).round(decimals=9)


def some_points(x: Tensor, about: int) -> Tensor:
    """From (n, slots, ...) to (points, ...): all the slots of evenly spaced rows."""
    return x[:: ceil_div(x.shape[0] * x.shape[1], about)].flatten(0, 1)
