"""Places: the rows in a range, or at a label, of one thing that is known of them, or of two."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._report.numbers import listing
from .._runtime.tensors import ceil_div, running_sum
from .factors import NO_LEVEL, Factor, show
from .ranks import normal_scores, sorted_columns
from .sample import Column

_BINS = 32
_MOST_SEARCHED = 8  # of many ordered covariates, those that go most with the errors
_MOST_VALUES = 2**17  # from which quantiles are taken
# A covariate's prior is shared by these kinds of place. Ranges overlap, so each kind of range
# counts as only so many separate ones.
_TREND, _BEND, _END, _MIDDLE, _LEVEL = 0.3, 0.1, 0.4, 0.2, 0.8
_ENDS, _MIDDLES = 12, 100
_FEW_LEVELS = 8
_ALIKE = 0.2  # a correlation between neighbouring levels


@dataclass(frozen=True, eq=False)
class Covariate:
    """One number for each row, cut into bins: its factor's levels, or else ranges."""

    column: Column
    values: Tensor  # (n,)
    factor: Factor | None = None

    @cached_property
    def edges(self) -> list[float]:
        return cuts([self.values], [step / _BINS for step in range(1, _BINS)])

    @property
    def key(self) -> str:
        """A column's hole or heap is another matter than its ranges."""
        is_lone = self.factor is not None and len(self.factor.values) == 1
        return self.column.name + "=" * is_lone

    @property
    def n_bins(self) -> int:
        return len(self.edges) - 1 if self.factor is None else len(self.factor.values)

    @cached_property
    def bins(self) -> Tensor:
        """(n,). A row that is in none has `n_bins`."""
        if self.factor is None:
            return bins_of(self.values, self.edges)
        codes = self.factor.codes[:, 0].long()
        return codes.masked_fill(codes == NO_LEVEL, self.n_bins)

    @cached_property
    def scores(self) -> Tensor:
        return normal_scores(self.values[:, None])[:, 0]


@dataclass(frozen=True)
class Limit:
    """Some bins of a covariate: any of its levels, or a run of its ranges."""

    covariate: Covariate
    bins: tuple[int, ...]

    @property
    def ends(self) -> tuple[float, float]:
        """Of a range: its values are above the first, and at most the second."""
        return self.covariate.edges[self.bins[0]], self.covariate.edges[self.bins[-1] + 1]

    @property
    def inside(self) -> Tensor:
        return torch.isin(self.covariate.bins, self.covariate.bins.new_tensor(self.bins))


@dataclass(frozen=True, eq=False)
class Place:
    """The rows within all of some limits."""

    limits: tuple[Limit, ...]
    prior: float  # those of all the places sum to about 1
    searched: int = 1  # about how many like it were tried
    trend: Tensor | None = None  # (n,), for a fault that varies, and is worst in the limits

    @cached_property
    def inside(self) -> Tensor:
        """(n,) booleans."""
        return torch.stack([limit.inside for limit in self.limits]).all(0)

    @property
    def weights(self) -> Tensor:
        """(n,): how much of a fault in this place each row has."""
        return self.inside.float() if self.trend is None else self.trend


Scored = tuple[float, Place]  # a place with its z²
Merit = Callable[[Tensor], Tensor]  # of some rows, from their (..., k) sums


def covariates_of(
    context: Tensor, columns: Sequence[Column], factors: Sequence[Factor]
) -> list[Covariate]:
    """Of an (n, c) context, given its `context_factors`."""
    only_levels = {factor.index for factor in factors if factor.is_binary}
    covariates = [Covariate(factor.column, context[:, factor.index], factor) for factor in factors]
    for index, column in enumerate(columns):
        if column.kind != "label" and index not in only_levels:
            covariates.append(Covariate(column, context[:, index]))
    return covariates


def without_echoes(covariates: Sequence[Covariate], given: Sequence[Covariate]) -> list[Covariate]:
    """Those that say more than one of the `given` does, as a prediction from one input does not."""
    ordered = [each.scores for each in given if each.factor is None][: _MOST_SEARCHED * 4]

    def is_echo(scores: Tensor) -> bool:
        return any(torch.cosine_similarity(scores, other, 0).abs() > 0.97 for other in ordered)

    return [each for each in covariates if not is_echo(each.scores)]


