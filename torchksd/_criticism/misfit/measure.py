"""The misfit of a pool, or of quantiles, from plain regions and learned ones."""

import itertools
import math
from collections.abc import Collection, Iterator

import torch
from torch import Tensor

from ..._data.places import sums_by_bin
from ..._data.ranks import normal_scores
from ..._report.numbers import Estimate
from ..._runtime.tensors import running_sum
from ..checks.coverage import Bins, QuantileCells
from ..checks.direction import learn_directions
from ..pool.points import Pool
from .bounds import Halves, Regions, estimate
from .classifiers import learned_regions
from .inputs import MISSING, Inputs, inputs_of

UNKNOWN = Estimate(math.nan, math.nan, math.nan)
_FINE, _COARSE = 16, 4  # bins of an input alone, and beside another
_MOST_LABELS = 64
_MOST_TABLES = 40  # of two inputs; the critics see the rest


def misfit_of(
    pool: Pool, features: Pool | None, failed: Collection[str], alpha: float, n_fitted: int = 0
) -> Estimate:
    """`failed` are the checks that reject."""
    blocks, inputs = Halves(pool), inputs_of(pool, features)
    plain = list(plain_regions(pool, inputs, blocks))
    if "direction" in failed and pool.dim > 2:  # only then are they worth the wider bounds
        plain += direction_regions(pool, blocks)
    return estimate(blocks, plain, learned_regions(pool, inputs, blocks), alpha, n_fitted)


def misfit_of_quantiles(cells: QuantileCells, alpha: float) -> Estimate:
    blocks = Halves(cells.pool)
    return estimate(blocks, coverage_regions(cells.pool, cells.bins, blocks), [], alpha, 0)


def plain_regions(pool: Pool, inputs: Inputs, blocks: Halves) -> Iterator[Regions]:
    points, is_label, context = inputs
    for index, values in enumerate(points.unbind(2)):
        if is_label[index]:
            yield _best_set(_table(pool, blocks, _bins(values, _MOST_LABELS), _MOST_LABELS + 1))
        runs = _runs(_table(pool, blocks, _bins(values, _FINE), _FINE + 1), 1)
        yield Regions(torch.cat([runs, -runs], 1))
    size, count = _COARSE + 1, min(points.shape[2], _MOST_TABLES)
    coarse = [*_bins(points[..., :count], _COARSE).unbind(2), *_bins(context, _COARSE).T[..., None]]
    pairs = [(a, b) for a in range(count) for b in range(count, len(coarse))]
    pairs += itertools.combinations(range(count), 2)
    tables = [
        _table(pool, blocks, coarse[a] * size + coarse[b], size**2).unflatten(1, (size, size))
        for a, b in pairs[:_MOST_TABLES]
    ]
    if tables:
        boxes = _runs(_runs(torch.stack(tables, 1), 3), 2).flatten(1)
        yield Regions(torch.cat([boxes, -boxes], 1))


def direction_regions(pool: Pool, blocks: Halves) -> Iterator[Regions]:
    """Ranges along the `direction` check's mixes, on the rows that had no part in choosing them."""
    directions, _, tested = learn_directions(pool)
    along = normal_scores((pool.u @ directions).flatten(0, 1)).view(pool.n, pool.slots, -1)
    for scores in along.masked_fill(~tested[:, None, None], MISSING).unbind(2):
        table = _table(pool, blocks, _bins(scores, _FINE), _FINE + 1)
        runs = _runs(table, 1) * pool.n / tested.sum().clamp_min(1)
        yield Regions(torch.cat([runs, -runs], 1))


def coverage_regions(cells: Pool, bins: Bins, blocks: Halves) -> Iterator[Regions]:
    """For quantiles: each span's excess and its shortfall, with ties on the side of the model."""
    surely, possibly = bins.claims()
    gaps = torch.cat([surely - bins.claimed, bins.claimed - possibly], 1)  # (states, regions)
    states, size = cells.x[:, 0, 0].long(), 2 * _COARSE + 1

    def by_place(places: Tensor) -> Tensor:
        codes = (blocks.of_row * size + places) * len(gaps) + states
        counts = sums_by_bin(blocks.weights, codes, len(blocks) * size * len(gaps))
        return counts.view(len(blocks), size, -1) @ gaps

    yield Regions(by_place(torch.zeros_like(states))[:, 0])
    for scores in () if cells.context is None else cells.context_scores.T[:_MOST_TABLES]:
        table = by_place(_bins(scores, size - 1).long())
        yield Regions(_runs(table, 1).flatten(1))
        # Each place may have its own worst span: too wide here, and too narrow there.
        worst = table.take_along_dim(table.sum(0, True).argmax(2, True), 2).sum(1)
        yield Regions(worst, size * math.log(gaps.shape[1]))


def _bins(scores: Tensor, count: int) -> Tensor:
    """Bins of about equal share, from 1 up. A missing cell is in bin 0."""
    bins = (torch.special.ndtr(scores) * count).clamp_max_(count - 1).to(torch.uint8) + 1
    return bins.masked_fill_(scores == MISSING, 0)


def _table(pool: Pool, blocks: Halves, bins: Tensor, count: int) -> Tensor:
    """(blocks, count): in each bin, the data less the mean of their companions."""
    counts = blocks.sizes.new_zeros(2, len(blocks) * count)
    for rows in pool.row_slices(2):
        codes = blocks.of_row[rows, None] * count + bins[rows]
        weights = blocks.weights[rows, None].expand_as(codes)
        counts[0].index_add_(0, codes[:, 0], weights[:, 0])
        counts[1].index_add_(0, codes[:, 1:].flatten(), weights[:, 1:].flatten())
    return (counts[0] - counts[1] / (bins.shape[1] - 1)).view(len(blocks), count)


def _runs(table: Tensor, axis: int) -> Tensor:
    """The sums over each run of bins along one axis."""
    below = torch.cat([torch.zeros_like(table.narrow(axis, 0, 1)), running_sum(table, axis)], axis)
    count = below.shape[axis]
    starts, stops = torch.triu_indices(count, count, 1, device=table.device)
    return below.index_select(axis, stops) - below.index_select(axis, starts)


def _best_set(table: Tensor) -> Regions:
    """All the labels that the data have too often."""
    used = int(table.any(0).sum())
    return Regions((table * (table.sum(0) > 0)).sum(1, True), max(1, used) * math.log(2))
