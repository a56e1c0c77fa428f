"""Fitting one simple change of the model, which multiplies each probability by exp(θ·feature).

The likelihood is that of `tilt.py`. Here there is one feature at a time, and its θ is kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from .._pool import Pool

Events = Callable[[slice], Tensor]  # some rows, to booleans of shape (rows, slots, events)

_STRONGEST = 12.0  # the largest |θ|


class Change(NamedTuple):
    theta: float
    deviance: float  # twice the log likelihood gained
    observed: float  # the feature's mean in the data
    expected: float  # and in the companions


def fit_change(feature: Tensor, offset: Tensor | float = 0.0) -> Change:
    """Of an (n, slots) feature. The offset is θ·feature of a change that was made already."""
    feature = feature.double()

    def loss(theta: float) -> float:
        return -2 * float((theta * feature + offset).log_softmax(1)[:, 0].sum())

    best = minimize_scalar(loss, bounds=(-_STRONGEST, _STRONGEST), method="bounded")
    means = float(feature[:, 0].mean()), float(feature[:, 1:].mean())
    return Change(float(best.x), loss(0.0) - best.fun, *means)


def fit_events(pool: Pool, events: Events, width: int) -> list[Change]:
    """`fit_change` for many indicators. Only the number of a row's points in each matters."""
    rows_with = pool.x.new_zeros(pool.slots + 1, width)  # by that number, and by event
    observed = pool.x.new_zeros(width)
    for rows in pool.row_slices(width):
        inside = events(rows)
        counts = inside.sum(1)
        rows_with.scatter_add_(0, counts, rows_with.new_ones(1).expand_as(counts))
        observed += inside[:, 0].sum(0)
    like = {"dtype": observed.dtype, "device": observed.device}
    shares = torch.linspace(0, 1, pool.slots + 1, **like)
    thetas = torch.linspace(-math.asinh(_STRONGEST), math.asinh(_STRONGEST), 1001, **like).sinh()
    gains = thetas[:, None] * observed - (thetas.expm1()[:, None] * shares).log1p() @ rows_with
    gain, best = gains.max(0)
    expected = ((pool.slots * shares @ rows_with).round() - observed) / (pool.slots - 1)
    figures = torch.stack([thetas[best], 2 * gain, observed / pool.n, expected / pool.n], 1)
    return [Change(*each) for each in figures.tolist()]
