"""What each column of a sample is called, and what kind of values it holds."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Kind = Literal["real", "rounded", "count", "label", "date"]


@dataclass(frozen=True)
class Column:
    """A label is held as its place in `labels`, and a date as days since 1 January 1970."""

    name: str
    kind: Kind = "real"
    labels: tuple[str, ...] = ()  # empty if the numbers themselves are the labels


def column_names(given: Sequence[str] | None, stem: str, shape: Sequence[int]) -> tuple[str, ...]:
    """The user's names if there is one for each column; else such as "x0" or "x[0, 3]"."""
    if given is not None and len(set(given)) == len(given) == math.prod(shape):
        return tuple(given)
    if len(shape) <= 1:
        return tuple(f"{stem}{index}" for index in range(math.prod(shape)))
    return tuple(f"{stem}{list(index)}" for index in itertools.product(*map(range, shape)))
