"""The data of one run, and the fields that each row has.

A field that is declared with `per_row` follows its row when rows are omitted, picked or joined. One
that the user passes by name also has a reader in `READERS`.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor

from .._runtime.devices import dtype_on, moved
from .._runtime.errors import Advice, warn
from .._runtime.tensors import running_sum
from .recording import Grid, value_gaps
from .tables import Index, Names, Table, flatten_rows, long_axes, read_table
from .values import Coding, Codings

_FEWEST_TYPICAL_ROWS = 10
_CANCELLED = 1e-12  # of the weights' sizes; a sum this small is only rounding error
_MEANING = (
    "True or 1 where the real value lies above the recorded one, -1 where it lies below, and False "
    "or 0 where it is exact"
)

T = TypeVar("T")
Kind = Literal["real", "rounded", "count", "label", "date"]


@dataclass(frozen=True)
class Column:
    """A label is held as its place in `labels`, and a date as days since 1 January 1970.

    Whole numbers are a "count" if none is negative, and otherwise "rounded".
    """

    name: str
    kind: Kind = "real"
    labels: tuple[str, ...] = ()  # empty if the numbers themselves are the labels
    unit: str = ""  # "seconds" for a duration


def per_row(neutral: float | None = None) -> Any:
    """Declare a dataclass's field that has an entry for each row, or else is None.

    A field of None means the same as one that is `neutral` everywhere.
    """
    return field(default=None, metadata={"neutral": neutral})


def row_fields(record: Any) -> dict[str, float | None]:
    """The names of a dataclass's `per_row` fields, each with its neutral value."""
    return {each.name: each.metadata["neutral"] for each in fields(record) if each.metadata}


def take_rows(record: T, rows: Tensor | slice) -> T:
    """A copy of a dataclass, with only these rows of each `per_row` field."""
    own = {name: getattr(record, name) for name in row_fields(record)}
    taken = {name: values[rows] for name, values in own.items() if values is not None}
    return replace(cast(Any, record), **taken)


def on_device(record: T, device: torch.device) -> T:
    """A copy of a dataclass, and of each tensor in it or in its own dataclasses."""
    values = {each.name: getattr(record, each.name) for each in fields(cast(Any, record))}
    tensors = {name: v.to(device, copy=True) for name, v in values.items() if isinstance(v, Tensor)}
    records = {name: on_device(v, device) for name, v in values.items() if is_dataclass(v)}
    return replace(cast(Any, record), **tensors, **records)


