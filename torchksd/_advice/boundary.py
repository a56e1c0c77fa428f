"""Noticing a boundary that the model does not declare."""

import math

import torch
from torch import Tensor

from .._base import derive
from .._data import column_label
from .._model import CannotSampleError, Model

_DECLARE = (
    "If its support is bounded, the p-value is wrong until you declare it, as in "
    "LogDensity(model, support='positive'), or support=constraints.interval(low, high)."
)
_OWN_DRAWS_A_ROW = 30
_OWN_DRAWS_BYTES = 2**26
_FREQUENCIES = (0.0, 0.5, 1.0, 2.0, 4.0)  # per standard deviation


def warn_of_hidden_boundary(model: Model, theta: Tensor) -> None:
    """A density that ends just past the data, or keeps rising there, has an undeclared support."""
    domain = model.domain
    if domain.declared or domain.certain or model.support is not None:
        return
    try:
        suspect = _ends_or_rises(model, theta)
    except (ValueError, RuntimeError, AssertionError):
        suspect = True
    if suspect:
        model.workspace.warn(
            "The model's density is not finite just beyond the data, or keeps rising there. "
            f"{_DECLARE} If not, pass support='real'."
        )


def rejection_doubt(model: Model, theta: Tensor, scores: Tensor, seed: int) -> str | None:
    """What to say if a rejection may come from the support, and not from the data.

    This needs no knowledge of the model's class: its own draws must satisfy Stein's identity, and
    the data must not stop where its density is still high.
    """
    if model.domain.certain:
        return None
    failed = _own_draws_fail(model, theta, derive(seed, "own draws"))
    if failed:
        return (
            "The model's own draws fail the test too, so this rejection says nothing of the data. "
            "Either its density jumps or ends at a boundary that the test does not know, or its "
            f"sampler does not draw from it. {_DECLARE} criticize needs no smooth density."
        )
    reach_is_known = model.domain.declared or failed is not None
    column = None if reach_is_known else _cut_off_column(model, scores)
    if column is None:
        return None
    return (
        f"In x, {column_label(column, model.sample.columns)} stops abruptly where the model's "
        f"density is still high. {_DECLARE} If the model does reach further, pass support='real'."
    )


def _ends_or_rises(model: Model, theta: Tensor) -> bool:
    """Looks outward from the data's lowest corner, and from their highest."""
    x = model.points.detach()
    corners = torch.stack(x.aminmax(dim=0))
    outward = torch.stack([-x.std(0), x.std(0)])
    probes = torch.cat([corners + distance * outward for distance in (0, 0.5, 100)])
    context = None if model.context is None else torch.cat([model.context[:1]] * len(probes))
    if model.traits.has_density and not model.traits.inherits_density:
        edge, near, far = model.log_prob(theta, probes, context).detach().chunk(3)
        rises = (near > edge) & (far > near)
    else:
        scores = model.with_points(probes, context).scores(theta[None])[0]
        edge, near, far = (scores * outward.repeat(3, 1)).sum(1).chunk(3)  # the outward slopes
        rises = (edge > 0) & (near > 0) & (far > 0)
    return bool(((edge.isfinite() & ~near.isfinite()) | rises).any())


