"""The two sides of a pool: slot 0, which holds the data, and the companions."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.columns import Column
from ..._data.ranks import sorted_columns
from ..._data.recording import ROUNDING_ERROR, Grid, evident_grid
from ..._runtime.memory import split
from ..._runtime.tensors import thin

FINE = 0.25  # a grid's step, in standard deviations
_MOST_SCREENED = 2**16  # numbers
_MOST_SORTED = 2**20
_ISOLATION = 100  # how far values that stand for one are from all others, in their own widths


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
    ties = torch.nn.functional.pad(gaps == 0, (1, 1))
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
    pad = torch.nn.functional.pad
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
