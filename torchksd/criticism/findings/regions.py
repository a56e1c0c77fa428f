"""Finding the region where the data and the model's draws differ most, to put it in words.

This runs after the test, and has no part in any p-value.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._data import Column
from ..pool.factors import show
from ..pool.points import Pool
from .views import EVERYWHERE, Interval, View, make_view, rootogram_view
from .words import exact, number, two_shares

_TAILS = (0.002, 0.01, 0.025)
_COARSE = 10  # with no more parts than this, edges leave out the tails, and are kept apart
_MOST_DRAWS = 2**19
_MOST_BARS = 60
_PLAINER = 1.15  # a region with one edge fewer is worth a slightly smaller gap


@dataclass(frozen=True)
class Contrast:
    """One coordinate of the data, (n,), and of the model's draws, (n, m). NaN is a missing cell."""

    label: str
    data: Tensor
    model: Tensor
    column: Column | None = None  # if the coordinate is one, in its own units

    @cached_property
    def values(self) -> Tensor:
        """The data's, without the missing ones."""
        return self.data[~self.data.isnan()]

    @cached_property
    def draws(self) -> Tensor:
        return self.model[~self.model.isnan()]

    @property
    def points(self) -> Tensor:
        return torch.cat([self.data[:, None], self.model], 1)

    @property
    def is_date(self) -> bool:
        return self.column is not None and self.column.kind == "date"

    @property
    def is_whole(self) -> bool:
        """Whether both sides have values, and all of them are whole numbers."""
        return all(len(side) and not side.frac().any() for side in (self.values, self.draws))

    @cached_property
    def tied(self) -> bool:
        """Whether the model's values repeat, as counts and rounded values do."""
        draws = self.draws[:2000]
        return len(draws.unique()) < min(100, len(draws) / 4)

    def inside(self, interval: Interval) -> Tensor:
        """(n, slots)."""
        points = self.points
        return (points > interval[0]) & (points <= interval[1])

    def unit(self, pool: Pool) -> str:
        """What its shares are shares of."""
        has_holes = len(self.values) < len(self.data) or len(self.draws) < self.model.numel()
        return f"the {pool.unit} that have it" if has_holes else pool.unit

    def rounded(self, value: float, scale: float | None = None) -> str:
        is_date = self.is_date and math.isfinite(value)
        return show(round(value), self.column) if is_date else number(value, scale)

    def edges(self, count: int) -> Tensor:
        """Round numbers near the quantiles of both, from −∞ to ∞."""
        inner = [step / count for step in range(1, count)]
        fine = count > _COARSE
        levels = [*_TAILS, *inner, *(1 - tail for tail in _TAILS)] if fine else inner
        both = torch.cat([quantiles(self.values, levels), quantiles(self.draws, levels)])
        both = both[both.isfinite()]
        values = sorted(set(both.sort().values[:: 1 if fine else 2].tolist()))
        if not self.tied:
            values = _rounded(values)
        return self.data.new_tensor([-math.inf, *values, math.inf])

    def phrase(self, interval: Interval) -> str:
        """Such as "above 3"; for values that repeat, such as "at 4 or more"."""
        lower, upper = interval
        points = self.points[self.inside(interval)] if self.tied else self.data[:0]
        if interval == EVERYWHERE:
            return "anywhere"
        if not len(points):
            low, high = (show(end, self.column) if self.is_date else exact(end) for end in interval)
            below, above = ("before", "after") if self.is_date else ("below", "above")
            if lower == -math.inf:
                return f"{below} {high}"
            return f"{above} {low}" if upper == math.inf else f"between {low} and {high}"
        least, most = (show(float(end), self.column) for end in points.aminmax())
        if least == most:
            return f"at {least}"
        if lower == -math.inf:
            return f"at {most} or less"
        return f"at {least} or more" if upper == math.inf else f"between {least} and {most}"


@dataclass(frozen=True)
class Region:
    intervals: tuple[Interval, ...]  # one for each coordinate
    data_share: float
    model_share: float
    gap: float

    def sentence(self, where: str, unit: str = "rows") -> str:
        """`where` completes "11% of rows ...", as "lie above 3" does."""
        data, model = two_shares(self.data_share, self.model_share)
        return f"{data} of {unit} {where}, where the model puts {model}"


def raw_column(pool: Pool, index: int) -> Contrast:
    values = pool.x[..., index]
    return Contrast(pool.names[index], values[:, 0], values[:, 1:], pool.columns[index])


def column(pool: Pool, index: int) -> Contrast:
    """A column; if rows have laws of their own, less the mean of the row's other companions."""
    raw = raw_column(pool, index)
    count = pool.slots - 1
    if not pool.conditional or count < 2:
        return raw
    mean = raw.model.nanmean(1, keepdim=True)
    draws = (raw.model - mean) * math.sqrt((count + 1) / (count - 1))  # as noisy as the data's
    return Contrast(f"{raw.label} less the model's mean", raw.data - mean[:, 0], draws)