@dataclass(frozen=True)
class Sample:
    """Rows in float64, in the shape the user gave. `dtype` is that of the n×n work and results."""

    x: Tensor = per_row()
    context: Tensor | None = per_row()
    dtype: torch.dtype = torch.float64
    _: KW_ONLY
    weights: Tensor | None = per_row()  # of mean 1, if they differ; may be negative, but not 0
    groups: Tensor | None = per_row()  # codes from 0 up; rows with one code may be dependent
    mask: Tensor | None = per_row(neutral=True)  # which cells of x count; the others are NaN
    censored: Tensor | None = per_row(neutral=0)  # 1 if a cell's real value lies above, −1 below
    chain_starts: Tensor | None = per_row()  # which rows begin a chain, if the rows are chains

    grid: Grid | None = None
    columns: Names = None
    context_names: Names = None
    x_codings: Codings | None = None  # for the columns that were not plain numbers
    context_codings: Codings | None = None
    given_dtype: torch.dtype | None = None  # of x, before it was widened
    given_device: torch.device | None = None  # of x, if that has no float64 and x was moved
    advice: tuple[Advice, ...] = ()  # issued while reading, for the result to keep

    # These three have an entry for each row that the user gave, omitted or not.
    kept: Tensor | None = None  # which rows remain
    row_index: Index = None  # pandas' labels
    row_numbers: Tensor | None = None  # in its data set, for a loader that picks only some rows

    def __len__(self) -> int:
        return len(self.x)

    @property
    def n_given(self) -> int:
        return len(self if self.kept is None else self.kept)

    @property
    def n_omitted(self) -> int:
        return self.n_given - len(self)

    @property
    def home(self) -> torch.device:
        """Where the user has the rows, and expects a result."""
        return self.given_device or self.x.device

    def returned(self, values: Tensor) -> Tensor:
        """A result for the user, on the rows' own device and in their dtype."""
        return moved(values, self.home, dtype_on(self.home, self.dtype))

    @property
    def row_weights(self) -> Tensor:
        """The rows' weights, which are 1 if none were given."""
        return self.x.new_ones(len(self)) if self.weights is None else self.weights

    @property
    def has_missing_cells(self) -> bool:
        """Among those that count."""
        missing = self.x.isnan()
        return bool((missing if self.mask is None else missing & self.mask).any())

    @cached_property
    def effective_rows(self) -> float:
        """(Σw)²/Σw²: as many rows of equal weight would give a mean as precisely."""
        if self.weights is None:
            return len(self)
        return float(self.weights.sum().square() / self.weights.square().sum())

    @cached_property
    def typical_rows(self) -> Tensor | slice:
        """Rows repeated by the size of their weights, for scales that suit the population.

        They are for choosing a kernel or a start, and never for a test.
        """
        if self.weights is None:
            return slice(None)
        n = len(self)
        ends = running_sum(self.weights.abs())
        marks = (torch.arange(n, device=ends.device, dtype=ends.dtype) + 0.5**0.5) * ends[-1] / n
        rows = torch.searchsorted(ends, marks)
        enough = max(_FEWEST_TYPICAL_ROWS, 2 * self.x[0].numel())  # to have a spread
        return rows if rows.diff().count_nonzero() >= enough else slice(None)

    @cached_property
    def gaps(self) -> Tensor:
        """Between each column's sorted values. Several checks read them."""
        return value_gaps(flatten_rows(self.x))

    @cached_property
    def has_ties(self) -> bool:
        return not self.gaps.all()

    @cached_property
    def x_columns(self) -> tuple[Column, ...]:
        """One for each number in a row."""
        names = column_names(self.columns, "x", self.x.shape[1:])
        steps = None if self.grid is None else self.grid.step
        return describe_columns(flatten_rows(self.x), names, self.x_codings or {}, steps)

    @cached_property
    def context_columns(self) -> tuple[Column, ...]:
        if self.context is None:
            return ()
        names = column_names(self.context_names, "context", self.context.shape[1:])
        return describe_columns(flatten_rows(self.context), names, self.context_codings or {})

    def of_kept_rows(self, values: Tensor) -> Tensor:
        """From one value for each row that the user gave, those of the rows that remain."""
        return values if self.kept is None else values[self.kept.to(values.device)]

    def places(self) -> Tensor:
        """Where each row stood among those that the user gave."""
        return self.of_kept_rows(torch.arange(self.n_given, device=self.x.device))

    def positions(self) -> Tensor:
        """The number by which the user knows each row."""
        return self.places() if self.row_numbers is None else self.of_kept_rows(self.row_numbers)

    def intervals(self) -> tuple[Tensor, Tensor]:
        """The (n, D) ends of the interval in which each real value lies.

        An exact value has [x, x], and a rounded one has its cell of the grid. A censored one has
        (x, ∞) or (−∞, x), and one that is masked or missing has the whole line.
        """
        x = flatten_rows(self.x)
        lower, upper = (x, x) if self.grid is None else self.grid.cells(x)
        if self.censored is not None:
            sides = flatten_rows(self.censored)
            lower = lower.where(sides == 0, x).masked_fill(sides < 0, -math.inf)
            upper = upper.where(sides == 0, x).masked_fill(sides > 0, math.inf)
        return lower.masked_fill(x.isnan(), -math.inf), upper.masked_fill(x.isnan(), math.inf)

    def record(self, values: Tensor) -> Tensor:
        """(..., D) real values, rounded as the data were."""
        return values if self.grid is None else self.grid.record(values)

    def made_finite(self, draws: Tensor) -> Tensor:
        """(..., D) draws, with a value past all the data for an infinity that censoring could hide.

        It is the same for a draw that completes a row as for one that stands beside it.
        """
        if self.censored is None or not draws.isinf().any():
            return draws
        x, sides = flatten_rows(self.x), flatten_rows(self.censored)
        low, high = x.where(~x.isnan(), x.nanmean(0)).aminmax(dim=0)
        gap = (high - low).where(high > low, high.abs() + 1)
        draws = torch.where(draws.isposinf() & (sides > 0).any(0), high + gap, draws)
        return torch.where(draws.isneginf() & (sides < 0).any(0), low - gap, draws)

    def with_context_of(self, other: "Sample | None") -> "Sample":
        """The same rows with another sample's context, or with none."""
        names = ("context", "context_names", "context_codings")
        return replace(self, **{name: getattr(other, name, None) for name in names})  # type: ignore[arg-type]

    def advised(self, found: Sequence[Advice]) -> "Sample":
        """Issue some warnings, and keep them for the result."""
        for advice in found:
            warn(advice)
        return replace(self, advice=(*self.advice, *found))


