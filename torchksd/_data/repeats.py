"""Whole rows that repeat, as after resampling or a join, or that a generator has copied."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.errors import Advice
from .._runtime.seeds import generator
from .._runtime.tensors import thin
from .recording import apparent_steps
from .sample import Sample
from .tables import flatten_rows

REPEATED_ROWS = "repeated rows"
_MOST_NUMBERS = 2**21  # that are searched
_MOST_GRIDDED = 64  # columns along which neighbours are looked for
_HARMFUL = 0.1  # as a share of the rows
_FEWEST_REPEATED = 6
_ODD = 0x2545F4914F6CDD1D  # a multiplier that mixes the bits of a number
_FEWEST_COPIED = 5


class Records(NamedTuple):
    """The units that are taken to be independent."""

    x: Tensor  # (n, d)
    given: Tensor | None = None  # (n,): a key for each row's context, and for its prediction
    unit: str = "rows"
    steps: Tensor | None = None  # (d,): of the grid, if the user has stated one

    @classmethod
    def of(cls, sample: Sample, predictions: Tensor | None = None) -> "Records":
        """`predictions` are some numbers for each row, which agree where the rows' laws do."""
        parts = [flatten_rows(p).double() for p in (sample.context, predictions) if p is not None]
        given = row_keys(torch.cat(parts, 1)) if parts else None
        steps = None if sample.grid is None else sample.grid.step
        return cls(flatten_rows(sample.x), given, steps=steps)


def row_keys(values: Tensor) -> Tensor:
    """A hash of each of (n, ...) rows, in which equal rows agree."""
    return _cell_keys(_some_columns(flatten_rows(values))).sum(1)


def repeated_rows(records: Records, remedy: str, draws: Tensor | None = None) -> Advice | None:
    """`draws` has one row of the model's for each of x, and tells how many repeat by chance.

    Counts and rounded values repeat by nature. But then about as many rows have a neighbour, one
    step away in one column, as have a twin.
    """
    x = records.x
    if draws is None and x.shape[1] > 2 and ((x != 0).sum(1) <= 1).all():
        return None  # one label, spread over the columns
    x = _some_columns(x)
    if len(row_keys(x).unique()) >= (1 - _HARMFUL) * len(x):
        return None
    steps = apparent_steps(x)
    if records.steps is not None and len(records.steps) == len(steps):
        steps = steps.maximum(records.steps)
    # Each copy may have a context of its own, so the rows are also searched without it.
    keys: list[Tensor | int] = [0] if records.given is None else [records.given * _ODD, 0]
    share = next(filter(None, (_share_if_copied(x, given, steps, draws) for given in keys)), None)
    if share is None:
        return None
    return Advice(
        REPEATED_ROWS,
        f"Whole {records.unit} repeat: only {share:.0%} of the {records.unit} of x are distinct, "
        "as after resampling or a join. They are taken to be independent, so copies make the "
        f"result look surer than it is. {remedy}",
    )


def _share_if_copied(
    x: Tensor, given: Tensor | int, steps: Tensor, draws: Tensor | None
) -> float | None:
    """The share of the rows that are distinct, if chance does not explain the others."""
    n, d = x.shape
    distinct, counts = (row_keys(x) + given).unique(return_counts=True)
    copies, repeated = n - len(distinct), int((counts > 1).sum())
    if copies < _HARMFUL * n or repeated < _FEWEST_REPEATED:
        return None
    if draws is None and (d > 1 or isinstance(given, Tensor)):
        noise = torch.rand(n, d, generator=generator(0, x.device), device=x.device)
        draws = x.gather(0, noise.argsort(0))
    chance = 0 if draws is None else n - len((row_keys(_some_columns(draws)) + given).unique())
    if copies - chance < max(_HARMFUL * n / 2, 4 * math.sqrt(min(chance, n - chance))):
        return None
    if repeated < 2 * _count_neighbours(x, given, steps) + _FEWEST_REPEATED:
        return None
    return len(distinct) / n


def _count_neighbours(x: Tensor, given: Tensor | int, steps: Tensor) -> int:
    """How many distinct rows lie one step of a grid from another."""
    lowest = x.nan_to_num(math.inf).amin(0)
    x = torch.where(steps > 0, ((x - lowest) / steps).round(), x)
    cells = _cell_keys(x)
    keys = cells.sum(1) + given
    columns = steps.nonzero()[:_MOST_GRIDDED, 0]
    moved = torch.cat([(_cell_keys(x + side) - cells)[:, columns] for side in (-1, 1)], 1)
    has_neighbour = (torch.isin(keys[:, None] + moved, keys) & (moved != 0)).any(1)
    return len(keys[has_neighbour].unique())


def _some_columns(x: Tensor) -> Tensor:
    most = max(_MOST_GRIDDED, _MOST_NUMBERS // max(len(x), 1))
    return thin(x.detach(), at_most=most, dim=1)


def _cell_keys(x: Tensor) -> Tensor:
    keys = (x.double() + 0.0).nan_to_num_(math.pi * 1e300).view(torch.int64)  # one 0, one NaN
    keys = keys + torch.arange(1, 1 + x.shape[1], device=x.device) * _ODD
    for _ in range(2):
        keys = keys.bitwise_xor_(keys >> 32).mul_(_ODD)
    return keys.bitwise_xor_(keys >> 32)


def copied_rows(real: Tensor, generated: Tensor) -> Advice | None:
    """For (n, d) and (N, d) rows. Only real rows that occur once can show that they were copied.

    A new row equals one of those about as often as a real row has just one twin (Good, 1953).
    """
    ours, theirs = point_keys(real), point_keys(generated)
    copies = theirs[count_matches(theirs, ours) == 1]
    if len(copies.unique()) < _FEWEST_COPIED:  # a count that the data have just once
        return None
    share = len(copies) / len(theirs)
    chance = float((count_matches(ours, ours) == 2).double().mean())
    variance = share / len(theirs) + 3 * chance / len(ours)
    if share - chance <= max(0.01, chance / 2, 3 * math.sqrt(variance)):
        return None
    return Advice(
        "copied rows",
        f"{share:.1%} of the generated rows are exact copies of real rows, where chance would "
        f"give {chance:.1%}. Copies pass every check, so they hide the generator's faults. "
        "Compare with real rows that it was not trained on, and check it for memorisation.",
    )


def point_keys(points: Tensor) -> Tensor:
    """A hash of the last axis, in which equal points agree."""
    return row_keys(points.flatten(0, -2)).view(points.shape[:-1])


def count_matches(keys: Tensor, among: Tensor) -> Tensor:
    """How many of `among` equal each key."""
    ordered, keys = among.flatten().sort().values, keys.contiguous()
    return torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)
