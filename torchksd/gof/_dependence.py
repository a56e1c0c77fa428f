"""Serial correlation in the rows, as MCMC output has."""

import torch
from torch import Tensor

from .._base.workspace import Workspace

_MOST_ROWS = 20_000
_FEWEST_EFFECTIVE_ROWS = 50


def warn_of_correlation(points: Tensor, workspace: Workspace) -> None:
    points = points[:_MOST_ROWS]
    series = _series(points)
    largest = float((series[1:] * series[:-1]).sum(0).max())
    if largest > max(0.1, 6 / len(points) ** 0.5):
        steps = points.diff(dim=0)
        if not ((steps >= 0).all(0) | (steps <= 0).all(0)).any():  # not merely sorted
            workspace.warn(
                f"Successive rows are correlated ({largest:.2f} at lag 1). If they come from a "
                "chain, the p-value may be too small: thin it, or use KSDTest with "
                "flip_probability='auto'. If they are independent draws that were put in order, "
                "shuffle them."
            )


def automatic_flip_probability(points: Tensor, workspace: Workspace) -> float:
    """Signs must stay alike for longer than the rows do, yet change often within the sample.

    A run length of √(n·(τ − 1)) balances the two, where τ is the autocorrelation time.
    """
    n, time = len(points), _autocorrelation_time(points[:_MOST_ROWS])
    if n / time < _FEWEST_EFFECTIVE_ROWS:
        workspace.warn(
            f"The {n} rows are worth about {n / time:.0f} independent ones, too few for the "
            "dependent bootstrap to be accurate. Run the chain for longer."
        )
    return 1 / (2 + (n * max(time - 1, 0)) ** 0.5)


def _autocorrelation_time(points: Tensor) -> float:
    """The slowest series', summed up to the first lag whose correlation is not positive."""
    n = len(points)
    spectrum = torch.fft.rfft(_series(points), 2 * n, dim=0)
    correlation = torch.fft.irfft(spectrum.abs().square(), dim=0)[1 : n // 2]
    return 1 + 2 * float((correlation * (correlation > 0).cumprod(0)).sum(0).max())


def _series(points: Tensor) -> Tensor:
    """Each column and its distance from its mean, centred and of unit norm.

    A chain that swings from side to side, as HMC can, is slow only in the distances.
    """
    gaps = points - points.mean(0)
    distances = gaps.abs()
    series = torch.cat([gaps, distances - distances.mean(0)], 1)
    return torch.nn.functional.normalize(series, dim=0, eps=torch.finfo(series.dtype).tiny)
