"""How well one simple change of the model would explain the data, on one scale for all changes.

The change multiplies a point's probability by exp(θ·feature). Its likelihood is the chance of
picking each datum from among its row's points, which needs no normalizing constant.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from ._pool import Pool

Events = Callable[[slice], Tensor]  # some rows, to booleans of shape (rows, slots, events)

_STRONGEST = 12.0  # the largest |θ|


class Tilt(NamedTuple):
    theta: float
    deviance: float  # twice the log likelihood gained
    observed: float  # the feature's mean in the data
    expected: float  # and in the companions


def fit_tilt(feature: Tensor, offset: Tensor | float = 0.0) -> Tilt:
    """Of an (n, slots) feature. The offset is θ·feature of a change that was made already."""
    feature = feature.double()

    def loss(theta: float) -> float:
        return -2 * float((theta * feature + offset).log_softmax(1)[:, 0].sum())

    best = minimize_scalar(loss, bounds=(-_STRONGEST, _STRONGEST), method="bounded")
    means = float(feature[:, 0].mean()), float(feature[:, 1:].mean())
    return Tilt(float(best.x), loss(0.0) - best.fun, *means)


def fit_events(pool: Pool, events: Events, width: int) -> list[Tilt]:
    """`fit_tilt` for many indicators. Only the number of a row's points in each matters."""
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
    return [Tilt(*each) for each in figures.tolist()]
