"""What each column of a sample is called, and what kind of values it holds."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from .values import Coding, Codings

Kind = Literal["real", "rounded", "count", "label", "date"]


@dataclass(frozen=True)
class Column:
    """A label is held as its place in `labels`, and a date as days since 1 January 1970.

    Whole numbers are a "count" if none is negative, and otherwise "rounded".
    """

    name: str
    kind: Kind = "real"
    labels: tuple[str, ...] = ()  # empty if the numbers themselves are the labels
    unit: str = ""  # "seconds" for a duration


def column_names(given: Sequence[str] | None, stem: str, shape: Sequence[int]) -> tuple[str, ...]:
    """The user's names if there is one for each column; else such as "x0" or "x[0, 3]"."""
    if given is not None and len(set(given)) == len(given) == math.prod(shape):
        return tuple(given)
    if len(shape) <= 1:
        return tuple(f"{stem}{index}" for index in range(math.prod(shape)))
    return tuple(f"{stem}{list(index)}" for index in itertools.product(*map(range, shape)))


def describe_columns(
    flat: Tensor, names: Sequence[str], codings: Codings, steps: Tensor | None = None
) -> tuple[Column, ...]:
    """For (n, D) rows. `steps` are those of the grid that the user stated."""
    kinds: list[Kind] = ["real"] * len(names)
    # A few rows rule out most columns of real numbers.
    suspects = _are_whole(flat[:16]).nonzero()[:, 0]
    values = flat.detach()[:, suspects]
    whole = _are_whole(values) & ~values.isnan().all(0)
    signed = (values < 0).any(0)
    for index, has_sign in zip(suspects[whole].tolist(), signed[whole].tolist(), strict=True):
        kinds[index] = "rounded" if has_sign else "count"
    for index in [] if steps is None else steps.nonzero()[:, 0].tolist():
        kinds[index] = "rounded"
    return tuple(
        coded_column(name, codings[index]) if index in codings else Column(name, kinds[index])
        for index, name in enumerate(names)
    )


def coded_column(name: str, coding: Coding) -> Column:
    if coding.kind == "date":
        return Column(name, "date")
    if coding.kind == "duration":
        return Column(name, unit="seconds")
    texts = [str(label) for label in coding.labels]
    are_distinct = len(set(texts)) == len(texts)  # 1 and "1" are two labels
    return Column(name, "label", tuple(texts if are_distinct else map(repr, coding.labels)))


def _are_whole(flat: Tensor) -> Tensor:
    return ~(flat.double().frac().abs() > 0).any(0)  # a missing cell is no exception
