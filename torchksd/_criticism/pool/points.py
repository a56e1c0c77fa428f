"""The rows beside their companions, and the coordinates in which the checks compare them.

Nothing here may ask which point of a row is the datum. That is what makes the checks exact.

A forecast of a random walk starts from the last value. In hindsight, the highest forecasts were
followed by falls and the lowest by rises, even though each was right (Dickey and Fuller, 1979).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._data.factors import Factor, context_factors, factors_of, find_factors, mostly_repeat
from ..._data.places import Covariate, covariates_of
from ..._data.ranks import (
    normal_scores,
    principal_axes,
    some_points,
    sorted_columns,
    standardize_rows,
)
from ..._data.recording import ROUNDING_ERROR, Grid, evident_grid
from ..._data.sample import Column, per_row, take_rows
from ..._runtime.blocks import deal
from ..._runtime.seeds import derive, generator
from ..._runtime.tensors import median, spaced, thin
from ..._runtime.workspace import Workspace, split

Features = Callable[[slice], Tensor]  # some rows, to (rows, slots, features)
Tangents = Callable[[Tensor, Tensor], Tensor]  # points and their rows' numbers, to (rows, slots, p)
Domain = Literal["real", "positive", "counts", "bounded"]  # where a column lives
_SKEWED = 0.5  # draws that are never negative and have this skewness are taken for positive data
BLOCKS = 256
_MOST_AXES = 16
_MOST_POINTS_FOR_AXES = 2**15
_FEWEST_RETURNS = 100  # n(1 − ρ); with this many, hindsight moves a z-score by less than 0.3
_FASTEST = 0.3  # 1 − ρ, for few rows
_CLEAR = 3.5  # as a z-score
_MOST_NAMED = 4
FINE = 0.25  # a grid's step, in standard deviations
_MOST_SCREENED = 2**16  # numbers
_MOST_SORTED = 2**20
_ISOLATION = 100  # how far values that stand for one are from all others, in their own widths


@dataclass(frozen=True, kw_only=True)
class Pool:
    """Slot 0 of each row holds the datum, and the other slots hold its companions.

    A missing cell is NaN. A cell that does not count is NaN in all of its row's slots.
    """

    x: Tensor = per_row()  # (n, slots, d), in the data's units
    positions: Tensor = per_row()  # each row's place in the user's x
    numbers: Tensor = per_row()  # each row's number in the sample, which has its other fields
    context: Tensor | None = per_row()  # (n, c)
    mask: Tensor | None = per_row()  # (n, d): the cells that count
    groups: Tensor | None = per_row()  # rows with one code may be dependent
    weights: Tensor | None = per_row()  # of mean 1
    predicted: Tensor | None = per_row()  # (n, 2, d): each law's centre and spread, if known
    moments: Tensor | None = per_row()  # likewise its exact mean and deviation, not used by `u`
    log_density: Tensor | None = per_row()  # (n, slots), up to a constant for each row's law

    columns: tuple[Column, ...]
    event_shape: tuple[int, ...]
    seed: int
    workspace: Workspace
    conditional: bool = False  # each row has a law of its own
    context_columns: tuple[Column, ...] = ()
    tangents_at: Tangents | None = None  # they span ∇θ log p, if θ was fitted
    log_density_at: Callable[[Tensor, Tensor], Tensor] | None = None  # one point for each number
    domains: tuple[Domain, ...] | None = None  # if the model says
    is_stratified: bool = False  # the companions are spread evenly over their law, for the findings
    unit: str = "rows"  # what a finding calls them
    _counted: dict[int, Tensor] = field(default_factory=dict, init=False)  # a copy starts afresh

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def context_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.context_columns)

    @property
    def n(self) -> int:
        return self.x.shape[0]

    @property
    def slots(self) -> int:
        return self.x.shape[1]

    @property
    def dim(self) -> int:
        return self.x.shape[2]

    def generator(self, stream: str) -> torch.Generator:
        return generator(derive(self.seed, stream), self.x.device)

    def normal(self, stream: str, *shape: int) -> Tensor:
        source = self.generator(stream)
        return torch.randn(shape, generator=source, dtype=torch.float32, device=self.x.device)

    def integers(self, stream: str, limit: int, *shape: int) -> Tensor:
        return torch.randint(limit, shape, generator=self.generator(stream), device=self.x.device)

    def row_slices(self, width: int) -> list[slice]:
        """For arithmetic on `width` features of each point."""
        return self.workspace.slices_in_cache(self.n, 12 * self.slots * width)

    def tangents(self, rows: slice) -> Tensor:
        assert self.tangents_at is not None
        return self.tangents_at(self.x[rows], self.numbers[rows])

    @cached_property
    def n_tangents(self) -> int:
        return 0 if self.tangents_at is None else self.tangents(slice(0, 1)).shape[-1]

    def weighted(self, values: Tensor, rows: slice | Tensor = slice(None)) -> Tensor:
        """Some rows' values, of any shape, times those rows' weights."""
        if self.weights is None:
            return values
        return values * self.weights[rows].to(values.dtype).view(-1, *[1] * (values.ndim - 1))

    def with_moments(self) -> "Pool":
        """The same points, set against each law's exact mean and deviation if those are known."""
        if self.moments is None or not self.conditional:
            return self
        return replace(self, predicted=self.moments)

    def thinned(self, most_rows: int, most_slots: int) -> "Pool":
        """Evenly spaced rows, with their first few companions."""
        if self.n <= most_rows and self.slots <= most_slots:
            return self
        return self.subset(spaced(self.n, at_most=most_rows), most_slots)

    def subset(self, rows: slice | Tensor, most_slots: int | None = None) -> "Pool":
        log_density = None if self.log_density is None else self.log_density[:, :most_slots]
        return take_rows(replace(self, x=self.x[:, :most_slots], log_density=log_density), rows)

    @cached_property
    def factors(self) -> list[Factor]:
        return find_factors(self.x, self.columns, self.mask, self.generator("factors"))

    @cached_property
    def context_factors(self) -> list[Factor]:
        if self.context is None:
            return []
        shuffle = partial(self.generator, "context factors")
        return context_factors(self.context, self.context_columns, shuffle)

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The columns of the context, but for those that drift with earlier errors."""
        if self.context is None:
            return []
        drifts = dict(zip(self.context_names, self.context_drifts.tolist(), strict=True))
        found = covariates_of(self.context, self.context_columns, self.context_factors)
        return [each for each in found if each.factor is not None or not drifts[each.column.name]]

    @cached_property
    def blocks(self) -> Tensor:
        """(n,): the rows dealt into `BLOCKS` blocks at random, with each group kept whole."""
        units = torch.arange(self.n, device=self.x.device) if self.groups is None else self.groups
        return deal(units, BLOCKS, self.generator("sizes"))

    def factors_of(self, index: int) -> list[Factor]:
        """Also of a column in a row too wide for `factors` to look at."""
        found = [factor for factor in self.factors if factor.index == index]
        counted = None if self.mask is None else self.mask[:, index]
        source = self.generator("factors")
        return found or factors_of(self.x[..., index], index, self.columns[index], counted, source)

    def is_label(self, index: int) -> bool:
        """Whether a column's values have no order, or are too few for it to matter."""
        return self.columns[index].kind == "label" or self.has_two_values(index)

    def domain_of(self, index: int) -> Domain:
        """By the model's own word, or else by its draws."""
        if self.domains is not None:
            return self.domains[index]
        draws = thin(self.x[:, 1:, index], at_most=4096)
        if (draws < 0).any() or self.columns[index].kind == "date":
            return "real"
        if not draws.nan_to_num().frac().any():
            return "counts"
        by_row = self.conditional and self.slots > 3
        gaps = draws - draws.nanmean(1 if by_row else (0, 1), keepdim=True)
        is_skewed = gaps.pow(3).nanmean() > _SKEWED * gaps.square().nanmean() ** 1.5
        return "positive" if is_skewed else "real"

    def has_two_values(self, index: int) -> bool:
        return len(self._value_counts(index)) <= 2

    def is_discrete(self, index: int) -> bool:
        """Whether both sides repeat a column's values, as counts and rounded values do."""
        counts = self._value_counts(index)
        return mostly_repeat(counts) and len(counts) < 1000

    def _value_counts(self, index: int) -> Tensor:
        if index not in self._counted:
            values = some_points(self.x[..., index], _MOST_POINTS_FOR_AXES)
            self._counted[index] = values[~values.isnan()].unique(return_counts=True)[1]
        return self._counted[index]

    @cached_property
    def u(self) -> Tensor:
        """Each column's normal scores, (n, slots, d); if rows have laws of their own, of residuals.

        A missing cell has 0. A label in words counts by how common it is.
        """
        u = torch.empty_like(self.x, dtype=torch.float32)
        for columns in self.workspace.slices_in_cache(self.dim, 64 * self.n * self.slots):
            values = self.x[..., columns]
            predicted = None if self.predicted is None else self.predicted[..., columns]
            u[..., columns] = self._scores(values, predicted)
        if any(column.labels for column in self.columns):
            for factor in self.factors:
                if factor.column.labels:
                    is_missing = self.x[..., factor.index].isnan()
                    codes = factor.codes.double().masked_fill(is_missing, math.nan)
                    u[..., factor.index] = self._scores(codes[..., None], None)[..., 0]
        return u

    def _scores(self, values: Tensor, predicted: Tensor | None) -> Tensor:
        """Normal scores, after taking out each row's own centre and spread if it has those."""
        if predicted is not None:
            centres, spreads = predicted[:, :1], predicted[:, 1:]
            floor = 1e-3 * spreads.nanmean(0).clamp_min(1e-30)
            values = (values - centres) / spreads.maximum(floor)
        elif self.conditional and self.slots > 2:  # of two points, that would keep just the order
            values = standardize_rows(values)
        return normal_scores(values)

    @cached_property
    def relative_log_density(self) -> Tensor:
        """log p on one scale for all rows: each context has a constant of its own."""
        assert self.log_density is not None
        values = self.log_density
        if self.conditional:
            values = values - median(values, 1)[:, None]
        # Where a density is flat, its rounding errors must not order the points.
        return values.round(decimals=6)

    @cached_property
    def density_scores(self) -> Tensor:
        """The normal scores of log p, (n, slots, 1)."""
        return normal_scores(self.relative_log_density[..., None])

    @cached_property
    def context_drifts(self) -> Tensor:
        """(c,): whether the errors of earlier rows have moved each column of the context."""
        assert self.context is not None
        return drifts_with_errors(self.context, self.u[:, 0].mean(1, keepdim=True))

    @cached_property
    def context_scores(self) -> Tensor:
        """The normal scores of the context, (n, c); 0 for a column that drifts."""
        assert self.context is not None
        return normal_scores(self.context) * ~self.context_drifts

    @cached_property
    def axes(self) -> Tensor:
        """The (d, k) map from `u` to its leading principal components, of variance 1."""
        start = self.normal("axes", self.dim, _MOST_AXES)
        return principal_axes(some_points(self.u, _MOST_POINTS_FOR_AXES), start)

    def whitened(self, rows: slice) -> Tensor:
        """(rows, slots, k)."""
        return self.u[rows] @ self.axes


