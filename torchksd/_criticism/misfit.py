"""The misfit: the share of the rows that the model misplaces."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import embedding_bag, pad, softplus

from .._data.places import sums_by_bin
from .._data.ranks import nan_moments, normal_scores
from .._report.numbers import Estimate
from .._runtime.tensors import identity, median, running_sum, spaced
from .checks.coverage import QuantileCells
from .checks.direction import learn_directions
from .features import areas_of, membership
from .findings.sizes import blocks_of
from .pool.points import Pool, drifts_with_errors, less_companions

UNKNOWN = Estimate(math.nan, math.nan, math.nan)
_FINE, _COARSE = 16, 4  # bins of an input alone, and beside another
_MOST_LABELS = 64
_MOST_TABLES = 40  # of two inputs; the critics see the rest
_MOST_BLOCKS = 128
_UNSEEN = 3.0  # rows; a region with none in so many may still hold this many on average
_MOST_COLUMNS = 40  # of wider rows: some columns, the leading axes, and the means of areas
_MOST_CONTEXTS = 32
_FEWEST_TO_SPARE = 4  # companions, for half of them to stand for their law's centre and spread
_MISSING = -6.0  # the score of a missing cell, below those of all the values
Critic = Callable[[Tensor, Tensor], Tensor]  # points and their contexts, to (rows, slots)

_SLOTS = 5  # that a critic sees of each row
_MOST_ROWS = 2**14  # from which the linear critic learns
_MOST_FACTORS = 12  # inputs that enter its products
_FEWEST_ROWS = 1000  # for a network; with fewer it finds no more than the linear critic
_WIDTH = 64
_BINS = 128
_MOST_BINNED = 12
_BATCH = 160  # rows, each with its datum and one companion
_ROWS_PER_STEP, _MOST_STEPS = 30, 1500
_BETTER = 5e-4  # a loss must fall by this much to count
_RATE, _DECAY, _AVERAGING = 6e-3, 0.1, 0.03
_HELD_OUT, _MOST_HELD_OUT = 0.15, 2000  # of a half, to tell when to stop
_STEPS_PER_LOOK = 20
_PATIENCE = (3, 7)  # looks that are no better: before it has found anything, and after


# --------------------------------------------------------------------------------------------------
# The misfit of a pool, or of quantiles: max |P(A) − Q(A)| over some regions A.
#
# Over all regions that is the total variation distance. Ours are plain ranges, sets and boxes, and
# those that critics learn.
# --------------------------------------------------------------------------------------------------


class Regions(NamedTuple):
    """In each block of rows, how many more data than companions each region holds."""

    gaps: Tensor  # (blocks, regions)
    log_searched: float = 0.0  # if the data chose them, the log of how many each was the best of


class Folds:
    """The rows in blocks, with groups kept whole. Even blocks are one fold, and odd the other."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.block_of_row = blocks_of(pool) % _MOST_BLOCKS
        self.n_blocks = int(self.block_of_row.max()) + 1
        self.weights = pool.weighted(pool.x.new_ones(pool.n))
        self.sizes = self.totals(1.0)

    def totals(self, values: Tensor | float) -> Tensor:
        """Each block's weighted sum of (n,) values."""
        return sums_by_bin(self.weights * values, self.block_of_row, self.n_blocks)

    def counts(self, bins: Tensor, n_bins: int) -> Tensor:
        """(blocks, n_bins): the weighted counts in (n, m) bins, averaged over the m of each row."""
        counts = self.sizes.new_zeros(self.n_blocks * n_bins)
        for rows in self.pool.row_slices(2):
            codes = self.block_of_row[rows, None] * n_bins + bins[rows]
            weights = self.weights[rows, None].expand_as(codes)
            counts.index_add_(0, codes.flatten(), weights.flatten())
        return counts.view(self.n_blocks, n_bins) / bins.shape[1]

    def gaps(self, bins: Tensor, n_bins: int) -> Tensor:
        """(blocks, n_bins): in each bin, the data less the mean of their companions."""
        return self.counts(bins[:, :1], n_bins) - self.counts(bins[:, 1:], n_bins)

    def means(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Each region's gap as a share of the rows, and its cluster-robust standard error."""
        n, count = self.sizes.sum(), self.n_blocks
        means = gaps.sum(0) / n
        squares = (gaps - self.sizes[:, None] * means).square().sum(0) * count / max(1, count - 1)
        # A rare region's own variance is too small, and a group may hold many of its rows at once.
        design_effect = (squares.max() / (n / 4)).clamp_min(1)
        return means, (squares + _UNSEEN * design_effect).sqrt() / n


def estimate(
    folds: Folds, plain: Sequence[Regions], learned: Sequence[Tensor], alpha: float, n_fitted: int
) -> Estimate:
    """The largest gap, with Student's t bounds. `learned` are (n,) gaps, by cross-fitting.

    The lower bound allows for the search, by Bonferroni's rule. The upper one needs no correction:
    it fails only if the bound of the one worst region does.
    """

    def quantile(tail: float, log_searched: float = 0.0) -> float:
        tail = math.exp(max(math.log(tail) - log_searched, -600))
        return -float(stdtrit(max(1, folds.n_blocks - 1), tail))

    gaps = torch.cat([each.gaps for each in plain], 1)
    counts = torch.tensor([each.gaps.shape[1] for each in plain], device=gaps.device)
    means, errors = folds.means(gaps)
    # Half of α is for the plain regions, and each table of them has an equal part.
    t = [quantile(alpha / 2 / len(plain) / table.shape[1], searched) for table, searched in plain]
    low = (means - errors * gaps.new_tensor(t).repeat_interleave(counts)).max()
    high = (means + errors * quantile(alpha)).max()
    # The best plain region is a learned one too, unless all the rows had a part in choosing it.
    is_blind = gaps.new_tensor([not each.log_searched for each in plain]).repeat_interleave(counts)
    best = torch.empty_like(gaps[:, 0])
    for half in (0, 1):
        best[half::2] = gaps[half::2, (gaps[1 - half :: 2].sum(0) * is_blind).argmax()]
    means, errors = folds.means(torch.stack([best, *map(folds.totals, learned)], 1))
    # Each half has chosen the other's region, which can double the variance of their sum.
    low = low.maximum((means - errors * 2**0.5 * quantile(alpha / 2 / len(means))).max())
    high = high.maximum((means + errors * quantile(alpha)).max())
    value, lower, upper = torch.stack([means.max(), low, high]).clamp(0, 1).tolist()
    # A fit hides its own error from these rows: about √(p/n) standard deviations in all.
    hidden = math.sqrt(n_fitted / float(folds.sizes.sum()) / (2 * math.pi))
    return Estimate(max(value, lower), lower, min(1.0, math.hypot(upper, hidden)))


def rows_to_decide(misfit: Estimate, tolerance: float, n: int) -> float:
    """About how many rows would bring a bound past the tolerance, if the value stayed as it is."""
    margin = misfit.high - misfit.value if misfit.value <= tolerance else misfit.value - misfit.low
    return n * max(1.5, (margin / max(abs(tolerance - misfit.value), tolerance / 10)) ** 2)


def misfit_of(
    pool: Pool, features: Pool | None, failed: Collection[str], alpha: float, n_fitted: int = 0
) -> Estimate:
    """`failed` are the checks that reject."""
    folds = Folds(pool)
    points, is_label, context = _inputs(pool, features)
    plain = list(_plain_regions(folds, points, is_label, context))
    if "direction" in failed and pool.dim > 2:  # only then are they worth the wider bounds
        directions, _, tested = learn_directions(pool)
        along = normal_scores(pool.u @ directions).masked_fill(~tested[:, None, None], _MISSING)
        share = tested.sum().clamp_min(1).double() / pool.n
        plain += [Regions(_ranges(folds, scores) / share) for scores in along.unbind(2)]
    learned = learned_gaps(pool, points, context, folds.block_of_row % 2)
    return estimate(folds, plain, learned, alpha, n_fitted)


def misfit_of_quantiles(cells: QuantileCells, alpha: float) -> Estimate:
    """From each span's excess and its shortfall, with ties on the side of the model."""
    pool, bins, folds = cells.pool, cells.bins, Folds(cells.pool)
    surely, possibly = bins.claims()
    gaps = torch.cat([surely - bins.claimed, bins.claimed - possibly], 1)  # (states, regions)
    states, size = pool.x[:, :1, 0].long(), 2 * _COARSE + 1
    plain = [Regions(folds.counts(states, len(gaps)) @ gaps)]
    for scores in () if pool.context is None else pool.context_scores.T[:_MOST_TABLES]:
        codes = _bins(scores, size - 1).long()[:, None] * len(gaps) + states
        table = folds.counts(codes, size * len(gaps)).unflatten(1, (size, -1)) @ gaps
        plain.append(Regions(_runs(table, 1).flatten(1)))
        # Each place may have its own worst span: too wide here, and too narrow there.
        worst = table.take_along_dim(table.sum(0, True).argmax(2, True), 2).sum(1)
        plain.append(Regions(worst, size * math.log(gaps.shape[1])))
    return estimate(folds, plain, [], alpha, 0)


def _plain_regions(
    folds: Folds, points: Tensor, is_label: list[bool], context: Tensor
) -> Iterator[Regions]:
    """The ranges of each input, a set of its labels, and boxes of it and another or a context."""
    for index, values in enumerate(points.unbind(2)):
        if is_label[index]:  # all the labels that the data have too often
            table = folds.gaps(_bins(values, _MOST_LABELS), _MOST_LABELS + 1)
            log_sets = max(1, int(table.any(0).sum())) * math.log(2)
            yield Regions((table * (table.sum(0) > 0)).sum(1, True), log_sets)
        yield Regions(_ranges(folds, values))
    size, count = _COARSE + 1, min(points.shape[2], _MOST_TABLES)
    coarse = [*_bins(points[..., :count], _COARSE).unbind(2), *_bins(context, _COARSE).T[..., None]]
    pairs = [(a, b) for a in range(count) for b in range(count, len(coarse))]
    pairs += itertools.combinations(range(count), 2)
    tables = [folds.gaps(coarse[a] * size + coarse[b], size**2) for a, b in pairs[:_MOST_TABLES]]
    if tables:
        boxes = _runs(_runs(torch.stack(tables, 1).unflatten(2, (size, size)), 3), 2).flatten(1)
        yield Regions(torch.cat([boxes, -boxes], 1))


def _ranges(folds: Folds, scores: Tensor) -> Tensor:
    """The gaps of each range of some (n, slots) normal scores, and of all that is outside it."""
    runs = _runs(folds.gaps(_bins(scores, _FINE), _FINE + 1), 1)
    return torch.cat([runs, -runs], 1)


def _bins(scores: Tensor, count: int) -> Tensor:
    """Bins of about equal share, from 1 up. A missing cell is in bin 0."""
    bins = (torch.special.ndtr(scores) * count).clamp_max_(count - 1).to(torch.uint8) + 1
    return bins.masked_fill_(scores == _MISSING, 0)


def _runs(table: Tensor, axis: int) -> Tensor:
    """The sums over each run of bins along one axis."""
    below = torch.cat([torch.zeros_like(table.narrow(axis, 0, 1)), running_sum(table, axis)], axis)
    count = below.shape[axis]
    starts, stops = torch.triu_indices(count, count, 1, device=table.device)
    return below.index_select(axis, stops) - below.index_select(axis, starts)


def _inputs(pool: Pool, features: Pool | None) -> tuple[Tensor, list[bool], Tensor]:
    """What a region may ask of a point: its own values and its row's context, and nothing else.

    The checks set each point against the rest of its row. A region that did so could show a larger
    gap than any true one.

    Returns:
        (n, slots, k) normal scores; whether each of the k is a label; and the context's, (n, c).
    """
    pool, is_raw = pool.with_moments(), not pool.conditional
    if pool.conditional and pool.predicted is None:
        pool = _with_predictions(pool)
    some = spaced(pool.dim, at_most=_MOST_COLUMNS)
    x, columns = pool.x[..., some], pool.columns[some]
    parts = [pool.u[..., some].masked_fill(x.isnan(), _MISSING)]
    is_label = [column.kind == "label" for column in columns]
    context = pool.u[:, 0, :0]
    if pool.context is not None:
        scores = pool.context_scores.masked_fill(pool.context.isnan(), _MISSING)
        context = scores[:, :_MOST_CONTEXTS]
    if not is_raw and pool.predicted is not None:
        centres = pool.predicted[:, 0, some]
        is_steady = ~drifts_with_errors(centres, pool.u[:, 0, some])
        steady = pool.predicted[..., some][..., is_steady].flatten(1)[:, :8]
        context = torch.cat([context, normal_scores(steady)], 1)
        # A label, a count or a limit is best seen as it was recorded.
        is_seen = is_steady.tolist()
        raw = [i for i, seen in enumerate(is_seen) if seen and (is_label[i] or len(is_seen) <= 4)]
        parts.append(_scores(x[..., raw]))
        is_label = [False] * len(is_label) + [is_label[index] for index in raw]
    if pool.dim > _MOST_COLUMNS:
        members = membership(pool, areas_of(pool)[:8])
        summaries = [pool.u @ pool.axes, pool.u @ members, pool.u.square() @ members]
        parts.append(_scores(torch.cat(summaries, -1)))
    if pool.log_density is not None:
        log_p = pool.log_density[..., None]
        parts.insert(0, pool.density_scores if is_raw else _scores(log_p.round(decimals=6)))
        is_label.insert(0, False)
    if features is not None:
        parts.append(_scores(features.x[:, : pool.slots, :_MOST_COLUMNS]))
    points = torch.cat(parts, -1)
    is_label += [False] * (points.shape[2] - len(is_label))
    return points, is_label, context


def _with_predictions(pool: Pool) -> Pool:
    """Some companions tell each law's centre and spread, and the rest are compared."""
    if pool.slots <= _FEWEST_TO_SPARE:
        return replace(pool, conditional=False)
    kept = pool.slots // 2 + 1
    spare = pool.x[:, kept:]
    centres, variances = nan_moments(spare, 1)
    # A few draws say little of a spread, so it leans on that of all the rows.
    spreads = (spare.shape[1] * variances + 4 * variances.nanmean(0)).div(spare.shape[1] + 4).sqrt()
    log_density = pool.log_density
    if log_density is not None and not all(column.kind == "label" for column in pool.columns):
        log_density = log_density - median(log_density[:, kept:], 1)[:, None]
    predicted = torch.cat([centres, spreads], 1).nan_to_num(0.0)
    return replace(pool, predicted=predicted, log_density=log_density).subset(slice(None), kept)


def _scores(values: Tensor) -> Tensor:
    """Normal scores, with `_MISSING` for a missing cell."""
    return normal_scores(values).masked_fill(values.isnan(), _MISSING)


# --------------------------------------------------------------------------------------------------
# Learned regions, by cross-fitting: each half of the rows trains a critic f for the other half.
#
# A critic tells data from companions, as in a classifier two-sample test (Lopez-Paz and Oquab,
# ICLR, 2017). Its region is where f > 0.
# --------------------------------------------------------------------------------------------------


def learned_gaps(pool: Pool, points: Tensor, context: Tensor, folds: Tensor) -> list[Tensor]:
    """For each kind of critic, (n,): whether a datum is in its region, less its companions' share.

    `points` are (n, slots, k) inputs, `context` is (n, c), and `folds` is each row's half.
    """
    points, weights = points[:, :_SLOTS], pool.weighted(points.new_ones(pool.n))
    order = torch.randperm(pool.n, generator=pool.generator("critic"), device=points.device)
    halves = [order[folds[order] == half] for half in (0, 1)]
    if min(map(len, halves)) < 8:
        return []
    learning = [rows[:_MOST_ROWS] for rows in halves]
    kinds = [[_linear(points[rows], context[rows], weights[rows]) for rows in learning]]
    if min(map(len, halves)) >= _FEWEST_ROWS // 2:
        source = pool.generator("networks")
        kinds.append(_networks(points, context, weights.clamp_min(0), halves, source))
    found = pool.x.new_zeros(len(kinds), pool.n)
    for gaps, critics in zip(found, kinds, strict=True):
        for critic, half in zip(critics, reversed(halves), strict=True):
            for part in pool.workspace.slices_in_cache(len(half), 16 * _SLOTS * _WIDTH):
                inside = critic(points[half[part]], context[half[part]]) > 0
                gaps[half[part]] = less_companions(inside.to(gaps))
    return list(found)


def _linear(points: Tensor, context: Tensor, weights: Tensor) -> Critic:
    """Fisher's discriminant, w = (Σ + ridge)⁻¹ mean(datum − companions).

    Its features are the inputs, their products, and their products with the context.
    """
    count = min(points.shape[2], _MOST_FACTORS)
    first, second = torch.triu_indices(count, count, 1, device=points.device)

    def features(points: Tensor, context: Tensor) -> Tensor:
        u = points.clamp(-3, 3)
        own = torch.stack([u, u.square() - 1], -1).flatten(2)
        in_context = own[..., : 2 * _SLOTS, None] * context[:, None, None, :_MOST_FACTORS]
        return torch.cat([own, u[..., first] * u[..., second], in_context.flatten(2)], -1)

    values = features(points, context)
    gaps = (less_companions(values) * weights[:, None]).double()
    mean, covariance = gaps.mean(0), gaps.T.cov()
    # Features that differ by no more than chance are held back, so that they add no noise.
    squares = len(gaps) * mean.square() / covariance.diag().clamp_min(1e-12)
    ridge = covariance.diag() * (0.02 + 4 / squares.clamp_min(1e-6)) + 1e-9
    slopes = torch.linalg.solve(covariance + ridge * identity(len(mean), mean), mean).float()
    scores = values @ slopes
    middle = scores[:, 1:].median() + (weights * less_companions(scores)).mean() / 2
    return lambda points, context: features(points, context) @ slopes - middle


class _Networks:
    """For each half, two networks of two layers: one also has an embedding of each input's bin.

    The bins see the heaps in real tables. All four train as one batch, with one flat parameter.
    """

    def __init__(self, n_inputs: int, like: Tensor, source: torch.Generator) -> None:
        self.n_binned = min(n_inputs, _MOST_BINNED)
        self.shapes = [(4, n_inputs, _WIDTH), (4, 1, _WIDTH), (4, _WIDTH, _WIDTH), (4, 1, _WIDTH)]
        self.shapes += [(4, _WIDTH, 1), (4, 1, 1), (2, self.n_binned * _BINS, _WIDTH)]
        scales = [n_inputs**-0.5, 0.5, _WIDTH**-0.5, 0.1, 0.0, 0.0, 0.0]
        parts = [like.new_empty(shape).normal_(generator=source).flatten() for shape in self.shapes]
        self.start = torch.cat([part * scale for part, scale in zip(parts, scales, strict=True)])
        self.sizes = [len(part) for part in parts]

    def __call__(self, parameters: Tensor, inputs: Tensor, bins: Tensor) -> Tensor:
        """From (2, points, ...), one set for each half, to (4, points): the plain ones first."""
        w1, b1, w2, b2, w3, b3, table = self._parts(parameters)
        places = torch.cat([bins[0], bins[1] + table.shape[1]])
        embedded = embedding_bag(places, table.flatten(0, 1), mode="sum")
        offsets = pad(embedded.view(2, -1, _WIDTH), (0, 0, 0, 0, 2, 0))
        hidden = torch.baddbmm(offsets + b1, inputs.repeat(2, 1, 1), w1).relu_()
        return torch.baddbmm(b3, torch.baddbmm(b2, hidden, w2).relu_(), w3)[..., 0]

    def one(self, parameters: Tensor, which: int, points: Tensor, context: Tensor) -> Tensor:
        """That network alone, as a critic."""
        *layers, table = self._parts(parameters)
        w1, b1, w2, b2, w3, b3 = (layer[which] for layer in layers)
        inputs = _joined(points, context[:, None]).flatten(0, 1)
        if which >= 2:
            b1 = b1 + embedding_bag(self.bins(inputs), table[which - 2], mode="sum")
        hidden = torch.addmm(b2, torch.addmm(b1, inputs, w1).relu_(), w2).relu_()
        return torch.addmm(b3, hidden, w3).view(points.shape[:2])

    def bins(self, inputs: Tensor) -> Tensor:
        """The row of the embedding table for each of the first few inputs."""
        ranks = torch.special.ndtr(inputs[..., : self.n_binned])
        bins = (ranks * _BINS).long().clamp_max(_BINS - 1)
        return bins + _BINS * torch.arange(self.n_binned, device=bins.device)

    def _parts(self, parameters: Tensor) -> list[Tensor]:
        parts = zip(parameters.split(self.sizes), self.shapes, strict=True)
        return [part.view(shape) for part, shape in parts]


def _joined(points: Tensor, context: Tensor) -> Tensor:
    return torch.cat([points, context.expand(*points.shape[:-1], -1)], -1)


@torch.enable_grad()
def _networks(
    points: Tensor, context: Tensor, weights: Tensor, halves: list[Tensor], source: torch.Generator
) -> list[Critic]:
    """By the logistic loss, with both sides weighted alike: AdamW, averaging and early stopping."""
    size = min(map(len, halves))
    n_held = min(int(_HELD_OUT * size), _MOST_HELD_OUT)
    held, training = torch.stack([half[:size] for half in halves]).tensor_split([n_held], 1)
    networks = _Networks(points.shape[2] + context.shape[1], points, source)

    def batches(rows: Tensor) -> tuple[Tensor, ...]:
        """From (..., rows): the inputs and bins of their data, and then of one companion each."""
        slots = torch.randint(1, points.shape[1], rows.shape, generator=source, device=rows.device)
        inputs = torch.cat([_joined(points[rows, each], context[rows]) for each in (0, slots)], -2)
        return inputs, networks.bins(inputs), weights[rows]

    def losses(parameters: Tensor, inputs: Tensor, bins: Tensor, shares: Tensor) -> Tensor:
        """Less that of a critic that says nothing."""
        data, model = networks(parameters, inputs, bins).chunk(2, 1)
        return ((softplus(-data) + softplus(model) - math.log(4)) * shares.repeat(2, 1)).mean(1)

    parameters, average = networks.start.clone().requires_grad_(), networks.start.clone()
    momentum, squares = torch.zeros_like(average), torch.zeros_like(average)
    held_batch, step = batches(held), 0
    best: list[tuple[float, int, Critic | None]] = [(math.inf, 0, None)] * 2  # of each half
    while step < min(_MOST_STEPS, 2 * size // _ROWS_PER_STEP):
        shape = (2, _STEPS_PER_LOOK * _BATCH)
        places = torch.randint(training.shape[1], shape, generator=source, device=points.device)
        rows = training.gather(1, places).view(2, _STEPS_PER_LOOK, _BATCH).transpose(0, 1)
        for batch in zip(*batches(rows), strict=True):
            step += 1
            (slope,) = torch.autograd.grad(losses(parameters, *batch).sum(), parameters)
            with torch.no_grad():
                momentum.lerp_(slope, max(0.1, 1 / step))
                squares.lerp_(slope.square_(), max(0.01, 1 / step))
                parameters.mul_(1 - _RATE * _DECAY)
                parameters.addcdiv_(momentum, (squares + 1e-16).sqrt_(), value=-_RATE)
                average.lerp_(parameters, max(_AVERAGING, 4 / (step + 3)))
        for which, loss in enumerate(losses(average, *held_batch).tolist()):
            if loss < best[which % 2][0] - _BETTER:
                best[which % 2] = loss, step, partial(networks.one, average.clone(), which)
        has_found = sum(loss for loss, _, _ in best) / 2 < -8 * _BETTER
        if step - max(last for _, last, _ in best) >= _PATIENCE[has_found] * _STEPS_PER_LOOK:
            break
    return [critic for _, _, critic in best if critic is not None]
