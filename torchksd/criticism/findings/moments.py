"""A column's mean or spread in some rows, beside the model's draws for those same rows."""

import math
from typing import NamedTuple

from torch import Tensor

from .regions import Contrast
from .words import number


class Comparison(NamedTuple):
    text: str  # completes "y ..."
    observed: float
    expected: float


def compare_means(raw: Contrast, inside: Tensor | slice = slice(None)) -> Comparison:
    values, means = raw.data[inside], raw.model[inside].nanmean(1)
    both = ~(values + means).isnan()
    observed, expected = float(values[both].mean()), float(means[both].mean())
    gap = observed - expected
    ways = ("days earlier", "days later") if raw.is_date else ("lower", "higher")
    text = (
        f"is on average {number(abs(gap))} {ways[gap > 0]} than the model expects: "
        f"{raw.rounded(observed, abs(gap))} against {raw.rounded(expected, abs(gap))}"
    )
    return Comparison(text, observed, expected)


def compare_spreads(raw: Contrast, inside: Tensor | slice = slice(None)) -> Comparison:
    """Round each row's own mean under the model, which takes two companions or more."""
    draws = raw.model[inside]
    counts = (~draws.isnan()).sum(1)
    means = draws.nanmean(1)
    variances = (draws - means[:, None]).square().nansum(1) / (counts - 1)
    # The noise in the companions' mean is no fault of the model.
    squares = (raw.data[inside] - means).square() - variances / counts
    both = squares.isfinite()
    observed = math.sqrt(max(0.0, float(squares[both].mean())))
    expected = math.sqrt(max(0.0, float(variances[both].mean())))
    gap = abs(observed - expected)
    text = (
        f"is {'more' if observed > expected else 'less'} spread out than the model expects: it "
        f"scatters round the model's mean with a standard deviation of {number(observed, gap)}, "
        f"where the model has {number(expected, gap)}"
    )
    return Comparison(text, observed, expected)