def drifts_with_errors(context: Tensor, errors: Tensor) -> Tensor:
    """(c,) booleans, for an (n, c) context and bounded errors of shape (n, c) or (n, 1).

    A column must both change slowly from row to row, and change with a row's error or its size.
    Rows that were merely sorted do only the first. Time may run either way.
    """
    n = len(context)
    values = _unit(context.double())
    changes = values.diff(dim=0)
    is_slow = changes.square().sum(0) / 2 < min(_FASTEST, _FEWEST_RETURNS / n)  # this is 1 − ρ
    # Bounded, so that the jumps from one series to the next do not hide the rest.
    changes = _unit((changes / median(changes.abs(), 0).clamp_min(1e-300)).clamp(-3, 3))
    errors = errors.double().nan_to_num()
    parts = [_unit(errors), _unit(errors.abs())]
    # An error that follows the context's own level is a fault, which must not hide the context.
    parts = [part - values * (values * part).sum(0) for part in parts]
    sides = [side for part in parts for side in (part[:-1], part[1:])]
    correlations = torch.stack([(_unit(side) * changes).sum(0) for side in sides])
    return is_slow & (correlations.abs().amax(0) * n**0.5 > _CLEAR)


def drift_notes(names: Sequence[str]) -> list[str]:
    """What the report says of the contexts that were left out."""
    if not names:
        return []
    listed = ", ".join(names[:_MOST_NAMED]) + (", …" if len(names) > _MOST_NAMED else "")
    return [
        f"Faults that change with {listed} may be missed. Beside a context that drifts with the "
        "errors of earlier rows, even a right model looks wrong, so the checks leave it out."
    ]


