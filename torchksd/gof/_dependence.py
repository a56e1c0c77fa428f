"""Serial correlation in the rows, as MCMC output has."""

import torch
from torch import Tensor

from .._base import Workspace, median
from .._model import Model

_MOST_ROWS = 20_000
_MOST_COLUMNS_AT_ALL_LAGS = 16
_FEWEST_EFFECTIVE_ROWS = 50


def warn_of_correlation(points: Tensor, workspace: Workspace) -> None:
    points = points[:_MOST_ROWS]
    series = _series(_tamed(points))
    largest = float((series[1:] * series[:-1]).sum(0).max())
    if largest <= max(0.1, 6 / len(points) ** 0.5):
        _warn_of_later_peak(series[:, : points.shape[1]], workspace)
        return
    steps = points.diff(dim=0)
    if not ((steps >= 0).all(0) | (steps <= 0).all(0)).any():  # not merely sorted
        workspace.warn(
            f"Successive rows are correlated ({largest:.2f} at lag 1). If they come from a "
            "chain, the p-value may be too small: thin it, or use KSDTest with "
            "flip_probability='auto', or with chains=True for several. If they are independent "
            "draws that were put in order, shuffle them."
        )


def warn_of_interleaving(points: Tensor, workspace: Workspace) -> None:
    _warn_of_later_peak(_standardized(_tamed(points[:_MOST_ROWS])), workspace)


def flip_probabilities(stated: float | str | None, model: Model) -> Tensor | float:
    """The chance that a resample's sign changes at a row. Each chain starts with a fresh sign."""
    chance = stated if isinstance(stated, float) else _automatic(model.points, model.workspace)
    starts = model.sample.chain_starts
    return chance if starts is None else torch.where(starts, 0.5, chance)


def _automatic(points: Tensor, workspace: Workspace) -> float:
    """Signs must stay alike for longer than the rows do, yet change often within the sample.

    A run length of √(n·(τ − 1)) balances the two, where τ is the autocorrelation time.
    """
    n = len(points)
    time = _autocorrelation_time(points[:_MOST_ROWS])
    if n / time < _FEWEST_EFFECTIVE_ROWS:
        workspace.warn(
            f"The {n} rows are worth about {n / time:.0f} independent ones, too few for the "
            "dependent bootstrap to be accurate. Run the chain for longer."
        )
    return 1 / (2 + (n * max(time - 1, 0)) ** 0.5)


def _warn_of_later_peak(series: Tensor, workspace: Workspace) -> None:
    """K chains that were joined step by step are correlated at lag K, and not just before it."""
    sizes = _autocorrelations(series[:, :_MOST_COLUMNS_AT_ALL_LAGS]).abs()
    if len(sizes) < 2:
        return
    peaks = torch.where(sizes[1:] > 2 * sizes[:-1], sizes[1:], 0.0).amax(1)
    largest = peaks.max()
    if largest > max(0.1, 6 / len(series) ** 0.5):
        lag = int((peaks > 0.8 * largest).nonzero()[0]) + 2
        workspace.warn(
            f"Rows {lag} apart are correlated ({float(largest):.2f}), as when {lag} chains are "
            "interleaved, so the p-value may be too small. Use KSDTest with chains=True, on shape "
            f"(chains, draws, ...), such as x.unflatten(0, (-1, {lag})).transpose(0, 1)."
        )


def _autocorrelation_time(points: Tensor) -> float:
    """The slowest series', summed up to the first lag whose correlation is not positive."""
    correlation = _autocorrelations(_series(points))
    return 1 + 2 * float((correlation * (correlation > 0).cumprod(0)).sum(0).max())


def _autocorrelations(series: Tensor) -> Tensor:
    """At lags 1 to n/2 − 1, for columns that are centred and of unit norm."""
    n = len(series)
    spectrum = torch.fft.rfft(series, 2 * n, dim=0)
    power = spectrum.real.square() + spectrum.imag.square()
    correlation: Tensor = torch.fft.irfft(power, dim=0)
    return correlation[1 : max(2, n // 2)]


def _series(points: Tensor) -> Tensor:
    """Each column and its distance from its mean, centred and of unit norm.

    A chain that swings from side to side, as HMC can, is slow only in the distances.
    """
    return _standardized(torch.cat([points, (points - points.mean(0)).abs()], 1))


def _standardized(series: Tensor) -> Tensor:
    tiny = torch.finfo(series.dtype).tiny
    return torch.nn.functional.normalize(series - series.mean(0), dim=0, eps=tiny)


def _tamed(points: Tensor) -> Tensor:
    """Bounded, so that two outliers cannot pass for a correlation."""
    few = points[:: max(1, len(points) // 64)]
    center = median(few, 0)
    spread = median((few - center).abs(), 0)
    return ((points - center) / (3 * torch.where(spread > 0, spread, 1.0))).tanh()
