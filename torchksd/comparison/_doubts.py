"""Reasons to doubt a comparison."""

from typing import Any

import torch
from torch import Tensor

from .._advice import dependent_rows
from .._base import Advice, running_sum
from ..criticism import Estimate, number
from ._intervals import Design
from ._rows import Rows

_FEWEST_INDEPENDENT = 10


def impossible_rows(name: Any, which: Tensor, rows: Rows, score: str) -> Advice:
    cause = "gives no chance to" if score == "log" else "has an infinite loss at"
    return Advice(
        "impossible rows",
        f"{name} {cause} {rows.name(which)}, so its score is infinite. Check those values and the "
        "model's range, or leave them out with mask=.",
    )


def decisive_rows(
    names: tuple[Any, Any],
    gaps: Tensor,
    estimate: Estimate,
    design: Design,
    rows: Rows,
    kept: Tensor,
) -> Advice | None:
    """For a rival's losses less the best model's. `kept` are the numbers of their rows.

    A few rows decide if they move the mean by far more than the others' standard error, and
    without them the rival would lead, or would join or leave the tie.
    """
    n = len(gaps)
    pulls = (gaps - estimate.value) * design.shares
    top = pulls.abs().topk(min(n // 10, max(5, min(10, n // 100)))).indices
    shares = design.shares
    left = 1 - running_sum(shares[top])
    shifts = -running_sum(pulls[top]) / left
    # The other rows' squares, about their own mean.
    squares, products, sizes = (
        a @ b - running_sum(a[top] * b[top])
        for a, b in ((pulls, pulls), (pulls, shares), (shares, shares))
    )
    variances = (squares - 2 * shifts * products + shifts**2 * sizes).clamp_min(0) / left**2
    rests = estimate.value + shifts
    matters = (rests < 0) | ((rests > 2 * variances.sqrt()) != (estimate.low > 0))
    decides = matters & (left > 0) & (shifts.square() > 16 * variances)
    if not decides.any():
        return None
    count = int(decides.nonzero()[0]) + 1
    rest = float(rests[count - 1])
    return Advice(
        "decisive rows",
        f"Between {names[0]} and {names[1]}, the result rests on {rows.name(kept[top[:count]])}. "
        f"On the other {rows.unit}s, {names[0]} is {'behind' if rest >= 0 else 'ahead'} by "
        f"{number(abs(rest))}. Check those values; if they are real, you need more data to tell.",
    )


def few_independent(design: Design, rows: Rows) -> Advice | None:
    count = len(design.inflation)
    unit = rows.unit if design.groups is None else rows.cluster
    if design.freedom + 1.5 >= _FEWEST_INDEPENDENT:
        return None
    cause = f"A few of the {count:,} {unit}s hold most of the weight, so the intervals are rough"
    if count < _FEWEST_INDEPENDENT:
        cause = f"There are only {count} {unit}s, so the intervals are rough"
    if count == 1:
        cause = f"There is only one {unit}, so there are no intervals"
    code = "few groups" if design.groups is not None else "few rows"
    return Advice(code, f"{cause}. Use 20 or more {unit}s that count about equally.")


def dependent_losses(gaps: Tensor, seed: int) -> Advice | None:
    """For (K, n) differences between models."""
    series = gaps[:, :5000].T
    if len(series) < 20 or dependent_rows(torch.zeros_like(series), seed, residuals=series) is None:
        return None
    return Advice(
        "dependence",
        "The losses of nearby rows are correlated, which can make the intervals too narrow. Pass "
        "groups=, with one label for rows that depend on each other, such as a forecast's week. If "
        "the rows are independent and were only put in order, the intervals stand.",
    )