def _unit(series: Tensor) -> Tensor:
    """Each column centred and of length 1, with 0 where it is missing."""
    centred = (series - series.nanmean(0)).nan_to_num(0.0, 0.0, 0.0)
    return normalize(centred, dim=0, eps=1e-300)


# --------------------------------------------------------------------------------------------------
# The two sides of a pool: slot 0, which holds the data, and the companions.
# --------------------------------------------------------------------------------------------------


def record_alike(x: Tensor, grid: Grid | None) -> Tensor:
    """Write down the companions of (n, slots, d) points as the data were, in place.

    The data are moved to the very numbers that the grid gives, so that equal values tie.
    """
    if grid is not None:
        x[:, 0] = replace(grid, rounding="nearest", window=None).record(x[:, 0])
        for slot in x[:, 1:].unbind(1):
            slot.copy_(grid.record(slot))
    return x


def share_off_grid(draws: Tensor, grid: Grid) -> Tensor:
    """Of each column of (n, d) draws."""
    return ((grid.record(draws) - draws).abs() > 0.1 * grid.step).double().mean(0)


def round_to_fine_grid(x: Tensor, columns: tuple[Column, ...]) -> Grid | None:
    """Where only the data of (n, slots, d) points lie on a fine grid, put the draws on it too.

    A coarse one is left alone: to turn probabilities into 0 and 1, say, would hide a fault.
    """
    data = x[:, 0]
    grid = evident_grid(data)
    if grid is None:
        return None
    spread = (data - data.nanmean(0)).square().nanmean(0).sqrt()
    kinds = [column.kind for column in columns]
    is_number = torch.tensor([kind != "label" for kind in kinds], device=x.device)
    chosen = is_number & (grid.step <= FINE * spread) & (share_off_grid(x[:, 1], grid) > 0.02)
    if not chosen.any():
        return None
    grid = replace(grid, step=grid.step * chosen)
    if "date" in kinds:  # an evening belongs to the day that it ends
        x[:, 1:] -= 0.499 * grid.step * x.new_tensor([kind == "date" for kind in kinds])
    record_alike(x, grid)
    return grid