def column_view(
    pool: Pool, index: int, region: tuple[Interval, ...] = (), *, raw: bool = False
) -> View:
    """A rootogram of counts, and a histogram of anything else."""
    is_discrete = pool.is_discrete(index)
    contrast = (raw_column if raw or (is_discrete and not region) else column)(pool, index)
    if not (is_discrete and contrast.is_whole) or contrast.is_date:
        return make_view((contrast.label,), contrast.data, contrast.model, region)
    values, draws = contrast.values, contrast.draws
    lowest = min(float(quantiles(part, [0.002])) for part in (values, draws))
    highest = max(float(quantiles(part, [0.998])) for part in (values, draws))
    width = max(1, math.ceil((highest - lowest) / _MOST_BARS))
    edges = (
        lowest
        - 0.5
        + width
        * torch.arange(int(highest - lowest) // width + 2, dtype=values.dtype, device=values.device)
    )
    data, model = (
        torch.bucketize(part, edges).bincount(minlength=len(edges) + 1)[1:-1]
        for part in (values, draws)
    )
    middles = (edges[1:] + edges[:-1]) / 2
    return rootogram_view(contrast.label, middles, data, model * len(values) / len(draws), region)


def quantiles(values: Tensor, levels: list[float] | Tensor) -> Tensor:
    """Of the values that are not missing; NaN if all are."""
    levels = torch.as_tensor(levels, dtype=torch.float64, device=values.device)
    values = values[~values.isnan()]
    if not len(values):
        return levels * math.nan
    ordered = values[:: -(-len(values) // _MOST_DRAWS)].sort().values
    return ordered[(levels * len(ordered)).long().clamp_max(len(ordered) - 1)]


def worst_interval(contrast: Contrast, count: int = 20, widest: float = 0.6) -> Region:
    """Among the intervals that hold at most the share `widest` of the data or of the model."""
    edges = contrast.edges(count)
    data, model = (_cumulative([values], [edges]) for values in (contrast.data, contrast.model))
    data = data - data[:, None]  # [i, j] is the share between edges i and j
    model = model - model[:, None]
    gaps = deviance(data, model, sizes_of(contrast))
    gaps *= (data >= 0) & (model >= 0) & (torch.minimum(data, model) <= widest)
    gaps[0, -1] = 0
    gaps[0] *= _PLAINER
    gaps[:, -1] *= _PLAINER
    gaps *= 1 - 0.01 * (data + model)  # of a tail and all the rest, name the tail
    is_range = torch.ones_like(gaps, dtype=torch.bool).triu(1)
    lower, upper = divmod(int(gaps.where(is_range, -1.0).argmax()), len(edges))
    interval = float(edges[lower]), float(edges[upper])
    return Region((interval,), *(float(table[lower, upper]) for table in (data, model, gaps)))


def worst_box(first: Contrast, second: Contrast, count: int = _COARSE) -> Region:
    """The rectangle of two coordinates. It bounds both, so that it is about their dependence."""
    edges = [first.edges(count), second.edges(count)]

    def boxes(cumulative: Tensor) -> Tensor:
        """[i, j, k, l] is the share between edges i and j of one, and k and l of the other."""
        strips = cumulative - cumulative[:, None]
        return strips[:, :, None, :] - strips[:, :, :, None]

    data = boxes(_cumulative([first.data, second.data], edges))
    model = boxes(_cumulative([first.model, second.model], edges))
    preference = []
    for ends in edges:
        allowed = ends.new_ones(len(ends), len(ends)).triu(1)
        allowed[0] *= _PLAINER
        allowed[:, -1] *= _PLAINER
        allowed[0, -1] = 0
        preference.append(allowed)
    gaps = deviance(data, model, sizes_of(first))
    # Of many slivers, one differs by chance; and a box that holds most rows locates nothing.
    larger = torch.maximum(data, model).clamp(0, 1)
    merit = gaps * larger**0.25 * (1 - larger / 2) * preference[0][:, :, None, None] * preference[1]
    merit -= 1 - (preference[0][:, :, None, None] * preference[1]).sign()
    best = tuple(int(index) for index in torch.unravel_index(merit.argmax(), merit.shape))
    intervals = tuple(
        (float(ends[lower]), float(ends[upper]))
        for ends, lower, upper in zip(edges, best[::2], best[1::2], strict=True)
    )
    shares = (round(float(table[best]), 12) for table in (data, model, gaps))
    return Region(intervals, *shares)


def sizes_of(contrast: Contrast) -> tuple[int, int]:
    return len(contrast.values), len(contrast.draws)


def deviance(data: Tensor, model: Tensor, sizes: tuple[int, int]) -> Tensor:
    """The likelihood ratio statistic for two binomial shares, of these `sizes`, being equal."""
    shares = data.clamp(0, 1), model.clamp(0, 1)
    common = (sizes[0] * shares[0] + sizes[1] * shares[1]) / max(1, sum(sizes))
    common = common.clamp(1e-12, 1 - 1e-12)
    total = torch.zeros_like(common)
    for size, share in zip(sizes, shares, strict=True):
        inside = torch.xlogy(share, share / common)
        outside = torch.xlogy(1 - share, (1 - share) / (1 - common))
        total += 2 * size * (inside + outside)
    return total


def _cumulative(coordinates: list[Tensor], edges: list[Tensor]) -> Tensor:
    """The share of the complete points that lie at or below each combination of edges."""
    complete = ~torch.stack(coordinates).isnan().any(0)
    cell = torch.zeros((), dtype=torch.int64, device=edges[0].device)
    for values, ends in zip(coordinates, edges, strict=True):
        cell = cell * len(ends) + torch.bucketize(values[complete], ends)
    shape = [len(ends) for ends in edges]
    counts = torch.bincount(cell, minlength=math.prod(shape)).view(shape)
    for axis in range(len(shape)):
        counts = counts.cumsum(axis)
    return counts.double() / max(1, len(cell))


def _rounded(values: list[float]) -> list[float]:
    """Each of some sorted values, to the fewest digits that keep it between its neighbours."""
    if len(values) < 2 or not 1e-300 < values[-1] - values[0] < math.inf:
        return values
    rounded = set()
    for index, value in enumerate(values):
        near = values[max(0, index - 2) : index + 3]
        spacing = min((near[-1] - near[0]) / (len(near) - 1), (values[-1] - values[0]) / 20)
        rounded.add(round(value, -math.floor(math.log10(spacing))))
    return sorted(rounded)
