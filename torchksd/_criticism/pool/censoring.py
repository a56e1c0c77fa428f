"""Completing censored values with the model's own draws beyond their limits.

If the model is right, and the censoring says nothing more of a value given its context, the
completed rows are exact draws. So every check holds as it is.
"""

import torch
from torch import Tensor

from ..._runtime.errors import Advice
from ..._runtime.tensors import running_sum

ONE_COLUMN = (
    "A censored cell needs a draw given the rest of its row, so censored= takes one column, or a "
    "law whose cells are independent. Criticize each column by itself."
)
_MANY_UNMET = 0.02  # of the rows


def first_beyond(limits: Tensor, sides: Tensor, draws: Tensor) -> Tensor:
    """For (n, d) cells: the first of their (n, k, d) draws that lies beyond, or else NaN."""
    is_beyond = (draws - limits[:, None]) * sides[:, None] > 0
    first = draws.gather(1, is_beyond.byte().argmax(1, keepdim=True))[:, 0]
    return first.where(is_beyond.any(1), torch.nan)


def just_beyond(limits: Tensor, sides: Tensor, draws: Tensor, source: torch.Generator) -> Tensor:
    """For a limit that no draw passes: a value in a tail like that of the furthest draws."""
    furthest = (
        (draws * sides[:, None]).nan_to_num(-torch.inf).topk(min(4, draws.shape[1]), 1).values
    )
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
    ends, events = (
        values.new_zeros(len(values)).index_add_(0, places, part)
        for part in (weights, weights * is_exact)
    )
    at_risk = running_sum(ends.flip(0)).flip(0)
    survival = torch.nn.functional.pad((1 - events / at_risk).cumprod(0), (1, 0), value=1.0)
    return survival[torch.searchsorted(values, at.contiguous(), right=True)]
