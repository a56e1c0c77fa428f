"""How much of the misfit a finding accounts for, on one scale for all kinds of fault.

Mend the model by the factor exp(β·f(x)), where f are the features that a finding is about. Each
row's datum then has the chance exp(β·f) / Σ exp(β·f) among the points of its row. The gain is
twice the log likelihood that the best β adds. One row adds at most 2·log(slots), however far out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from ..pool.points import Pool

Events = Callable[[slice], Tensor]  # some rows, to booleans of shape (rows, slots, events)

_STRONGEST = 12.0  # the largest |β| of a single feature
_MOST_POINTS = 2**17
_STEP_SIZES = (1.0, 0.5, 0.2, 0.05, 0.0)
_RIDGE = 0.1


def tilt_of(pool: Pool, *features: Tensor) -> Tensor:
    """(rows, slots, k) on evenly spaced rows, from features of shape (n, slots, ...)."""
    rows = tilted_rows(pool)
    parts = [part[rows].reshape(len(part[rows]), pool.slots, -1).float() for part in features]
    return torch.cat(parts, -1).nan_to_num(0.0)


def tilted_rows(pool: Pool) -> slice:
    return slice(0, pool.n, -(-pool.n * pool.slots // _MOST_POINTS))


def strength_of(pool: Pool, tilt: Tensor, searched: int = 1) -> float:
    """The gain on all the rows, less what chance gives to the best of `searched` such findings."""
    by_chance = 3 * tilt.shape[-1] + 2 * math.log(searched)
    return (gain(tilt) - by_chance) * pool.n / len(tilt)


def gain(tilt: Tensor) -> float:
    """By Newton's method, for (rows, slots, k) features."""
    f = tilt - tilt.mean(1, keepdim=True)
    f = f / f.square().mean((0, 1)).sqrt().clamp_min(1e-6)
    ridge = _RIDGE * torch.eye(f.shape[-1], dtype=f.dtype, device=f.device)
    sizes = f.new_tensor(_STEP_SIZES)
    beta = f.new_zeros(f.shape[-1])
    best = 0.0
    for _ in range(10):
        chances = (f @ beta).softmax(1)[..., None]
        means = (chances * f).sum(1)
        gaps = (f - means[:, None]).mul_(chances.sqrt()).flatten(0, 1)
        slope = (f[:, 0] - means).sum(0) - _RIDGE * beta
        step = torch.linalg.solve_ex(gaps.T @ gaps + ridge, slope).result.nan_to_num(0, 0, 0)
        trials = beta[:, None] + step[:, None] * sizes
        logits = f @ trials
        logs = (logits[:, 0] - logits.logsumexp(1) + math.log(f.shape[1])).sum(0)
        value, chosen = (2 * logs - _RIDGE * trials.square().sum(0)).max(0)
        beta = trials[:, chosen]
        before, best = best, float(value)
        if best - before < 0.2 + 0.01 * best:
            break
    return best


def is_explained_by(tilt: Tensor, causes: Tensor) -> bool:
    """Whether little is left of a finding once some others are mended."""
    left = gain(torch.cat([causes, tilt], -1)) - gain(causes)
    return left < max(0.35 * gain(tilt), 10 + 2 * tilt.shape[-1])


class Change(NamedTuple):
    """The best mend by one feature, for a finding that needs its β or the feature's means."""

    beta: float
    gain: float
    observed: float  # the feature's mean in the data
    expected: float  # and in the companions


def fit_change(feature: Tensor, offset: Tensor | float = 0.0) -> Change:
    """Of an (n, slots) feature. The offset is β·feature of a change that was made already."""
    feature = feature.double()

    def loss(beta: float) -> float:
        return -2 * float((beta * feature + offset).log_softmax(1)[:, 0].sum())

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
    like: dict[str, Any] = {"dtype": observed.dtype, "device": observed.device}
    shares = torch.linspace(0, 1, pool.slots + 1, **like)
    betas = torch.linspace(-math.asinh(_STRONGEST), math.asinh(_STRONGEST), 1001, **like).sinh()
    gains = betas[:, None] * observed - (betas.expm1()[:, None] * shares).log1p() @ rows_with
    gain, best = gains.max(0)
    expected = ((pool.slots * shares @ rows_with).round() - observed) / (pool.slots - 1)
    figures = torch.stack([betas[best], 2 * gain, observed / pool.n, expected / pool.n], 1)
    return [Change(*each) for each in figures.tolist()]
