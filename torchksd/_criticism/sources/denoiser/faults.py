"""What is wrong at one noise level, with two figures that show it."""

from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from ...._predictors.noising import DRAWS
from ...._report.numbers import listing
from ...._runtime.tensors import thin
from ...findings.fault import Fault
from .residuals import Correction, Residuals

_MOST_NUMBERS = 2**22  # of the draws that are searched for a region
_CENTRES = 64


class _Points(NamedTuple):
    """One entry for each draw."""

    rows: Tensor
    places: Tensor  # the coarse x_t, scaled
    predicted: Tensor  # the coarse ε̂
    errors: Tensor  # of the estimate of x


def describe(residuals: Residuals, index: int, kind: Correction, alpha: float) -> Fault:
    """A part, a region or a pair of columns is named only if it stands out from those searched."""
    if kind in residuals.levels[index].totals:
        return _in_some_parts(residuals, index, kind, alpha)
    points = _noised_again(residuals, index)
    pair = _in_a_pair(residuals, points, alpha) if kind.field == "dependence" else None
    seen = "the context" if kind.field == "context" else "its input"
    unclear = Fault("unclear", form="predictable", details={"region": seen})
    return pair or _in_a_region(residuals, points, kind.field == "context", alpha) or unclear


def _in_some_parts(residuals: Residuals, index: int, kind: Correction, alpha: float) -> Fault:
    layout, level = residuals.layout, residuals.levels[index]
    by_block, squares = (part.double() for part in level.totals[kind])
    # Each block's share of each part's slope, r·h / h·h.
    slopes = (by_block / squares).nan_to_num(0, 0, 0)
    worst = int((by_block.sum(0).square() / squares).nan_to_num(0, 0).argmax())
    is_like = slopes.sum(0) / slopes[:, worst].sum() > 0.5
    inside, outside = (by_block[:, own].sum(1) / squares[own].sum() for own in (is_like, ~is_like))
    if (
        is_like.all()
        or not _reach(inside - outside, len(squares), alpha) < (inside - outside).sum().abs()
    ):
        is_like = torch.ones_like(is_like)
        inside = by_block.sum(1) / squares.sum()
    parts = is_like.nonzero()[:, 0].tolist()
    names = [] if is_like.all() else [layout.name(kind.detail, part) for part in parts]
    slope = float(inside.sum())
    reach = _reach(inside, len(squares) if names else 1, alpha)
    observed, expected, form = 1 + (slope if kind.field == "noise" else -slope), 1.0, kind.field
    if kind.field == "bias":
        truth = residuals.noising.flat.mean(0)
        observed, expected = _means(residuals, truth, level.mean_error, kind.detail, parts)
        reach *= abs((observed - expected) / (slope or 1))
    elif kind.field == "shape":
        expected = _means(residuals, level.mean_size, level.mean_size, kind.detail, parts)[0]
        observed, form = expected + slope, "typical noise"
    columns = tuple(names) if layout.is_column(kind.detail) else ()
    return _sized(
        Fault("denoising", columns, "", form, {"part": listing(names)}), observed, expected, reach
    )


def _sized(fault: Fault, observed: float, expected: float, reach: float) -> Fault:
    gap = observed - expected
    return replace(fault, observed=observed, expected=expected, interval=(gap - reach, gap + reach))


def _in_a_pair(residuals: Residuals, points: _Points, alpha: float) -> Fault | None:
    layout, d = residuals.layout, points.errors.shape[1]
    if layout.is_grid or points.predicted.shape[1] != d:
        return None
    correlations = torch.corrcoef(torch.cat([points.errors, points.predicted], 1).T)[:d, d:]
    first, second = divmod(int(correlations.nan_to_num().abs().argmax()), d)
    products = points.errors[:, first] * points.predicted[:, second]
    share = _reach(_by_block(residuals, points, products), d * d, alpha) / products.sum().abs()
    if first == second or not share < 1:
        return None
    names = layout.name("cell", first), layout.name("cell", second)
    observed = float(correlations[first, second])
    fault = Fault("denoising", names, names[0], "pair", {"other": names[1]})
    return _sized(fault, observed, 0.0, float(share) * abs(observed))


