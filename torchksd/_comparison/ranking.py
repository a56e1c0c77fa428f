"""From each model's losses to the best one, and how far behind the others are."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._report.numbers import Estimate, number
from .._runtime.errors import Advice
from .._runtime.tensors import running_sum
from .intervals import Design, tail_for_all_pairs
from .rows import Rows
from .scores import Losses

_INFINITE = Estimate(math.inf, math.nan, math.nan)
_ROUNDING = 2e-6  # of a loss in float32
_FEWEST_INDEPENDENT = 10


class Ranking(NamedTuple):
    """The dicts have the best model first."""

    scores: dict[Any, Estimate]
    differences: dict[Any, Estimate]
    tied: tuple[Any, ...]
    n_scored: int
    kept: Tensor  # the numbers of the rows that the differences are for
    design: Design
    gaps: dict[Any, Tensor]  # on those rows, each rival's losses less the best's, if finite
    residuals: Tensor  # (rows, K): those gaps, or a lone model's losses


def rank(score: str, losses: dict[Any, Losses], rows: Rows) -> Ranking:
    names, request, advise = list(losses), rows.request, rows.advise
    values = torch.stack([each.values for each in losses.values()])
    weights = rows.sample.row_weights
    if (cells := losses[names[0]].cells) is not None:
        weights = weights * cells
    counts = weights != 0
    n_infinite = [0] * len(names)
    is_infinite = [False] * len(names)
    n_scored = int(counts.sum())
    if not values.sum().isfinite():
        counts &= _scored_rows(names, values.where(counts, 0), rows, request.nan_policy)
        n_scored = int(counts.sum())
        infinite = values.isinf() & counts
        is_infinite = infinite.any(1).tolist()
        for name, own in zip(names, infinite, strict=True):
            if own.any():
                advise(impossible_rows(name, own.nonzero()[:, 0], rows, score))
        if len(names) > 1 and (shared := infinite.all(0)).any():
            counts &= ~shared
            rows.notes.append("The differences leave out the rows at which every loss is infinite.")
        n_infinite = (infinite & counts).sum(1).tolist()
        values = values.nan_to_num(0.0, 0.0, 0.0)
    kept, groups = counts.nonzero()[:, 0], rows.sample.groups
    if len(kept) < len(counts):
        values, weights = values[:, kept], weights[kept]
        groups = None if groups is None else groups[kept]
    if len(kept) < 2 or not weights.sum() > 0:
        raise ValueError(
            f"Only {len(kept)} {rows.unit}s can be scored, or their weights have no positive sum. "
            "Check that the models are for these data."
        )

    design = Design.of(weights, groups)
    advise(few_independent(design, rows))
    noise = values.new_tensor([each.noise for each in losses.values()])
    means, covariance = design.moments(values)
    alone = design.estimates(means, covariance.diag() + noise, request.alpha / 2)
    order = sorted(range(len(names)), key=lambda k: (n_infinite[k], alone[k].value))
    best, *rivals = order
    scores = {names[k]: _INFINITE if is_infinite[k] else alone[k] for k in order}
    # With no finite score, there is nothing to tell the models apart by.
    behind = Estimate(math.nan, math.nan, math.nan) if n_infinite[best] else _INFINITE
    differences = dict.fromkeys(scores, behind) | {names[best]: Estimate(0.0, 0.0, 0.0)}
    rivals = [k for k in rivals if not n_infinite[k]]
    gaps = values[rivals] - values[best]
    # One law, computed in two ways, must tie with itself.
    sizes = values[best].abs()
    gaps[(gaps.abs() <= _ROUNDING * (sizes + sizes.mean())).all(1)] = 0
    if rivals:
        means, covariance = design.moments(gaps)
        covariance += noise[rivals].diag() + noise[best]
        tail = tail_for_all_pairs(torch.nn.functional.pad(covariance, (1, 0, 1, 0)), request.alpha)
        found = design.estimates(means, covariance.diag(), tail)
        for k, own, estimate in zip(rivals, gaps, found, strict=True):
            differences[names[k]] = estimate
            advise(decisive_rows((names[k], names[best]), own, estimate, design, rows, kept))
    tied = tuple(name for name, each in differences.items() if not _is_behind(each))
    by_name = {names[k]: own for k, own in zip(rivals, gaps, strict=True)}
    residuals = (gaps if rivals else values[best, None]).T
    return Ranking(scores, differences, tied, n_scored, kept, design, by_name, residuals)


def _is_behind(difference: Estimate) -> bool:
    return difference.low > 0 or difference.value == math.inf


def _scored_rows(names: Sequence[Any], values: Tensor, rows: Rows, nan_policy: str) -> Tensor:
    for name, own in zip(names, values, strict=True):
        if own.isneginf().any():
            raise ValueError(
                f"The model {name!r} has a loss of minus infinity at "
                f"{rows.name(own.isneginf().nonzero()[:, 0])}, as an unbounded density has on its "
                "boundary. If the data were rounded, pass resolution=."
            )
        if nan_policy != "omit" and own.isnan().any():
            raise ValueError(
                f"The model {name!r} has a loss of NaN at {rows.name(own.isnan().nonzero()[:, 0])}."
                " Check its output, or pass nan_policy='omit' to leave those out for every model."
            )
    return ~values.isnan().any(0)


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
