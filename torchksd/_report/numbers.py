"""Numbers and lists, as a sentence gives them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_LISTED = 10


class Estimate(NamedTuple):
    """A figure, and its bounds at the call's `alpha`. They are NaN where there is none.

    >>> Estimate(1.9, -0.8, 4.6).high
    4.6
    """

    value: float
    low: float
    high: float


def number(value: float, error: float | None = None) -> str:
    """To the digits that its error leaves worth reading, or else to three."""
    if not math.isfinite(value):
        return f"{value:g}"
    if error is None or not 0 < error < math.inf:
        value = float(f"{value:.3g}") + 0.0
        is_moderate = 1e-4 <= abs(value) < 1e9 or not value
        return f"{value:,.15g}" if is_moderate else f"{value:.3g}".replace("e+", "e")
    return _written(value, math.floor(math.log10(error / 2.5)))  # two digits of an error below 25


def percent(share: float, error: float | None = None) -> str:
    """A small share keeps two digits of its own, and so does the rest of a large one."""
    rest = 100 * min(abs(share), abs(1 - share))
    if not rest > 1e-9:
        return f"{share + 0.0:.0%}"
    coarsest = min(2.5, rest / 4 if rest < 10 else rest)
    return f"{number(100 * share, coarsest if error is None else min(coarsest, 100 * error))}%"


def _written(value: float, last: int) -> str:
    """Rounded at the digit for 10^last, with an exponent if it would be long."""
    value = round(value, -last) + 0.0
    first = math.floor(math.log10(abs(value))) if value else last
    if not value and not -6 < last < 0:
        return "0"
    if -5 < first < 9 or last - first < -8:
        return f"{value:,.{min(max(0, -last), 20)}f}"
    mantissa, exponent = f"{value:.{max(0, first - last)}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def listing(items: Sequence[object], last: str = "and") -> str:
    """Such as "a, b and c". A long list is cut short."""
    texts = [str(item) for item in items[: _LISTED + 1]]
    if len(items) > _LISTED + 1:
        texts[-1] = f"{len(items) - _LISTED:,} more"
    return f" {last} ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def name_rows(rows: Sequence[object]) -> str:
    return f"row{'s' if len(rows) > 1 else ''} {listing(rows)}"


def name_steps(steps: Sequence[Sequence[int]]) -> str:
    """The first three, from the (sequence, step) of each."""
    named = [f"step {step} of sequence {sequence}" for sequence, step in steps[:3]]
    return listing(named + [f"{len(steps) - 3:,} more"] * (len(steps) > 3))


def spelt(estimate: Estimate) -> str:
    """Such as "1.9 (-0.8 to 4.6)"."""
    value, low, high = (number(each, (estimate.high - estimate.low) / 4) for each in estimate)
    return value if math.isnan(estimate.low) else f"{value} ({low} to {high})"
