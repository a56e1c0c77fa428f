"""Values that are compared one by one: labels, common counts, heaps, missing cells and weekdays.

They are chosen from all the points of a pool, without asking which are data.
"""

import calendar
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._runtime.tensors import thin
from .ranks import some_points, sorted_columns
from .sample import Column

_MOST_POINTS = 2**16  # that are counted to find the common values
_MOST_LABELS = 100
_MOST_COUNTS = 24
_MOST_CODES = 64  # in a context
_MOST_COLUMNS = 64  # in wider rows, only labels and missing cells are looked for
_HEAP = 5  # a value of a continuous column is a heap if it is this many times as common as others
_NUDGE = 1e-9  # of a day, so that a time on the hour is not rounded into the hour before
RARE = math.inf  # stands for all the labels that have no level of their own
NO_LEVEL = -1


@dataclass(frozen=True)
class Factor:
    """Some values of one column, or the weekday, month or hour of a date, as levels."""

    index: int  # of the column
    column: Column
    values: tuple[float, ...]  # NaN for a missing cell, if there is one; then the commonest
    codes: Tensor  # (n, slots): each point's place in `values`, or `NO_LEVEL`
    part: str = ""  # "weekday", "month" or "hour"
    names: Callable[[int], str] | None = None  # of the values, if the column does not hold them

    @property
    def is_binary(self) -> bool:
        """Whether it is a column of two values, which says as much as a number as by its levels."""
        has_holes = any(map(math.isnan, self.values))
        return len(self.values) <= 2 and not has_holes and bool((self.codes != NO_LEVEL).all())

    @property
    def zero_and_missing(self) -> list[int]:
        """The levels of the value 0 and of a missing cell, which are the likeliest to be off."""
        return [level for level, value in enumerate(self.values) if value == 0 or math.isnan(value)]

    def only(self, levels: list[int]) -> "Factor":
        """The same factor with just those levels."""
        codes = torch.full_like(self.codes, NO_LEVEL)
        for place, level in enumerate(levels):
            codes.masked_fill_(self.codes == level, place)
        return replace(self, values=tuple(self.values[level] for level in levels), codes=codes)

    def label_of(self, level: int) -> str | float | None:
        """As the user would write it; None for a missing cell."""
        value = self.values[level]
        if math.isnan(value):
            return None
        if value == RARE:
            return "one of the rare labels"
        if self.part == "hour":
            return f"the hour from {int(value):02}:00"
        if self.part:
            names = calendar.day_name if self.part == "weekday" else calendar.month_name[1:]
            return names[int(value)]
        if self.column.labels == ("False", "True"):
            return bool(value)
        if self.column.labels:
            return self.column.labels[int(value)]
        return show(value, self.column) if self.column.kind == "date" else value

    def name_of(self, level: int) -> str:
        """Such as "'Gentoo'", "class 3", "0" or "missing"."""
        value, label = self.values[level], self.label_of(level)
        if label is None or value == RARE:
            return str(label or "missing")
        if self.names is not None:
            return self.names(int(value))
        if self.part:
            return f"{'on a' if self.part == 'weekday' else 'in'} {label}"
        if self.column.labels:
            return repr(label)
        is_class = self.column.kind == "label" and (len(self.values) > 2 or abs(value) > 1)
        return f"class {value:g}" if is_class else show(value, self.column)


class Indicators:
    """One feature for each of the first `most_each` levels of some factors: 1 at that level."""

    def __init__(self, factors: Sequence[Factor], most_each: int = _MOST_LABELS + 2) -> None:
        counts = [min(most_each, len(factor.values)) for factor in factors]
        pairs = [(place, level) for place, count in enumerate(counts) for level in range(count)]
        self.levels = [(factors[place], level) for place, level in pairs]
        if factors:
            self._codes = torch.stack([factor.codes for factor in factors], -1)
            self.factor_of, self._level_of = torch.tensor(pairs, device=self._codes.device).T

    def __len__(self) -> int:
        return len(self.levels)

    def __call__(self, rows: slice, which: slice | Tensor = slice(None)) -> Tensor:
        """(rows, slots, k)."""
        codes = self._codes[rows].index_select(-1, self.factor_of[which])
        return (codes == self._level_of[which].to(codes.dtype)).float()


