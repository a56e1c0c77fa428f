"""Completing censored values with the model's own draws beyond their limits.

If the model is right, and the censoring says nothing more of a value given its context, the
completed rows are exact draws. So every check holds as it is.
"""

import torch
from torch import Tensor

from .._data.tables import flatten_rows
from .._runtime.errors import Advice
from .._runtime.seeds import derive, generator
from .._runtime.tensors import running_sum
from .._runtime.workspace import split
from .base import MOST_NUMBERS
from .density import Density, has_independent_cells

ONE_COLUMN = (
    "A censored cell needs a draw given the rest of its row, so censored= takes one column, or a "
    "law whose cells are independent. Criticize each column by itself."
)
_MANY_UNMET = 0.02  # of the rows
_TRIES = (4, 32, 256, 2048)  # draws for each row that still has none beyond its limit


def completed_rows(density: Density, seed: int) -> tuple[Tensor, Tensor]:
    """The (n, D) rows, not yet rounded, and which of them have a limit that no draw passed."""
    sample, limits = density.model.sample, density.x
    assert sample.censored is not None
    if not density.can_sample:
        raise ValueError("censored= needs the model's draws. Pass sample= to its wrapper.")
    if limits.shape[1] > 1 and not has_independent_cells(density.distribution(slice(0, 1))):
        raise ValueError(ONE_COLUMN)
    sides = flatten_rows(sample.censored).to(limits)
    x = limits.masked_fill(sides != 0, torch.nan)
    source, unmet = generator(derive(seed, "beyond"), x.device), torch.zeros_like(x[:, 0]).bool()
    for count in _TRIES:
        waiting = (x.isnan() & (sides != 0)).any(1).nonzero()[:, 0]
        for part in split(len(waiting), MOST_NUMBERS // (count * x.shape[1])):
            rows = waiting[part]
            draws = density.draws(rows, count, derive(seed, f"beyond {count}", part.start))
            found = first_beyond(limits[rows], sides[rows], draws)
            is_open = x[rows].isnan() & (sides[rows] != 0)
            if count == _TRIES[-1]:
                unmet[rows] = (is_open & found.isnan()).any(1)
                stand_ins = just_beyond(limits[rows], sides[rows], draws, source)
                found = found.where(~found.isnan(), stand_ins)
            x[rows] = found.where(is_open, x[rows])
    density.model.workspace.advise(unmet_limits(int(unmet.sum()), len(x), sum(_TRIES)))
    return x, unmet


def first_beyond(limits: Tensor, sides: Tensor, draws: Tensor) -> Tensor:
    """For (n, d) cells: the first of their (n, k, d) draws that lies beyond, or else NaN."""
    is_beyond = (draws - limits[:, None]) * sides[:, None] > 0
    first = draws.gather(1, is_beyond.byte().argmax(1, keepdim=True))[:, 0]
    return first.where(is_beyond.any(1), torch.nan)


def just_beyond(limits: Tensor, sides: Tensor, draws: Tensor, source: torch.Generator) -> Tensor:
    """For a limit that no draw passes: a value in a tail like that of the furthest draws."""
    outwards = (draws * sides[:, None]).nan_to_num(-torch.inf)
    furthest = outwards.topk(min(4, draws.shape[1]), 1).values
    scales = (furthest[:, :-1] - furthest[:, -1:]).mean(1).nan_to_num(0.0, 0.0, 0.0)
    steps = scales * torch.empty_like(scales).exponential_(generator=source)
    are_whole = (draws.frac().nan_to_num() == 0).all(1)
    return limits + sides * torch.where(are_whole, steps.floor() + 1, steps)


def unmet_limits(unmet: int, n: int, n_draws: int) -> Advice | None:
    if unmet <= _MANY_UNMET * n:
        return None
    return Advice(
        "unmet limits",
        f"For {unmet:,} censored values, none of {n_draws:,} draws lay beyond the limit, so a "
        "value just beyond it stood in. Either the model has too little mass there, or it needs "
        "more draws for each row.",
    )


def kaplan_meier(x: Tensor, is_exact: Tensor, weights: Tensor, at: Tensor) -> Tensor:
    """The share of the values above each point of `at`. The inexact ones lie above their x."""
    values, places = x.unique(return_inverse=True)
    ends = values.new_zeros(len(values)).index_add_(0, places, weights)
    events = values.new_zeros(len(values)).index_add_(0, places, weights * is_exact)
    at_risk = running_sum(ends.flip(0)).flip(0)
    survival = torch.nn.functional.pad((1 - events / at_risk).cumprod(0), (1, 0), value=1.0)
    return survival[torch.searchsorted(values, at.contiguous(), right=True)]