def without_rows(sample: Sample, dropped: Tensor) -> Sample:
    """`dropped` has one boolean for each row that remains so far. They count as omitted."""
    if dropped.any():
        left, starts = ~dropped, sample.chain_starts
        kept = left if sample.kept is None else sample.kept.masked_scatter(sample.kept, left)
        if starts is not None:  # a chain's first row may have gone
            starts = starts.cumsum(0)[left].diff(prepend=starts.new_zeros(1).long()) > 0
        sample = replace(take_rows(sample, left), kept=kept, chain_starts=starts)
    for name, neutral in row_fields(sample).items():
        values = getattr(sample, name)
        if values is not None and neutral is not None and (values == neutral).all():
            sample = replace(sample, **dict[str, Any]({name: None}))
    return sample


def join_samples(samples: list[Sample]) -> Sample:
    """One sample from the ranks' shards, of which some may be empty."""
    filled = [sample for sample in samples if len(sample)]
    if len(samples) == 1 or not filled:
        return samples[0]
    shapes = {(s.x.shape[1:], None if s.context is None else s.context.shape[1:]) for s in filled}
    if len(shapes) > 1:
        raise ValueError(f"The ranks' rows or contexts differ in shape: {shapes}.")
    first = filled[0]
    codings = first.x_codings, first.context_codings
    if any((s.x_codings, s.context_codings) != codings for s in filled):
        raise ValueError(
            "The ranks' columns differ in their kinds or labels. Give each column of labels the "
            "same categories on every rank."
        )
    joined: dict[str, Any] = {name: _joined(name, filled) for name in row_fields(first)}
    kept = [s.x.new_ones(len(s), dtype=torch.bool) if s.kept is None else s.kept for s in samples]
    numbers = [sample.row_numbers for sample in samples if sample.row_numbers is not None]
    return replace(
        first,
        **joined,
        dtype=max((sample.dtype for sample in filled), key=lambda dtype: dtype.itemsize),
        advice=tuple(dict.fromkeys(each for sample in samples for each in sample.advice)),
        kept=torch.cat(kept),
        row_index=None,
        row_numbers=torch.cat(numbers) if len(numbers) == len(samples) else None,
    )


def _joined(name: str, samples: list[Sample]) -> Tensor | None:
    parts = [getattr(sample, name) for sample in samples]
    given = next((part for part in parts if part is not None), None)
    if given is None:
        return None
    neutral = row_fields(Sample)[name]
    for index, sample in enumerate(samples):
        if parts[index] is None:
            if neutral is None:
                raise ValueError(f"Only some of the ranks passed {name}. Pass them on all or none.")
            parts[index] = given.new_full((len(sample), *given.shape[1:]), neutral)
    return torch.cat(parts)


def with_fields(sample: Sample, **given: Any) -> Sample:
    """Read the arguments that have an entry for each row that the user gave, omitted or not."""
    for name, read in READERS.items():
        if given.get(name) is not None:
            found: list[Advice] = []
            table = read_table(given[name], name)
            table.require_one_for_each_row(sample.n_given, sample.row_index, found.append)
            values = sample.of_kept_rows(table.rows.detach().to(sample.x.device))
            sample = read(sample, table._replace(rows=values)).advised(found)
    return sample


def _with_weights(sample: Sample, table: Table) -> Sample:
    """Rows of weight 0 are omitted. The rest are scaled later, once all ranks' rows are joined."""
    if not table.holds_numbers:
        raise TypeError("weights holds text, categories or dates. Give one number for each row.")
    if table.rows.shape[1:].numel() != 1:
        raise ValueError(f"weights has shape {tuple(table.rows.shape)}; give one number a row.")
    values = table.rows.flatten().double()
    bad = ~values.isfinite()
    if bad.any():
        raise ValueError(
            f"weights is {float(values[bad][0])} in row {int(sample.positions()[bad][0])}; "
            f"{int(bad.sum())} of {len(values)} are not finite. Correct them, or give those rows "
            "a weight of 0 to leave them out."
        )
    return without_rows(replace(sample, weights=values), values == 0)


def with_scaled_weights(sample: Sample) -> Sample:
    """To a mean of 1. Weights that are all equal say nothing, and are dropped."""
    if sample.weights is None:
        return sample
    if not len(sample):
        raise ValueError("No row is left with a weight other than 0. Their sum must be positive.")
    weights = sample.weights / sample.weights.abs().max()  # so that no sum overflows
    if weights.sum() <= _CANCELLED * weights.abs().sum():
        raise ValueError(
            f"The weights sum to {float(sample.weights.sum()):.3g}, and their sum must be "
            "positive. If they are logarithms, pass (weights - weights.max()).exp()."
        )
    return replace(sample, weights=None if (weights == 1).all() else weights / weights.mean())


