"""The data of one run: converted, checked, and aligned with their context."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._runtime.errors import Advice
from .._runtime.tensors import running_sum
from .columns import Column, column_names, describe_columns
from .recording import Grid, value_gaps
from .tables import Index, Names, flatten_rows
from .values import Codings

_FEWEST_TYPICAL_ROWS = 10


@dataclass(frozen=True)
class Sample:
    """Rows in float64, in the shape the user gave. `dtype` is that of the n×n work and results."""

    x: Tensor
    context: Tensor | None
    dtype: torch.dtype
    columns: Names = None
    kept: Tensor | None = None  # which of the user's rows remain, if some were omitted
    grid: Grid | None = None
    chain_starts: Tensor | None = None  # which rows begin a chain, if the rows are chains
    context_names: Names = None
    x_codings: Codings | None = None  # for the columns that were not plain numbers
    context_codings: Codings | None = None
    mask: Tensor | None = None  # which cells of x count, if some do not; the others are NaN
    given_dtype: torch.dtype | None = None  # of x, before it was widened
    row_index: Index = None  # pandas' labels for all of the user's rows
    row_numbers: Tensor | None = None  # in its data set, for a loader that picks only some rows
    advice: tuple[Advice, ...] = ()  # issued while reading, for the result to keep
    weights: Tensor | None = None  # of mean 1, if they differ; some may be negative, but none 0
    censored: Tensor | None = None  # like x: 1 if the real value lies above, −1 below, 0 if exact

    def __len__(self) -> int:
        return len(self.x)

    @property
    def n_omitted(self) -> int:
        return 0 if self.kept is None else len(self.kept) - len(self)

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

    def x_columns(self) -> tuple[Column, ...]:
        """One for each number in a row."""
        return self._x_columns

    def context_columns(self) -> tuple[Column, ...]:
        return self._context_columns

    @cached_property
    def _x_columns(self) -> tuple[Column, ...]:
        names = column_names(self.columns, "x", self.x.shape[1:])
        steps = None if self.grid is None else self.grid.step
        return describe_columns(flatten_rows(self.x), names, self.x_codings or {}, steps)

    @cached_property
    def _context_columns(self) -> tuple[Column, ...]:
        if self.context is None:
            return ()
        names = column_names(self.context_names, "context", self.context.shape[1:])
        return describe_columns(flatten_rows(self.context), names, self.context_codings or {})

    def of_kept_rows(self, values: Tensor) -> Tensor:
        """From one value for each row that the user gave, those of the rows that remain."""
        return values if self.kept is None else values[self.kept.to(values.device)]

    def positions(self) -> Tensor:
        """Where each row stood in the user's data."""
        if self.row_numbers is not None:
            return self.of_kept_rows(self.row_numbers)
        if self.kept is None:
            return torch.arange(len(self), device=self.x.device)
        return self.kept.nonzero()[:, 0]


def join_samples(samples: list[Sample]) -> Sample:
    """One sample from the ranks' shards, of which some may be empty."""
    filled = [sample for sample in samples if len(sample)]
    weights = [sample.weights for sample in filled if sample.weights is not None]
    if 0 < len(weights) < len(filled):
        raise ValueError("Only some of the ranks passed weights. Pass them on all, or on none.")
    if len(samples) == 1 or not filled:
        return samples[0]
    shapes = {(s.x.shape[1:], None if s.context is None else s.context.shape[1:]) for s in filled}
    if len(shapes) > 1:
        raise ValueError(f"The ranks' rows or contexts differ in shape: {shapes}.")
    first = filled[0]
    if any(
        (s.x_codings, s.context_codings) != (first.x_codings, first.context_codings) for s in filled
    ):
        raise ValueError(
            "The ranks' columns differ in their kinds or labels. Give each column of labels the "
            "same categories on every rank."
        )
    contexts = [sample.context for sample in filled if sample.context is not None]
    kept = [s.x.new_ones(len(s), dtype=torch.bool) if s.kept is None else s.kept for s in samples]
    starts = [sample.chain_starts for sample in filled if sample.chain_starts is not None]
    numbers = [sample.row_numbers for sample in samples if sample.row_numbers is not None]
    mask = None
    if any(sample.mask is not None for sample in filled):
        mask = torch.cat(
            [torch.ones_like(s.x).bool() if s.mask is None else s.mask for s in filled]
        )
    censored = None
    if any(sample.censored is not None for sample in filled):
        censored = torch.cat(
            [torch.zeros_like(s.x).char() if s.censored is None else s.censored for s in filled]
        )
    return replace(
        first,
        x=torch.cat([sample.x for sample in filled]),
        context=torch.cat(contexts) if contexts else None,
        dtype=max((sample.dtype for sample in filled), key=lambda dtype: dtype.itemsize),
        kept=torch.cat(kept),
        chain_starts=torch.cat(starts) if starts else None,
        mask=mask,
        censored=censored,
        weights=torch.cat(weights) if weights else None,
        row_index=None,
        advice=tuple(dict.fromkeys(each for sample in samples for each in sample.advice)),
        row_numbers=torch.cat(numbers) if len(numbers) == len(samples) else None,
    )
