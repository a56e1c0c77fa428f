"""From each column's part of a statistic to the column that stands out most, and to p-values.

It is the max-T test of Westfall and Young (1993). The data and the replicates are treated alike at
every step, so the p-values are as exact as the bootstrap is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .form import SteinForm
from .resampling import Decision, decide, upper_tail

_TINY = torch.finfo(torch.float64).tiny


class WorstColumn(NamedTuple):
    """The one that counts most against the model, under any of the column kernels."""

    number: int  # counting through the columns, one kernel after another
    values: Tensor  # (1 + B,): its part of the statistic, then each replicate's worst on its scale
    pvalues: list[float]  # of every column, adjusted for the number of columns and kernels


def decide_with_columns(
    statistics: Tensor,
    replicates: Tensor,
    alpha: float,
    forms: Sequence[SteinForm],
    weights: list[float] | None,
) -> Decision:
    """`decide`, for the rows of `Quadratics`. With `weights`, the worst column has the last one."""
    count = len(forms)
    if len(statistics) == count:
        return decide(statistics, replicates, alpha, weights)
    values = torch.cat([statistics[:, None], replicates], 1)
    worst = worst_column(values[count:].unflatten(0, (-1, forms[0].dim)))
    values = values[:count] if weights is None else torch.vstack([values[:count], worst.values])
    return decide(values[:, 0], values[:, 1:], alpha, weights)._replace(
        column_pvalues=worst.pvalues, worst_column=count + worst.number
    )


def worst_column(parts: Tensor) -> WorstColumn:
    """`parts` has shape (kernels, d, 1 + B), with the data first."""
    scores = _studentized(parts)
    largest = scores.amax(1)
    # A wide kernel's scores have the heavier tail, which would drown those of a narrow one.
    start, decay = upper_tail(largest.sort(1, descending=True).values)

    def in_tail(values: Tensor) -> Tensor:
        return ((values - start[:, None]) / decay[:, None]).round(decimals=9)  # keeps ties

    observed, worst = in_tail(scores[..., 0]), in_tail(largest).amax(0)
    by_column = observed.amax(0)
    pvalues = (1 + (worst[1:] >= by_column[:, None]).sum(1)).double() / len(worst)
    number = int(observed.argmax())
    kernel, column = divmod(number, parts.shape[1])
    own = parts[kernel, column]
    values = own[0] + (worst - worst[0]) * decay[kernel] * own[1:].std(correction=0)
    return WorstColumn(number, values, pvalues.tolist())


def _studentized(values: Tensor) -> Tensor:
    """Each value's distance from the mean of the others in its row, in units of their spread."""
    gaps = values - values.mean(-1, keepdim=True)
    count = values.shape[-1]
    squares = gaps.square()
    of_others = squares.sum(-1, keepdim=True) - squares * count / (count - 1)
    return gaps / (of_others / count).clamp_min(1e-15 * squares + _TINY).sqrt()
