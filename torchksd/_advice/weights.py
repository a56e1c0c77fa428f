"""Weights that leave too few rows for random signs to imitate the null distribution."""

from .._base import Advice
from .._data import Sample

_AMPLE_ROWS = 300
_EVEN = 0.8  # weights that keep this share of the rows' worth are as good as none
_MOST_FROM_ONE_ROW = 0.5  # of the sum of the squared weights, and so of a mean's variance


def dominant_weights(sample: Sample) -> Advice | None:
    if sample.weights is None:
        return None
    worth = sample.effective_rows
    squares = sample.weights.square()
    share, row = (squares / squares.sum()).max(0)
    if worth >= min(_AMPLE_ROWS, _EVEN * len(sample)) and share <= _MOST_FROM_ONE_ROW:
        return None
    return Advice(
        "weights",
        f"A few weights dominate, or they cancel: the {len(sample):,} rows are worth about "
        f"{worth:,.0f} of equal weight, and row {int(sample.positions()[row])} alone makes up "
        f"{float(share):.0%} of the squared weights. The p-value may be off, and not rejecting "
        "says little. Use more rows, or a design or proposal that gives more even weights.",
    )