def _in_a_region(
    residuals: Residuals, points: _Points, by_context: bool, alpha: float
) -> Fault | None:
    """The neighbourhood, among the noised rows or their contexts, with the clearest mean error."""
    layout, context = residuals.layout, residuals.waves.context
    rows, places, _, errors = points
    if context is not None:
        places = context[rows] if by_context else torch.cat([places, context[rows]], 1)
    centres = thin(places, at_most=_CENTRES)
    distances = torch.cdist(centres, places, compute_mode="donot_use_mm_for_euclid_dist")
    radii = distances.sort(1).values[:, [len(places) // share for share in (16, 8, 4, 3)]]
    inside = (distances[:, None] <= radii[..., None]).flatten(0, 1).to(errors.dtype)
    counts = inside.sum(1, keepdim=True)
    best = int(((inside @ layout.coarse(errors)).square() / counts).sum(1).argmax())
    weights = inside[best] / counts[best]
    truth, error = weights @ residuals.noising.flat[rows], weights @ errors
    partition, part = _clearest_part(residuals, error)
    own_errors = weights * layout.total(errors, partition)[:, part]
    searched = _CENTRES * layout.total(error, partition).numel()
    share = (
        _reach(_by_block(residuals, points, own_errors), searched, alpha) / own_errors.sum().abs()
    )
    if not share < 1:
        return None
    name = layout.name(partition, part)
    observed, expected = _means(residuals, truth, error, partition, [part])
    nearest = distances[best // radii.shape[1]].argsort(stable=True)[: int(counts[best])]
    members = list(dict.fromkeys(rows[nearest].tolist()))
    fault = Fault(
        "denoising",
        (name,) if layout.is_column(partition) else (),
        form="region",
        details={"region": "contexts" if by_context else "rows", "part": name},
        rows=tuple(layout.sample.positions()[members[:10]].tolist()),
    )
    return _sized(fault, observed, expected, float(share) * abs(observed - expected))


def _by_block(residuals: Residuals, points: _Points, terms: Tensor) -> Tensor:
    blocks = residuals.block_of[points.rows]
    return terms.new_zeros(int(blocks.max()) + 1).index_add_(0, blocks, terms)


def _reach(by_block: Tensor, searched: int, alpha: float) -> float:
    """How far from its mean chance takes the largest of so many sums over the blocks."""
    count = len(by_block)
    return float(stdtrit(max(1, count - 1), 1 - alpha / 2 / searched) * by_block.std() * count**0.5)


def _noised_again(residuals: Residuals, index: int) -> _Points:
    """The same draws as the check saw; of large data, the first few blocks'."""
    parts: list[tuple[Tensor, ...]] = []
    most = _MOST_NUMBERS // max(residuals.noising.flat.shape[1], 4 * _CENTRES)
    for draws in residuals.noising.draws(index, residuals.rows):
        places = residuals.waves.points(draws)[0]
        errors = (draws.noise - draws.predicted) * draws.sigma / draws.alpha
        rows = draws.rows[:, None].expand(-1, DRAWS)
        parts.append((rows, places, residuals.layout.coarse(draws.predicted), errors))
        if len(parts) * rows.numel() >= most:
            break
    return _Points(*(torch.cat(same).flatten(0, 1)[:most] for same in zip(*parts, strict=True)))


def _clearest_part(residuals: Residuals, error: Tensor) -> tuple[str, int]:
    """Where a constant would remove most of this error."""
    layout = residuals.layout
    gains = {
        name: layout.total(error, name).square() / layout.total(torch.ones_like(error), name)
        for name in [*layout.partitions[1:], "cell"]
    }
    partition = max(gains, key=lambda name: float(gains[name].max()))
    return partition, int(gains[partition].argmax())


def _means(
    residuals: Residuals, truth: Tensor, error: Tensor, partition: str, parts: list[int]
) -> tuple[float, float]:
    """In some parts, the mean of the rows, and that of the network's estimates of them."""
    size, total, total_error = (
        float(residuals.layout.total(values, partition)[parts].sum())
        for values in (torch.ones_like(truth), truth, error)
    )
    return total / size, (total + total_error) / size