def best_places(
    covariates: Sequence[Covariate],
    errors: Tensor,
    variances: Tensor,
    rows: slice = slice(None),
    *,
    positive: bool = False,
) -> list[Scored]:
    """The places where the errors of `rows` are surest not to have mean 0, with their z².

    This is a scan statistic: z² = (Σ errors)² / Σ variances over each place, and then over each
    part of the best. They come in order of prior × exp(z²/2). With `positive`, only means above 0
    count.
    """
    sums = torch.stack([errors, variances], 1).double()
    floor = float(sums[:, 1].mean()) + 1e-12  # so that one or two rows are no place

    def square(totals: Tensor) -> Tensor:
        error = totals[..., 0].clamp_min(0) if positive else totals[..., 0]
        return error.square() / (totals[..., 1].abs() + floor)

    def search(sums: Tensor, among: Sequence[Covariate]) -> list[Scored]:
        found = [
            (z2, replace(place, prior=place.prior / count, searched=place.searched * count))
            for covariate in _likeliest(among, sums[:, 0], rows)
            for z2, place in _places_of(covariate, sums, rows, square, smooth=not positive)
        ]
        return sorted(found, key=_evidence, reverse=True)

    count = len({covariate.column.name for covariate in covariates})
    found = search(sums, covariates)
    z2, first = next((each for each in found if each[1].trend is None), (0.0, None))
    if first is not None and z2 > -2 * math.log(first.prior):  # then look for a pocket in it
        name = first.limits[0].covariate.column.name
        others = [covariate for covariate in covariates if covariate.column.name != name]
        found += [
            (z2, Place(first.limits + p.limits, first.prior * p.prior, first.searched * p.searched))
            for z2, p in search(sums * first.inside[rows, None], others)
            if p.trend is None
        ]
    return sorted(found, key=_evidence, reverse=True)


def best_runs(sums: Tensor, merit: Merit) -> list[tuple[float, range]]:
    """From (bins, k) sums: the best run of bins that reaches an end, and the best that does not."""
    below = torch.nn.functional.pad(running_sum(sums), (0, 0, 1, 0))
    merits = merit(below - below[:, None]).nan_to_num(0.0).triu(1)  # [i, j] is bins i to j − 1
    merits[0, -1] = 0
    middles = torch.nn.functional.pad(merits[1:, :-1], (0, 1, 1, 0))
    found = []
    for table in (merits - middles, middles):
        start, stop = divmod(int(table.argmax()), len(table))
        found.append((float(table.max()), range(start, stop)))
    return found


def sums_by_bin(values: Tensor, bins: Tensor, n_bins: int) -> Tensor:
    """(n_bins, ...), without the values that are in no bin."""
    return values.new_zeros(n_bins + 1, *values.shape[1:]).index_add_(0, bins, values)[:-1]


def bins_of(values: Tensor, edges: list[float]) -> Tensor:
    """Bin i is above edge i and at most the next. A missing value is past the last."""
    bins = torch.bucketize(values.contiguous(), values.new_tensor(edges[1:-1]))
    return bins.masked_fill_(values.isnan(), len(edges) - 1)


def quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    """Of the values that are not missing; NaN if all are."""
    values = values[:: ceil_div(values.numel(), _MOST_VALUES) or 1].flatten()
    ordered = sorted_columns(values[~values.isnan(), None])[0][0]
    if not len(ordered):
        return values.new_full((len(levels),), math.nan)
    return ordered[[min(int(level * len(ordered)), len(ordered) - 1) for level in levels]]


def cuts(samples: Sequence[Tensor], levels: Sequence[float]) -> list[float]:
    """From −∞ to ∞: numbers near the samples' quantiles, with no more digits than they need."""
    found = [value for sample in samples for value in quantiles(sample, levels).tolist()]
    values = sorted({value for value in found if math.isfinite(value)})
    edges = set()
    for index, value in enumerate(values):
        near = values[max(0, index - 2) : index + 3]
        spacing = (near[-1] - near[0]) / max(1, len(near) - 1)
        if found.count(value) == 1 and 1e-300 < spacing < math.inf:  # a common value stays exact
            value = round(value, -math.floor(math.log10(spacing)))
        edges.add(value)
    return [-math.inf, *sorted(edges), math.inf]


def _evidence(found: Scored) -> float:
    """log(prior × exp(z²/2))."""
    return found[0] / 2 + math.log(found[1].prior)


def _likeliest(covariates: Sequence[Covariate], errors: Tensor, rows: slice) -> list[Covariate]:
    """All the factors, and the ordered covariates whose trend or bend goes most with the errors."""
    ordered = [covariate for covariate in covariates if covariate.factor is None]
    if len(ordered) > _MOST_SEARCHED:
        scores = torch.stack([covariate.scores[rows] for covariate in ordered]).to(errors)
        slopes = torch.stack([scores @ errors, (scores.square() - 1) @ errors / 2**0.5])
        ordered = [ordered[i] for i in slopes.abs().amax(0).topk(_MOST_SEARCHED).indices.tolist()]
    return ordered + [covariate for covariate in covariates if covariate.factor is not None]


