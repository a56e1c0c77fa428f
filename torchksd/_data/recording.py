"""How values were rounded: the grid that the user states, and any that the values show."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._runtime.errors import Advice, Warn, one_of, positive_float
from .._runtime.tensors import thin
from .tables import Names, column_label

# How far a cell reaches below its recorded value, in steps.
_REACH_BELOW = {"nearest": 0.5, "up": 1.0, "down": 0.0}
_INSPECTED_ROWS = 2000
_MOST_OFFSET = 0.15  # in steps; a value such as 1/60 is often written with few digits
Steps = float | tuple[float, ...]  # one for all the columns, or one for each
Resolution = Steps | None
ROUNDING_ERROR = 2**-21  # as a share of a column's size: a few operations in float32
_MOST_ERROR_IN_A_COUNT = 0.01
_MOST_DECIMALS = 6
_MOST_OFFSET_IF_UNSTATED = 0.02  # in steps
_MOST_STRAYS = 0.02  # as a share of the values, less those at the middle, which may be most
_MOST_PHASES = 512
_STEPS_TRIED = 8192
FEWEST_ROWS_ON_A_GRID = 8  # fewer may lie on a grid by chance


@dataclass(frozen=True)
class Window:
    """One turn of each column that is an angle. All have shape (D,)."""

    start: Tensor
    period: Tensor
    periodic: Tensor

    def whole_turns(self, x: Tensor) -> Tensor:
        """What to subtract from x to bring it into the window."""
        turns = ((x - self.start) / self.period).floor()
        return torch.where(self.periodic, turns * self.period, 0.0)

    def wrap(self, x: Tensor) -> Tensor:
        return x - self.whole_turns(x)


@dataclass(frozen=True)
class Grid:
    """Each of D columns lies on origin + k·step. A step of 0 marks one that was not rounded."""

    step: Tensor
    origin: Tensor
    rounding: str = "nearest"
    window: Window | None = None  # in which angles were recorded

    def cells(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of the interval that each recorded value stands for."""
        lower = x - _REACH_BELOW[self.rounding] * self.step
        upper = lower + self.step
        if self.window is None:
            return lower, upper
        start = torch.where(self.window.periodic, self.window.start, -math.inf)
        end = torch.where(self.window.periodic, self.window.start + self.window.period, math.inf)
        return lower.maximum(start), upper.minimum(end)

    def record(self, x: Tensor) -> Tensor:
        """(..., D) exact values, as they would have been written down."""
        x = x if self.window is None else self.window.wrap(x)
        steps = (x - self.origin) / self.step
        below = (steps + _REACH_BELOW[self.rounding]).floor()
        whole = steps.ceil() if self.rounding == "up" else below
        return torch.where(self.step > 0, self.origin + whole * self.step, x)


def parse_resolution(resolution: Any, rounding: Any) -> Resolution:
    """One step, or one for each column with 0 or None for a column that was not rounded."""
    one_of("rounding", rounding, _REACH_BELOW)
    if resolution is None:
        if rounding != "nearest":
            raise ValueError(f"rounding={rounding!r} needs resolution=, the step of the grid.")
        return None
    steps = resolution.tolist() if hasattr(resolution, "tolist") else resolution
    if not isinstance(steps, list | tuple):
        return positive_float("resolution", steps)
    return tuple(positive_float("resolution", step or 0, or_zero=True) for step in steps)


def stated_grid(
    x: Tensor, resolution: Steps, rounding: str, columns: Names, positions: Tensor, warn: Warn
) -> Grid | None:
    """The grid that the user states for (n, D) rows, which must lie on it, unless they are NaN."""
    if isinstance(resolution, tuple) and len(resolution) not in (1, x.shape[1]):
        raise ValueError(
            f"resolution has {len(resolution)} steps and x has {x.shape[1]} columns. Give one "
            "number, or one for each column, with 0 for a column that was not rounded."
        )
    step = x.new_tensor(resolution).expand(x.shape[1])
    origin = grid_origin(x, step)
    strays = (step > 0) & (_offsets(x.detach(), origin, step).abs() > _MOST_OFFSET)
    # A few stray rows must not hide the grid of a column that has few values.
    tidied = torch.where(strays & (strays.sum(0) <= 0.05 * len(x)), origin, x)
    no_grid = (step > 0) & (_share_on_grid(value_gaps(tidied), step) < 0.8)
    if no_grid.any():
        index = int(no_grid.nonzero()[0])
        raise ValueError(
            f"In x, {column_label(index, columns)} does not lie on a grid of "
            f"{float(step[index]):g}. Give resolution= the step in which each column was recorded, "
            "with 0 for one that was not rounded."
        )
    if strays.any():
        row, index = strays.nonzero()[0].tolist()
        text = (
            f"In x, row {int(positions[row])} is {float(x[row, index]):g} in "
            f"{column_label(index, columns)}, which is off the grid of {float(step[index]):g} "
            f"that most rows lie on. In all, {int(strays.any(1).sum())} of {len(x)} rows are "
            "off it. Correct or remove them."
        )
        warn(Advice("off the grid", text))
    return Grid(step, origin, rounding) if step.any() else None