def find_factors(
    x: Tensor, columns: Sequence[Column], mask: Tensor | None, shuffle: torch.Generator
) -> list[Factor]:
    """Of (n, slots, d) points."""
    missing = x.isnan().any(1)
    suspects = (missing if mask is None else missing & mask).any(0)
    if len(columns) <= _MOST_COLUMNS:
        ordered = sorted_columns(some_points(x, _MOST_POINTS // 4))[0]
        suspects |= (ordered[:, _HEAP - 1 :] == ordered[:, : 1 - _HEAP]).any(1)
    factors: list[Factor] = []
    for index, (column, is_suspect) in enumerate(zip(columns, suspects.tolist(), strict=True)):
        if (is_suspect or column.labels or column.kind == "date") and len(factors) < 256:
            counted = None if mask is None else mask[:, index]
            factors += factors_of(x[..., index], index, column, counted, shuffle)
    return factors


def context_factors(
    context: Tensor, columns: Sequence[Column], shuffle: Callable[[], torch.Generator]
) -> list[Factor]:
    """Labels, dates, and columns of few whole numbers, which may be codes of labels.

    Of other numbers, only holes and a heap are levels. A heap is often a hole that was filled.
    """
    factors: list[Factor] = []
    holes, heaps = context.isnan().any(0).tolist(), _heaps(context).tolist()
    most = min(_MOST_CODES, len(context) // 4)
    for index, column in enumerate(columns):
        is_whole = column.kind in ("count", "rounded") and len(holes) <= 4 * _MOST_CODES
        if is_whole and len(context[:, index].nan_to_num().unique()) <= most:
            column = replace(column, kind="label")
        if len(factors) >= _MOST_CODES:
            break
        x = context[:, index, None]
        if column.kind in ("label", "date"):
            found = factors_of(x, index, column, None, shuffle())
            factors += [replace(each, column=columns[index]) for each in found]
        elif holes[index] or not math.isnan(heaps[index]):
            value = math.nan if holes[index] else heaps[index]
            codes = torch.where(x.isnan() if holes[index] else x == value, 0, NO_LEVEL).short()
            factors.append(Factor(index, column, (value,), codes))
    return factors


def factors_of(
    x: Tensor, index: int, column: Column, counted: Tensor | None, shuffle: torch.Generator
) -> list[Factor]:
    """Of one column's (n, slots) points. There may be none."""
    values = _common_values(some_points(x, _MOST_POINTS), column, shuffle)
    ordered, order = torch.cat([values, values.new_full((1,), math.inf)]).sort()
    places = torch.searchsorted(ordered, x.nan_to_num(0.0).contiguous())
    codes = torch.where(ordered[places] == x, order[places], NO_LEVEL).short()
    levels = values.tolist()
    rare = (codes == NO_LEVEL) & ~x.isnan() & (column.kind == "label")
    if rare.any():
        codes[rare] = len(levels)
        levels.append(RARE)
    missing = x.isnan() if counted is None else x.isnan() & counted[:, None]
    if missing.any():
        codes = torch.where(codes == NO_LEVEL, codes, codes + 1).masked_fill_(missing, 0)
        levels.insert(0, math.nan)
    factors = [Factor(index, column, tuple(levels), codes)] if levels else []
    if column.kind == "date":
        for part, count, parts in (("weekday", 7, _weekdays), ("month", 12, _months)):
            codes = parts(x.nan_to_num(0.0).floor().long()).masked_fill(x.isnan(), NO_LEVEL)
            factors.append(Factor(index, column, tuple(range(count)), codes.short(), part))
        times = (x + _NUDGE) % 1
        if (times > 2 * _NUDGE).any():
            codes = (24 * times).nan_to_num(NO_LEVEL).short()
            factors.insert(-2, Factor(index, column, tuple(range(24)), codes, "hour"))
    return factors


def show(value: float, column: Column | None = None) -> str:
    """A value in full; a date as such."""
    if column is not None and column.kind == "date" and abs(value) < 1e6:
        moment = np.datetime64(round(value * 24 * 60), "m")
        return str(moment).removesuffix("T00:00").replace("T", " ")
    if value and not 1e-4 <= abs(value) < 1e12:
        return f"{value:.7g}"
    return f"{float(f'{value:.7g}') if value % 1 and abs(value) < 1e4 else value + 0.0:,.15g}"


def mostly_repeat(counts: Tensor) -> bool:
    """Whether both sides repeat their values, from how often each distinct value occurs."""
    return bool(4 * (counts == 1).sum() < counts.sum())


def _heaps(values: Tensor) -> Tensor:
    """Each column's commonest value, if it is twice as common as the third; and else NaN."""
    ordered = sorted_columns(thin(values, at_most=_MOST_POINTS // 8))[0].nan_to_num(math.inf)
    first, after = (torch.searchsorted(ordered, ordered, right=side) for side in (False, True))
    is_first = first == torch.arange(ordered.shape[1], device=first.device)
    counts, places = ((after - first) * is_first).topk(min(3, ordered.shape[1]))
    is_heap = counts[:, 0] >= (2 * counts[:, -1]).clamp_min(max(_HEAP, ordered.shape[1] // 100))
    return ordered.gather(1, places[:, :1])[:, 0].where(is_heap, math.nan)


def _common_values(points: Tensor, column: Column, shuffle: torch.Generator) -> Tensor:
    """The values that get a level, the commonest first: labels, repeated counts, or heaps."""
    values, counts = points[~points.isnan()].unique(return_counts=True)
    # The codes of a table's labels start with the data's own, so they must not break ties.
    jitter = torch.empty_like(values).uniform_(generator=shuffle)
    order = (counts + jitter / 2).argsort(descending=True)
    values, counts = values[order], counts[order]
    if column.kind == "label":
        return values if len(values) <= _MOST_LABELS else values[counts > 2][:_MOST_LABELS]
    if mostly_repeat(counts):
        common = (torch.arange(len(values), device=values.device) < _MOST_COUNTS) | (values == 0)
        return values[common]
    # Rounded data repeat many values about equally often, and none of those is a heap.
    return values[counts >= _HEAP * counts[:_HEAP][-1:]]


def _weekdays(days: Tensor) -> Tensor:
    return (days + 3) % 7  # 1 January 1970 was a Thursday


def _months(days: Tensor) -> Tensor:
    """From 0 for January, by the 400-year cycle of 146,097 days that starts on 1 March 2000."""
    day = (days - 11_017) % 146_097
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day_of_year = day - (365 * year + year // 4 - year // 100)
    return ((5 * day_of_year + 2) // 153 + 2) % 12
