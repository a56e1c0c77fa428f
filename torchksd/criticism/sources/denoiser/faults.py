"""What is wrong at one noise level, in words, with two figures that show it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...findings.words import number
from .noising import DRAWS
from .residuals import Correction, Residuals

_MOST_NUMBERS = 2**22  # of the draws that are searched for a region
_CENTRES = 64


class Fault(NamedTuple):
    clause: str
    observed: float
    expected: float
    columns: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()


class _Points(NamedTuple):
    """One entry for each draw."""

    rows: Tensor
    places: Tensor  # the coarse x_t, scaled
    predicted: Tensor  # the coarse ε̂
    errors: Tensor  # of the estimate of x


def describe(residuals: Residuals, index: int, kind: Correction) -> Fault:
    """A place or a pair of columns is named only if it stands out from those searched."""
    level = residuals.levels[index]
    if kind in level.totals:
        return _in_a_part(residuals, index, kind)
    points = _noised_again(residuals, index)
    pair = _in_a_pair(residuals, points) if kind.field == "dependence" else None
    fault = pair or _in_a_region(residuals, points, kind.field == "context")
    if fault is not None:
        return fault
    sizes, width = residuals.sizes, residuals.noising.levels[index].widths.sum()
    gain = float(width) * float(level.products[kind].sum() / (sizes @ (sizes.sum() - sizes)))
    seen = "the context" if kind.field == "context" else "its input"
    clause = (
        f"the network's errors can be predicted from {seen}, though no one region stands out: "
        f"removing them would gain about {number(gain)} nats a row, where a perfect network has 0"
    )
    return Fault(clause, gain, 0.0)


def _in_a_part(residuals: Residuals, index: int, kind: Correction) -> Fault:
    layout, level = residuals.layout, residuals.levels[index]
    products, squares = level.totals[kind]
    part = int((products.square() / squares).nan_to_num(0, 0).argmax())
    name = layout.name(kind.detail, part)
    columns = (name,) if layout.is_column(kind.detail) else ()
    where = f", most of all in {name}" if name else ""
    if kind.field == "bias":
        truth = residuals.noising.flat.mean(0)
        observed, expected = _means(residuals, truth, level.mean_error, kind.detail, part)
        words = _compared(name, observed, expected)
        return Fault(f"the network has a bias: {words}", observed, expected, columns)
    slope = float(products[part] / squares[part])
    if kind.field == "shape":
        size = _means(residuals, level.mean_size, level.mean_size, kind.detail, part)[0]
        clause = (
            f"the network removes too {'little' if slope > 0 else 'much'} noise from typical "
            f"values{where}: it predicts {number(size, abs(slope))} on average, and the true noise "
            f"in that direction is {number(size + slope, abs(slope))}"
        )
        return Fault(clause, size + slope, size, columns)
    factor = 1 + slope if kind.field == "noise" else 1 - slope
    figure = number(factor, abs(slope))
    if kind.field == "noise":
        fault = f"removes too {'little' if factor > 1 else 'much'} noise"
        measure = f"the true noise is {figure} times its prediction"
    else:
        fault = f"makes its estimates of the rows too {'small' if factor > 1 else 'large'}"
        measure = f"the true values are {figure} times its estimates"
    if factor < 0.5:  # then the size is not the main fault
        fault = "is far off"
    clause = f"the network {fault}{where}: on average {measure}, where a perfect network has 1"
    return Fault(clause, factor, 1.0, columns)


def _in_a_pair(residuals: Residuals, points: _Points) -> Fault | None:
    layout, d = residuals.layout, points.errors.shape[1]
    if layout.is_grid or points.predicted.shape[1] != d:
        return None
    correlations = torch.corrcoef(torch.cat([points.errors, points.predicted], 1).T)[:d, d:]
    first, second = divmod(int(correlations.nan_to_num().abs().argmax()), d)
    products = points.errors[:, first] * points.predicted[:, second]
    if first == second or not _stands_out(residuals, points, products, d * d):
        return None
    names = layout.name("cell", first), layout.name("cell", second)
    observed = float(correlations[first, second])
    clause = (
        f"the network has the dependence of {names[0]} and {names[1]} wrong: its error in "
        f"{names[0]} has a correlation of {number(observed)} with the noise that it predicts in "
        f"{names[1]}, where a perfect network has 0"
    )
    return Fault(clause, observed, 0.0, names)


def _in_a_region(residuals: Residuals, points: _Points, by_context: bool) -> Fault | None:
    """The neighbourhood, among the noised rows or their contexts, with the clearest mean error."""
    layout, context = residuals.layout, residuals.waves.context
    rows, places, _, errors = points
    if context is not None:
        places = context[rows] if by_context else torch.cat([places, context[rows]], 1)
    centres = places[:: -(-len(places) // _CENTRES)]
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
    if not _stands_out(residuals, points, own_errors, searched):
        return None
    name = layout.name(partition, part)
    observed, expected = _means(residuals, truth, error, partition, part)
    nearest = distances[best // radii.shape[1]].argsort(stable=True)[: int(counts[best])]
    members = list(dict.fromkeys(rows[nearest].tolist()))
    named = layout.sample.positions()[members[:10]].tolist()
    if by_context:
        where = f"for contexts like that of row {named[0]}{_context_of(residuals, members[0])}"
    elif len(truth) <= 3:
        values = zip(layout.sample.x_columns(), truth.tolist(), strict=True)
        centre = ", ".join(f"{column.name} = {number(value)}" for column, value in values)
        where = f"in the region round {centre}"
    else:
        where = f"in the region round row {named[0]}"
    clause = f"the network is wrong {where}: there {_compared(name, observed, expected)}"
    columns = (name,) if layout.is_column(partition) else ()
    return Fault(clause, observed, expected, columns, tuple(named))


def _stands_out(residuals: Residuals, points: _Points, terms: Tensor, searched: int) -> bool:
    """Whether their sum is further from 0 than the largest of so many would be by chance."""
    by_block = terms.new_zeros(len(residuals.sizes))
    by_block.index_add_(0, residuals.block_of[points.rows], terms)
    by_block = by_block[: int(residuals.block_of[points.rows].max()) + 1]
    z = by_block.mean() / by_block.std() * len(by_block) ** 0.5
    return bool(z.abs() > max(3.0, math.sqrt(2 * math.log(searched))))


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
    residuals: Residuals, truth: Tensor, error: Tensor, partition: str, part: int
) -> tuple[float, float]:
    """In one part, the mean of the rows, and that of the network's estimates of them."""
    size, total, total_error = (
        float(residuals.layout.total(values, partition)[part])
        for values in (torch.ones_like(truth), truth, error)
    )
    return total / size, (total + total_error) / size


def _compared(name: str, observed: float, expected: float) -> str:
    gap = abs(observed - expected)
    return (
        f"its estimates of {name or 'the values'} average {number(expected, gap)}, and the true "
        f"values {number(observed, gap)}"
    )


def _context_of(residuals: Residuals, row: int) -> str:
    sample = residuals.layout.sample
    assert sample.context is not None
    values = sample.context[row].flatten().tolist()
    if len(values) > 3:
        return ""
    texts = [
        f"{column.name} = {column.labels[int(value)] if column.labels else number(value)}"
        for column, value in zip(sample.context_columns(), values, strict=True)
    ]
    return f" ({', '.join(texts)})"
