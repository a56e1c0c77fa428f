"""Maps from ℝᵈ onto a support, since Stein's identity fails at a boundary."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint
from torch.nn.functional import logsigmoid, pad

from .._data.recording import Grid, Window
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .constraints import Box, UnhandledSupportError

_ROUNDING_OF_A_PART = 0.005  # proportions with two decimals may each be this far off
_ON_THE_CUT = 1e-6  # in turns


class SupportMap:
    """A smooth bijection between flat rows u in ℝᵈ and the inside of a support."""

    description: str
    floor: Tensor  # (D,): no value lies below, or above `ceiling`
    ceiling: Tensor
    window: Window | None = None  # if there are angles

    def contains(self, x: Tensor) -> Tensor:
        """Which rows lie strictly inside."""
        return ((x > self.floor) & (x < self.ceiling)).all(-1)

    def touches(self, x: Tensor) -> Tensor:
        """Which rows lie inside or on the boundary."""
        return ((x >= self.floor) & (x <= self.ceiling)).all(-1)

    def completed(self, x: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """x with the values that follow from the others set so, and which those are.

        Where there is a choice, they are those of largest `sizes`.
        """
        return x, torch.zeros_like(sizes, dtype=torch.bool)

    def rescaling(self, x: Tensor) -> str | None:
        """What would bring these rows inside, if they seem to be on another scale."""
        on_unit = (self.floor == 0) & (self.ceiling == 1)
        beyond = x[:, on_unit][:, (x[:, on_unit] > 1).double().mean(0) > 0.5]
        if beyond.numel() and beyond.min() >= 0 and beyond.max() <= 100:
            return "If they are percentages, divide by 100."
        return None

    def cut_between(self, x: Tensor) -> "SupportMap":
        """The map that cuts each circle open where these rows' angles are sparsest."""
        return self

    def tidied(self, sample: Sample) -> Sample:
        """The sample, written as the model's own draws are."""
        raise NotImplementedError

    def unconstrain(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the log-Jacobian of each row."""
        raise NotImplementedError


class _BoxMap(SupportMap):
    """By column: a logit between two bounds, a logarithm beyond one, and else no change.

    A circle is cut open into an interval.
    """

    def __init__(self, lower: Tensor, upper: Tensor, periodic: Tensor) -> None:
        self.lower = lower
        self.upper = upper
        self.floor = torch.where(periodic, -math.inf, lower)
        self.ceiling = torch.where(periodic, math.inf, upper)
        self.window = Window(lower, upper - lower, periodic) if periodic.any() else None
        self.both = lower.isfinite() & upper.isfinite()
        self.one = lower.isfinite() ^ upper.isfinite()
        self.origin = torch.where(lower.isfinite(), lower, torch.where(self.one, upper, 0.0))
        self.width = torch.where(self.both, upper - lower, torch.where(lower.isfinite(), 1.0, -1.0))
        self.only_half_lines = bool(self.one.all())
        ends = (", ".join(f"{v:g}" for v in bound.unique().tolist()) for bound in (lower, upper))
        self.description = "strictly between {} and {}".format(*ends)

    def cut_between(self, x: Tensor) -> SupportMap:
        if self.window is None:
            return self
        angles = self.window.wrap(x).sort(0).values
        count = 1 + len(x) // 20  # the rows that an arc holds
        ends = torch.cat([angles[count:], angles[:count] + self.window.period])
        arcs, places = (ends - angles).max(0)
        cuts = angles.gather(0, places[None])[0] + arcs / 2
        shift = torch.where(self.window.periodic, cuts - self.lower, 0.0)
        return _BoxMap(self.lower + shift, self.upper + shift, self.window.periodic)

    def tidied(self, sample: Sample) -> Sample:
        if self.window is None:
            return sample
        x = flatten_rows(sample.x)
        if sample.grid is None:
            return dataclasses.replace(sample, x=self.window.wrap(x).reshape(sample.x.shape))
        window = _recording_window(self.window, sample.grid, x)
        lower, upper = sample.grid.cells(x)
        # A cell that only reaches into the window stays, and is cut off at its edge.
        overlap = torch.minimum(upper - window.start, window.start + window.period - lower)
        outside = overlap <= 0.03 * sample.grid.step
        x = torch.where(outside, x - window.whole_turns((lower + upper) / 2), x)
        grid = dataclasses.replace(sample.grid, window=window)
        return dataclasses.replace(sample, x=x.reshape(sample.x.shape), grid=grid)

    def unconstrain(self, x: Tensor) -> Tensor:
        if self.window is not None:
            margin = 1e-12 * self.width.abs()  # a draw, or the middle of a cell, may hit the cut
            wrapped = self.window.wrap(x).clamp(self.lower + margin, self.upper - margin)
            x = torch.where(self.window.periodic, wrapped, x)
        log_gap = torch.where(self.both | self.one, (x - self.origin).abs(), 1.0).log()
        log_rest = torch.where(self.both, self.upper - x, 1.0).log()
        return torch.where(self.both | self.one, log_gap - log_rest, x)

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if self.only_half_lines:
            return self.origin + self.width * u.exp(), u.sum(-1)
        exponent = torch.where(self.one, u, 0.0)
        unit = torch.where(self.both, u.sigmoid(), exponent.exp())
        slope = torch.where(self.both, logsigmoid(u) + logsigmoid(-u), exponent)
        x = torch.where(self.both | self.one, self.origin + self.width * unit, u)
        return x, (slope + self.width.abs().log()).sum(-1)


class _SimplexMap(SupportMap):
    """Log-ratios to the last part, which keep their precision when a part is tiny."""

    description = "positive parts that sum to 1"

    def __init__(self, parts: int, like: Tensor) -> None:
        self.parts = parts
        self.floor = like.new_zeros(like.shape[1:].numel())
        self.ceiling = self.floor + 1

    def contains(self, x: Tensor) -> Tensor:
        return (x > 0).all(-1) & self.touches(x)

    def touches(self, x: Tensor) -> Tensor:
        slack = min(0.05, 1.01 * self.parts * _ROUNDING_OF_A_PART)
        return (x >= 0).all(-1) & ((self._sums(x) - 1).abs() <= slack).all(-1)

    def completed(self, x: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        largest = sizes.unflatten(-1, (-1, self.parts)).argmax(-1, keepdim=True)
        implied = (torch.arange(self.parts, device=x.device) == largest).flatten(-2)
        return torch.where(implied, x + 1 - self._sums(x), x), implied

    def rescaling(self, x: Tensor) -> str | None:
        if (x < 0).any() or self.touches(x).double().mean() > 0.5:
            return None
        total = float(f"{float(self._sums(x).median()):.2g}")
        if self.touches(x / total).double().mean() > 0.9:
            return f"The parts sum to {total:g}, so divide by {total:g}."
        return "If they are amounts, divide each row by its sum."

    def tidied(self, sample: Sample) -> Sample:
        if sample.grid is not None:
            return sample
        x = flatten_rows(sample.x)
        x = torch.where(self.touches(x)[:, None], x / self._sums(x), x)
        return dataclasses.replace(sample, x=x.reshape(sample.x.shape))

    def unconstrain(self, x: Tensor) -> Tensor:
        logs = x.unflatten(-1, (-1, self.parts)).log()
        return (logs[..., :-1] - logs[..., -1:]).flatten(-2)

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        logs = pad(u.unflatten(-1, (-1, self.parts - 1)), (0, 1)).log_softmax(-1).flatten(-2)
        return logs.exp(), logs.sum(-1)

    def _sums(self, x: Tensor) -> Tensor:
        """Of each value's own set of parts, in x's shape."""
        sets = x.unflatten(-1, (-1, self.parts))
        return sets.sum(-1, keepdim=True).expand_as(sets).flatten(-2)


def support_map(support: Constraint | None, x: Tensor) -> SupportMap | None:
    """The map for rows like x; None if the support is all of ℝᵈ."""
    if support is None or (isinstance(support, Box) and support.is_real()):
        return None
    if isinstance(support, type(constraints.simplex)) and x.ndim > 1 and x.shape[-1] > 1:
        return _SimplexMap(x.shape[-1], x)
    if not isinstance(support, Box):
        raise UnhandledSupportError(
            f"The support {support} is not handled for rows of shape {tuple(x.shape[1:])}: it must "
            "be the line, a half-line, an interval, a circle or the simplex."
        )
    lower, upper, periodic = (_one_row(part.detach().to(x.device), x) for part in support.parts)
    if periodic.any():
        shift = _clear_of_the_cut(Window(lower, upper - lower, periodic), flatten_rows(x).detach())
        return _BoxMap(lower + shift, upper + shift, periodic)
    return _BoxMap(lower, upper, periodic)


def _one_row(bound: Tensor, x: Tensor) -> Tensor:
    """(D,), from a bound that broadcasts to a row, or that has one row for each context."""
    d = x[0].numel()
    if bound.numel() % d:
        try:
            bound = bound.expand(x.shape[1:])
        except RuntimeError:
            bound = bound.reshape(-1, 1).expand(-1, d)
    rows = bound.reshape(-1, d)
    if not torch.allclose(rows.double(), rows[:1].double(), 1e-5, 1e-7):
        raise UnhandledSupportError(
            f"The support's bounds differ between rows, or do not match x's dimension of {d}. A "
            "Stein test needs one support for all rows."
        )
    return rows[0]


def _clear_of_the_cut(window: Window, x: Tensor) -> Tensor:
    """How far to move each circle's cut, so that no angle lies on it: half-way to the next."""
    turns = (window.wrap(x) - window.start) / window.period
    on_cut = (turns < _ON_THE_CUT) | (turns > 1 - _ON_THE_CUT)
    following = torch.where(on_cut, 1.0, turns).amin(0)
    return torch.where(window.periodic & on_cut.any(0), following * window.period / 2, 0.0)


def _recording_window(own: Window, grid: Grid, x: Tensor) -> Window:
    """The turn in which angles were rounded: the one from 0, or the one centred on it.

    Where a turn is a whole number of steps, any turn that starts on a cell's edge will do.
    """
    from_zero = (x.amin(0) >= 0) & (x.amax(0) > own.period / 2 + grid.step)
    start = torch.where(from_zero, 0.0, -own.period / 2)
    cells = own.period / grid.step
    edge = grid.cells(grid.record(start))[0]
    whole = (grid.step > 0) & ((cells - cells.round()).abs() < 0.02)
    return Window(torch.where(whole, edge, start), own.period, own.periodic)
