"""A figure with its interval."""

from typing import NamedTuple


class Estimate(NamedTuple):
    """A figure, and its bounds at the call's `alpha`. They are NaN where there is none.

    >>> Estimate(1.9, -0.8, 4.6).high
    4.6
    """

    value: float
    low: float
    high: float