def censored_at_an_edge(x: Tensor, sides: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """(n, D) values and their censored sides, with a last limit moved out of the cell that it cuts.

    Say that values are rounded to the nearest whole number, and censored at 8. A recorded 8 then
    stands for (7.5, 8], or for (7.5, 8.5) if the rounding came first, and the data do not tell
    which. Either way, those rows and the censored ones are just the rows above 7.5.
    """
    lower, upper = grid.cells(x)
    slack = _MOST_OFFSET_IF_UNSTATED * grid.step
    # Each side is mirrored, so that its limits are upper ones.
    for side, edges in ((1, lower), (-1, -upper)):
        edges = edges.where((sides == 0) & ~x.isnan(), -math.inf)
        limits = (side * x).where(sides == side, -math.inf)
        last_edge = edges.amax(0)
        depth = limits.amax(0) - last_edge
        is_cut = (depth > -slack) & (depth < grid.step - slack)
        moved = is_cut & (torch.maximum(edges, limits) > last_edge - slack)
        x, sides = torch.where(moved, side * last_edge, x), sides.masked_fill(moved, side)
    return x, sides


def made_whole(x: Tensor, skipped: list[int]) -> Tensor | None:
    """(n, D) rows, with no rounding error in columns of whole numbers; None if none has any."""
    first = x[:FEWEST_ROWS_ON_A_GRID]
    suspects = ~((first - first.round()).abs() > _MOST_ERROR_IN_A_COUNT).any(0)
    suspects[skipped] = False
    if len(x) < FEWEST_ROWS_ON_A_GRID or not suspects.any():
        return None
    values = x[:, suspects]
    whole = values.round() + 0.0  # one zero
    errors = (values - whole).nan_to_num(0.0).abs().amax(0)
    low, high = whole.nan_to_num(math.inf).amin(0), whole.nan_to_num(-math.inf).amax(0)
    allowed = (ROUNDING_ERROR * high.maximum(-low)).clamp_max(_MOST_ERROR_IN_A_COUNT)
    mended = (errors > 0) & (errors <= allowed) & (high > low)
    if not mended.any():
        return None
    x = x.clone()
    x[:, suspects] = torch.where(mended, whole, values)
    return x


def grid_origin(x: Tensor, step: Tensor) -> Tensor:
    """For each of the D columns, its first value that lies on the grid which most rows share."""
    rows = _inspected(x)
    angles = 2 * math.pi * rows / step
    centre = angles.sin().nansum(0).atan2(angles.cos().nansum(0)) * step / (2 * math.pi)
    offsets = _offsets(rows, centre, step)
    distances = (offsets - offsets.nanquantile(0.5, 0, interpolation="lower")).abs()
    typical = distances <= 3 * distances.nanquantile(0.5, 0, interpolation="lower") + 1e-9
    return rows.gather(0, typical.byte().argmax(0, keepdim=True))[0].nan_to_num(0.0)


def apparent_steps(x: Tensor) -> Tensor:
    """The step of the grid that each column's ties suggest, or 0."""
    gaps = value_gaps(x)
    tied = (gaps == 0).sum(1) >= max(3, 0.02 * gaps.shape[1])
    if not tied.any():
        return gaps.new_zeros(len(gaps))
    step = torch.where(gaps > 0, gaps, math.nan).nanquantile(0.1, 1, interpolation="lower")
    return torch.where(tied & (_share_on_grid(gaps, step) >= 0.8), step.nan_to_num(0.0), 0.0)


def blurred_grid(values: Tensor, finest: float = 0.0) -> tuple[float, float] | None:
    """The step and one point of a grid that (n,) values lie only near, if it is above `finest`.

    Such values were rounded, converted to another unit, and rounded again. The step is the period
    at which the distinct ones are most in phase, if that passes Rayleigh's test.
    """
    distinct = thin(values[values.isfinite()].detach().unique(), at_most=_MOST_PHASES)
    if len(distinct) < FEWEST_ROWS_ON_A_GRID:
        return None
    gap, centre = distinct.diff().quantile(0.25), distinct[len(distinct) // 2]
    if gap < 1.5 * finest:
        return None
    steps = gap * torch.linspace(0.7, 2, _STEPS_TRIED, dtype=gap.dtype, device=gap.device)
    angles = 2 * math.pi * (distinct - centre) / steps[:, None]
    sines, cosines = angles.sin().mean(1), angles.cos().mean(1)
    powers = sines.square() + cosines.square()
    best = (powers * steps**0.25).argmax()  # the second rounding gives the step a finer alias
    if powers[best] < max(0.2, (7 + math.log(len(distinct))) / len(distinct)):
        return None
    origin = centre + steps[best] * sines[best].atan2(cosines[best]) / (2 * math.pi)
    return float(steps[best]), float(origin)


def value_gaps(x: Tensor) -> Tensor:
    """The (D, m) gaps between each column's sorted values, among evenly spaced rows.

    A missing cell gives a gap of NaN.
    """
    rows = _inspected(x).T.contiguous()
    gaps = rows.sort(1).values.diff(dim=1)
    # One grid value may have been reached by two roundings.
    return torch.where(gaps <= 1e-14 * rows.nan_to_num().abs().amax(1, keepdim=True), 0.0, gaps)


def _inspected(x: Tensor) -> Tensor:
    return thin(x.detach(), at_most=_INSPECTED_ROWS)


def _offsets(x: Tensor, origin: Tensor, step: Tensor) -> Tensor:
    """From the nearest value of the grid, in steps."""
    steps = (x - origin) / step
    return steps - steps.round()


def _share_on_grid(gaps: Tensor, step: Tensor) -> Tensor:
    """Of the gaps between distinct values, those that are a whole number of steps."""
    steps = gaps / step[:, None]
    stray = (gaps > 0) & (((steps - steps.round()).abs() > _MOST_OFFSET) | (steps < 0.5))
    return 1 - stray.sum(1) / (gaps > 0).sum(1).clamp_min(1)


def evident_grid(x: Tensor) -> Grid | None:
    """For (n, D) rows, the coarsest grid that holds nearly all of each column.

    Its step is one that the column's ties suggest, or else that of its last decimal.
    """
    if len(x) < FEWEST_ROWS_ON_A_GRID:
        return None
    origin = thin(x, at_most=64).nanquantile(0.5, 0, interpolation="lower").nan_to_num(0.0)
    offsets = (x - origin).nan_to_num_(0.0)
    span, rough = offsets.amax(0) - offsets.amin(0), apparent_steps(x)
    decimals = [torch.full_like(span, 10.0**-places) for places in range(_MOST_DECIMALS + 1)]
    # One gap gives the step only roughly, and the whole span gives it finely.
    candidates = torch.stack([*decimals, span / (span / rough).round()])
    first_rows = offsets[:FEWEST_ROWS_ON_A_GRID, None]  # a few rule most out
    are_likely = (candidates <= 1.01 * span) & _lie_on_grid(first_rows, candidates, excused=2)
    step = torch.zeros_like(span)
    for index in are_likely.any(1).nonzero()[:, 0].tolist():
        columns = (are_likely[index] & (candidates[index] > 1.01 * step)).nonzero()[:, 0]
        columns = columns[_lie_on_grid(offsets[:, columns], candidates[index, columns])]
        step[columns] = candidates[index, columns]
    return Grid(step, origin) if step.any() else None


def _lie_on_grid(offsets: Tensor, step: Tensor, excused: int = 0) -> Tensor:
    """Whether nearly all the offsets along the first axis are whole numbers of steps."""
    steps = offsets / step
    strays = ((steps - steps.round()).abs() > _MOST_OFFSET_IF_UNSTATED).sum(0)
    return strays <= excused + _MOST_STRAYS * (steps.abs() > 0.5).sum(0)
