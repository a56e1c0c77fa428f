"""The dependent signs of the bootstrap for chains."""

import torch
from torch import Tensor

from .._advice import autocorrelations
from .._model import Model

_MOST_ROWS = 20_000


def flip_probabilities(stated: float | str | None, model: Model) -> Tensor | float:
    """The chance that a resample's sign changes at a row. Each chain starts with a fresh sign.

    Signs must stay alike for longer than the rows do, yet change often within the sample. A run
    length of √(n·(τ − 1)) balances the two, where τ is the autocorrelation time.
    """
    if isinstance(stated, float):
        chance = stated
    else:
        chance = 1 / (2 + (model.n * max(autocorrelation_time(model.points) - 1, 0)) ** 0.5)
    starts = model.sample.chain_starts
    return chance if starts is None else torch.where(starts, 0.5, chance)


def autocorrelation_time(points: Tensor) -> float:
    """That of the slowest column, summed up to the first lag whose correlation is not positive.

    A chain that swings from side to side, as HMC can, is slow only in its distance from the mean.
    """
    points = points[:_MOST_ROWS]
    correlations = autocorrelations(torch.cat([points, (points - points.mean(0)).abs()], 1))
    return 1 + 2 * float((correlations * (correlations > 0).cumprod(0)).sum(0).max())