def match_precision(x: Tensor, dtype: torch.dtype | None) -> None:
    """Make values that differ only by rounding error equal, in place. The data came in `dtype`."""
    first = x[:256, :2].nan_to_num()
    narrow = (first == first.float()).all(0)
    if dtype in (torch.float16, torch.bfloat16):
        _round_to(x, dtype, torch.ones_like(narrow[0]))
    else:
        _round_to(x, torch.float32, narrow[0] != narrow[1])
    n, slots, d = x.shape
    few = thin(x[:, :2], at_most=max(256, _MOST_SCREENED // (2 * d))).flatten(0, 1)
    ordered = sorted_columns(few)[0]
    gaps = ordered.diff()
    are_close = (gaps > 0) & (gaps <= _tolerance(ordered))
    ties = pad(gaps == 0, (1, 1))
    suspects = (are_close & (ties[:, :-2] | ties[:, 2:])).any(1).nonzero()[:, 0]
    for part in split(len(suspects), _MOST_SORTED // (n * slots)):
        columns = suspects[part]
        x[..., columns] = _merged(x[..., columns].flatten(0, 1)).view(n, slots, -1)


def _round_to(x: Tensor, dtype: torch.dtype, columns: Tensor) -> None:
    if columns.any():
        for slot in x.unbind(1):
            rounded = slot.to(dtype)
            slot.copy_(torch.where(columns & rounded.isfinite(), rounded, slot))


def _tolerance(ordered: Tensor) -> Tensor:
    """For each row of sorted values. Far from 0, it stays small beside their spread."""
    centre = ordered.nanmean(1, keepdim=True)
    spread = (ordered - centre).abs().nanmean(1, keepdim=True)
    sizes = ordered[:, 1:].abs().maximum(centre.abs() + spread)
    return (ROUNDING_ERROR * sizes).minimum(spread / _ISOLATION)


def _merged(points: Tensor) -> Tensor:
    """In each column, a tight run of values that holds a tie and stands apart becomes one value.

    It does not ask which points are data, so they stay exchangeable with their companions.
    """
    ordered, order = sorted_columns(points)
    gaps = ordered.diff()
    runs = pad(~(gaps <= _tolerance(ordered)), (1, 0)).cumsum(1)
    first, last = torch.searchsorted(runs, runs), torch.searchsorted(runs, runs, right=True) - 1
    low, high = ordered.gather(1, first), ordered.gather(1, last)
    around = pad(gaps.nan_to_num(math.inf), (1, 1), value=math.inf)
    room = around.gather(1, first).minimum(around.gather(1, last + 1))
    ties = pad(gaps == 0, (1, 0)).cumsum(1)
    is_one = (ties.gather(1, last) > ties.gather(1, first)) & (room > _ISOLATION * (high - low))
    middle = ordered.gather(1, (first + last) // 2)
    whole = middle.round() + 0.0
    middle = torch.where((low <= whole) & (whole <= high), whole, middle)
    return torch.empty_like(ordered).scatter_(1, order, middle.where(is_one, ordered)).T


def sides(values: Tensor) -> Tensor:
    """From (n, slots, ...) to (n, 2, ...): each datum, and the mean of its companions."""
    return torch.stack([values[:, 0], values[:, 1:].mean(1)], 1)


def less_companions(values: Tensor) -> Tensor:
    """From (n, slots, ...) to (n, ...). Its mean is 0 if the model is right."""
    return values[:, 0] - values[:, 1:].mean(1)