def _own_draws_fail(model: Model, theta: Tensor, seed: int) -> bool | None:
    """None if the model cannot sample.

    It takes many more draws than rows, so that a fault which could sway the test stands out.
    """
    affordable = _OWN_DRAWS_BYTES // model.bytes_per_row
    wanted = min(max(_OWN_DRAWS_A_ROW * model.n, 3000), max(affordable, 1000), 100_000)
    rows = slice(0, min(model.n, wanted))
    few = model.with_points(model.points[rows], model.context_of(rows))
    count = -(-wanted // few.n)
    try:
        x = few.draw(theta, count, seed).flatten(0, 1)
        context = None if few.context is None else torch.cat([few.context] * count)
        points = model.to_points(x)
        scores = model.with_points(points, context).scores(theta[None])[0]
    except (CannotSampleError, RuntimeError, TypeError, ValueError, AssertionError):
        return None  # the test itself needs no sampler, so a broken one must not stop it
    sound = scores.isfinite().all(1) & points.isfinite().all(1)
    if model.support is not None:
        sound &= model.support.touches(x)
    if sound.double().mean() < 0.99:
        return True
    points = points[sound]
    scores = scores[sound]
    spread = points.quantile(points.new_tensor([0.16, 0.84]), 0).diff(dim=0) / 2
    largest = 0.0
    for frequency in _FREQUENCIES:
        for phase in (0.0, math.pi / 2) if frequency else (0.0,):
            angles = frequency * points / spread + phase
            terms = scores * angles.cos() - frequency / spread * angles.sin()
            largest = max(largest, _largest_t(terms))
    return largest > 5.5


def _largest_t(terms: Tensor) -> float:
    """Stein's identity says that s·f + f′ has mean 0 in each column, for any bounded f."""
    return float((terms.sum(0).abs() / terms.norm(dim=0)).nan_to_num(0.0).max())


def _cut_off_column(model: Model, scores: Tensor) -> int | None:
    """A column at whose end many rows are missing, for which that may be the only fault."""
    points = model.points.detach()
    if model.n < 40:
        return None
    # The lowest values of −x are the highest of x.
    values, order = torch.cat([points, -points], 1).sort(0)
    slopes = torch.cat([scores, -scores], 1).gather(0, order)
    chance = _chance_of_no_row_beyond(values, slopes)
    cut_off = chance < 0.01 / model.dim
    if not cut_off.any():
        return None
    if len(model.initial):
        # The fit bends to the boundary, so it cannot be right inside, and the end must speak for
        # itself. The limit lets under 1% of wrong fits to a quartic's steep tail through.
        cliff = _log_odds_of_cliff(values)
        cut_off &= (cliff > 0) & (cliff - chance.log10() > 1.35 * math.log(model.n))
    else:
        most = 0.5 if model.n >= 200 else 0.33  # a small sample's tail thins less, and by chance
        cut_off &= (_thinning(values) < most) & _fits_inside(points, scores)
    return int(cut_off.nonzero()[0]) % model.dim if cut_off.any() else None


def _chance_of_no_row_beyond(values: Tensor, slopes: Tensor) -> Tensor:
    """Of the model's mass below the (k + 1)th lowest value, a share r lies below the lowest.

    The chance that k rows all miss that share is (1 − r)ᵏ. r is about the ratio of the densities
    there, which the scores give; their noise is taken off.
    """
    count = min(30, len(values) // 5)
    gaps = values[: count + 1].diff(dim=0)
    slopes = slopes[: count + 1]
    rise = (gaps * (slopes[1:] + slopes[:-1]) / 2).sum(0)
    noise = gaps.norm(dim=0) * slopes.diff(dim=0).std(0) / math.sqrt(2)
    share = (-(rise + noise).clamp_min(0)).exp()
    return (1 - 0.7 * share) ** count


def _rows_at_end(n: int) -> int:
    return min(n // 8, math.isqrt(n))


def _thinning(values: Tensor) -> Tensor:
    """The range of the lowest j values over that of the lowest 4j: ¼ at a cliff, 0.6 in a tail."""
    count = _rows_at_end(len(values))
    return (values[count] - values[0]) / (values[4 * count] - values[0])


def _log_odds_of_cliff(values: Tensor) -> Tensor:
    """The log likelihood ratio of exponential gaps between the lowest values.

    At a cliff their means are equal. Where a density falls linearly to 0, the iᵗʰ has mean ∝ 1/√i.
    """
    count = 4 * _rows_at_end(len(values))
    gaps = values[: count + 1].diff(dim=0)
    rates = torch.arange(1, count + 1, device=gaps.device, dtype=gaps.dtype).sqrt()
    return count * (rates @ gaps / gaps.sum(0)).log() - rates.log().sum()


def _fits_inside(points: Tensor, scores: Tensor) -> bool:
    """By functions that vanish at the ends of the data's range, and so ignore what lies beyond."""
    low, high = points.aminmax(dim=0)
    largest = 0.0
    for half_waves in range(1, 5):
        frequency = half_waves * math.pi / (high - low)
        angles = frequency * (points - low)
        largest = max(largest, _largest_t(scores * angles.sin() + frequency * angles.cos()))
    return 4 * points.shape[1] * math.erfc(largest / math.sqrt(2)) > 0.02