def _with_censored(sample: Sample, table: Table) -> Sample:
    """A cell that is missing or masked has no limit."""
    if not table.holds_numbers:
        raise TypeError(f"censored holds text, categories or dates. It must hold {_MEANING}.")
    if table.rows.ndim == sample.x.ndim == 2:
        table = table.in_order_of(sample.columns)
    sides = table.rows.double()
    if long_axes(sides.shape[1:]) != long_axes(sample.x.shape[1:]):
        raise ValueError(
            f"censored has rows of shape {tuple(sides.shape[1:])}, and x of shape "
            f"{tuple(sample.x.shape[1:])}. Give it the shape of x, with 0 in each exact cell."
        )
    sides = sides.reshape(sample.x.shape).masked_fill(sample.x.isnan(), 0)
    bad = flatten_rows((sides != 0) & (sides.abs() != 1))
    if bad.any():
        row, column = bad.nonzero()[0].tolist()
        raise ValueError(
            f"censored is {float(flatten_rows(sides)[row, column]):g} in row "
            f"{int(sample.positions()[row])}. It must hold {_MEANING}. For an event flag, pass "
            "where the event was not seen."
        )
    for column, flags in zip(sample.x_columns, flatten_rows(sides).T, strict=True):
        if column.kind == "label" and flags.any():
            raise ValueError(f"In x, {column.name} holds labels, which cannot be censored.")
    return replace(sample, censored=sides.to(torch.int8) if sides.any() else None)


def _with_groups(sample: Sample, table: Table) -> Sample:
    """With several columns, such as school and class, each combination is a group."""
    labels = flatten_rows(table.rows)
    missing = labels.isnan().any(1)
    if missing.any():
        raise ValueError(
            f"groups has no label in row {int(sample.positions()[missing][0])}. Give each "
            "row a group; a row that depends on no other can have a group of its own."
        )
    codes = torch.zeros_like(missing, dtype=torch.int64)
    for column in labels.T:
        own = column.unique(return_inverse=True)[1]
        codes = (codes * len(labels) + own).unique(return_inverse=True)[1]
    return replace(sample, groups=codes)


# The weights come first, so that a row which they leave out needs nothing else.
READERS = {"weights": _with_weights, "censored": _with_censored, "groups": _with_groups}


# --------------------------------------------------------------------------------------------------
# What each column of a sample is called, and what kind of values it holds.
# --------------------------------------------------------------------------------------------------


def column_names(given: Sequence[str] | None, stem: str, shape: Sequence[int]) -> tuple[str, ...]:
    """The user's names if there is one for each column; else such as "x0" or "x[0, 3]"."""
    if given is not None and len(set(given)) == len(given) == math.prod(shape):
        return tuple(given)
    if len(shape) <= 1:
        return tuple(f"{stem}{index}" for index in range(math.prod(shape)))
    return tuple(f"{stem}{list(index)}" for index in itertools.product(*map(range, shape)))


def describe_columns(
    flat: Tensor, names: Sequence[str], codings: Codings, steps: Tensor | None = None
) -> tuple[Column, ...]:
    """For (n, D) rows. `steps` are those of the grid that the user stated."""
    kinds: list[Kind] = ["real"] * len(names)
    # A few rows rule out most columns of real numbers.
    suspects = _are_whole(flat[:16]).nonzero()[:, 0]
    values = flat.detach()[:, suspects]
    whole = _are_whole(values) & ~values.isnan().all(0)
    signed = (values < 0).any(0)
    for index, is_whole, has_sign in torch.stack([suspects, whole, signed], 1).tolist():
        if is_whole:
            kinds[index] = "rounded" if has_sign else "count"
    for index in [] if steps is None else steps.nonzero()[:, 0].tolist():
        kinds[index] = "rounded"
    return tuple(
        coded_column(name, codings[index]) if index in codings else Column(name, kinds[index])
        for index, name in enumerate(names)
    )


def coded_column(name: str, coding: Coding) -> Column:
    if coding.kind == "date":
        return Column(name, "date")
    if coding.kind == "duration":
        return Column(name, unit="seconds")
    texts = [str(label) for label in coding.labels]
    are_distinct = len(set(texts)) == len(texts)  # 1 and "1" are two labels
    return Column(name, "label", tuple(texts if are_distinct else map(repr, coding.labels)))


def _are_whole(flat: Tensor) -> Tensor:
    return ~(flat.double().frac().abs() > 0).any(0)  # a missing cell is no exception
