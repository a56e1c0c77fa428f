"""Rows that depend on their neighbours, as in a chain or in groups with a shared effect."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._runtime.errors import Advice
from .._runtime.seeds import derive, generator
from .._runtime.tensors import thin

# The share of independent samples in which a search finds something. Groups with a shared effect
# show less than a chain does, so after a rejection the search of residuals asks for less.
_FALSE_ALARMS = 1e-6
_FALSE_ALARMS_IN_RESIDUALS = 1e-4
_FOR_KSD_TESTS = (
    "For a chain, thin it, or use KSDTest with flip_probability='auto', or with chains=True for "
    "several. For groups, use criticize with groups=."
)
_MOST_ROWS = 20_000


def dependent_rows(
    x: Tensor,
    seed: int,
    *,
    residuals: Tensor | None = None,
    rejected: bool = False,
    remedy: str | None = None,
) -> Advice | None:
    """For (n, d) rows. With a context, x may follow it, and only its `residuals` must not.

    `remedy` replaces that for the KSD tests.
    """
    series = _ranks(x if residuals is None else residuals, seed)
    n, d = series.shape
    if residuals is None:  # a chain that swings from side to side is slow only in the sizes
        series = torch.cat([series, series.abs()], 1)
    correlations = autocorrelations(series)
    is_keen = rejected and residuals is not None
    column = _slowest_series(
        correlations, n, _FALSE_ALARMS_IN_RESIDUALS if is_keen else _FALSE_ALARMS
    )
    if column is None or correlations[0, column] < 0.1:
        peak = _later_peak(correlations[:, :d], n, remedy)
        if peak or column is None:
            return peak
    first, distant = correlations[[0, n // 20], column].tolist()
    # A correlation that outlasts a twentieth of the rows more often comes from their order.
    if (distant > 0.4 * first and not rejected) or _is_in_order(x[:n]):
        return None
    return Advice(
        "dependence",
        f"Neighbouring rows are correlated ({first:.2f} from one to the next), which can make the "
        f"result look surer than it is. {remedy or _FOR_KSD_TESTS} If the rows are independent and "
        "were only put in order, the result stands.",
    )


def interleaved_rows(x: Tensor, seed: int) -> Advice | None:
    """For rows that are taken to be chains, in which only neighbours may be correlated."""
    series = _ranks(x, seed)
    return _later_peak(autocorrelations(series), len(series), None)


def inspected(values: Tensor) -> Tensor:
    """The part of (n, ..., d) values that is searched: 5,000 rows of 64 evenly spaced columns."""
    return thin(values.detach()[:5000], at_most=64, dim=-1)


def autocorrelations(series: Tensor) -> Tensor:
    """Of each column, at lags 1 to n/2 − 1."""
    n = len(series)
    standard = normalize(series - series.mean(0), dim=0, eps=torch.finfo(series.dtype).tiny)
    spectrum = torch.fft.rfft(standard, 2 * n, dim=0)
    power = spectrum.real.square() + spectrum.imag.square()
    correlations: Tensor = torch.fft.irfft(power, dim=0)
    return correlations[1 : max(2, n // 2)]


def _ranks(values: Tensor, seed: int) -> Tensor:
    """Centred, with ties broken at random.

    Independent rows then give a random permutation, however rare or extreme their values are.
    """
    values = inspected(values)
    n = len(values)
    source = generator(derive(seed, "ties"), values.device)
    shuffle = torch.randperm(n, generator=source, device=values.device)
    order = shuffle[values[shuffle].T.contiguous().argsort(dim=1, stable=True)]
    places = torch.arange(n, dtype=torch.float64, device=values.device) - (n - 1) / 2
    return places.new_empty(order.shape).scatter_(1, order, places.expand_as(order)).T


def _slowest_series(correlations: Tensor, n: int, false_alarms: float) -> int | None:
    """The one in which the sums of 2, 8 or 32 successive rows vary most surely more than by chance.

    For w independent rows, the ratio of those variances is about χ²/ν, with ν = 3nw/(2w² − 3w + 1)
    (Lo and MacKinlay, 1988).
    """
    widths = correlations.new_tensor([w for w in (2, 8, 32) if w == 2 or 8 * w <= n])[:, None]
    nearest = correlations[:31]
    lags = torch.arange(1, len(nearest) + 1, device=nearest.device)
    ratios = 1 + 2 * (1 - lags / widths).clamp_min(0) @ nearest
    freedom = 3 * n * widths / (2 * widths**2 - 3 * widths + 1)
    pvalues = torch.special.gammaincc(freedom / 2, freedom / 2 * ratios.clamp_min(0))
    least, column = torch.where(ratios > 1.1, pvalues, 1.0).amin(0).min(0)
    return int(column) if least < false_alarms / pvalues.numel() else None


def _later_peak(correlations: Tensor, n: int, remedy: str | None) -> Advice | None:
    """K chains or groups that take turns are correlated at lag K, and not just before it."""
    sizes = correlations.abs()
    if len(sizes) < 2:
        return None
    peaks = torch.where(sizes[1:] > 2 * sizes[:-1], sizes[1:], 0.0).amax(1)
    largest = peaks.max()
    if largest < 0.1 or torch.erfc(largest * (n / 2) ** 0.5) > _FALSE_ALARMS / sizes.numel():
        return None
    lag = int((peaks > 0.8 * largest).nonzero()[0]) + 2
    remedy = remedy or (
        "Use KSDTest with chains=True, on shape (chains, draws, ...), such as "
        f"x.unflatten(0, (-1, {lag})).transpose(0, 1)."
    )
    return Advice(
        "dependence",
        f"Rows {lag} apart are correlated ({float(largest):.2f}), as when {lag} chains or groups "
        f"take turns, which can make the result look surer than it is. {remedy}",
    )


def _is_in_order(x: Tensor) -> bool:
    """Whether the rows are sorted by a column, or a label's values each fill one run of rows."""
    steps = x.diff(dim=0)
    runs = 1 + (steps != 0).sum(0)
    is_sorted = (steps >= 0).all(0) | (steps <= 0).all(0)
    distinct = 1 + (x.sort(0).values.diff(dim=0) != 0).sum(0)
    is_grouped = (x == x.round()).all(0) & (runs == distinct) & (runs < len(x) / 4)
    return bool(((is_sorted | is_grouped) & (runs > 1)).any())


def autocorrelation_time(points: Tensor) -> float:
    """That of the slowest column, summed up to the first lag whose correlation is not positive.

    A chain that swings from side to side, as HMC can, is slow only in its distance from the mean.
    """
    points = points[:_MOST_ROWS]
    correlations = autocorrelations(torch.cat([points, (points - points.mean(0)).abs()], 1))
    return 1 + 2 * float((correlations * (correlations > 0).cumprod(0)).sum(0).max())