def _places_of(
    covariate: Covariate, sums: Tensor, rows: slice, square: Merit, smooth: bool
) -> Iterator[Scored]:
    """One covariate's best place of each kind, with its z². Trends are tried if `smooth`."""
    count = covariate.n_bins
    by_bin = sums_by_bin(sums, covariate.bins[rows], count)

    def place(bins: Sequence[int], share: float, searched: int) -> Place:
        return Place((Limit(covariate, tuple(bins)),), share / searched, searched)

    def of_some_rows(totals: Tensor) -> Tensor:
        return square(totals) * (totals[..., 1] < 0.95 * sums[:, 1].sum())

    if covariate.factor is not None:
        z2, level = of_some_rows(by_bin).max(0)
        yield float(z2), place([int(level)], _LEVEL, count)
        if smooth and count > 2 and not _follows_the_numbers(covariate, by_bin):
            # Each level has a fault of its own; those like the worst are told.
            means, squares = by_bin[:, 0] / (by_bin[:, 1] + sums[:, 1].mean()), square(by_bin)
            alike = (means / means[level] > 0.5) & (squares >= min(9.0, float(squares[level])))
            chance = count - 1 + 4 * math.sqrt(count - 1)  # that so many levels add to a z²
            trend = torch.nn.functional.pad(means, (0, 1)).float()[covariate.bins]
            told = place(alike.nonzero()[:, 0].tolist() or [int(level)], 1, count)
            yield float(squares.sum()), replace(told, prior=math.exp(-chance / 2), trend=trend)
        return
    (at_end, end), (in_middle, middle) = best_runs(by_bin, of_some_rows)
    if middle:
        yield in_middle, place(middle, _MIDDLE, _MIDDLES)
    if not end:
        return
    yield at_end, place(end, _END, _ENDS)
    if smooth:  # a trend is told by the quarter at either end, or by the half between
        first, last = max(1, count // 4), count - max(1, count // 4)
        runs = [range(first), range(last, count), range(first, last)]
        scores = covariate.scores
        bend = (scores**2 - 1).masked_fill(covariate.values.isnan(), 0)
        for trend, share, shown in ((scores, _TREND, runs[:2]), (bend, _BEND, runs)):
            run = max(shown, key=lambda run: float(square(by_bin[run.start : run.stop].sum(0))))
            weights = trend[rows].double()
            totals = torch.stack([weights @ sums[:, 0], weights.square() @ sums[:, 1]])
            yield float(square(totals)), replace(place(run, 1, 1), prior=share, trend=trend)


def _follows_the_numbers(covariate: Covariate, by_bin: Tensor) -> bool:
    """Whether the levels are numbers with errors like their neighbours', as a range's are."""
    factor = covariate.factor
    if factor is None or factor.column.kind in ("label", "date") or len(by_bin) < _FEW_LEVELS:
        return False
    order = by_bin.new_tensor(factor.values).nan_to_num(math.inf).argsort()
    z = (by_bin[:, 0] / by_bin[:, 1].abs().clamp_min(1e-12).sqrt())[order]
    return bool(z[1:] @ z[:-1] > _ALIKE * z @ z)


def where_of(limits: Sequence[Limit]) -> dict[str, Any]:
    """For each covariate's name, its labels or the ends of its range."""
    where: dict[str, Any] = {}
    for limit in limits:
        column, factor = limit.covariate.column, limit.covariate.factor
        if factor is not None:
            where[column.name] = [factor.label_of(level) for level in limit.bins]
        else:
            are_dates = [column.kind == "date" and math.isfinite(end) for end in limit.ends]
            ends = zip(limit.ends, are_dates, strict=True)
            where[column.name] = tuple(show(end, column) if date else end for end, date in ends)
    return where


def name_limits(limits: Sequence[Limit]) -> str:
    """Such as "distance is above 1,400 and carrier is 'AA' or 'UA'"."""
    parts = []
    for limit in limits:
        covariate, factor = limit.covariate, limit.covariate.factor
        if factor is not None:
            levels = sorted(limit.bins, key=factor.values.__getitem__)
            state = listing([factor.name_of(level) for level in levels], "or")
        else:
            values = covariate.values[limit.inside]
            is_one = bool(len(values)) and bool(values.min() == values.max())
            state = name_range(limit.ends, covariate.column)
            state = show(float(values[0]), covariate.column) if is_one else state
        parts.append(f"{covariate.column.name} is {state}")
    return " and ".join(parts)


def name_range(ends: tuple[float, float], column: Column | None) -> str:
    """Such as "above 3 and at most 7"."""
    is_date = column is not None and column.kind == "date"
    words = ("after", "no later than") if is_date else ("above", "at most")
    sides = zip(words, ends, strict=True)
    return " and ".join(f"{word} {show(end, column)}" for word, end in sides if math.isfinite(end))
