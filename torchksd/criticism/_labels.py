"""What the user calls the columns and the rows."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._data import Sample


@dataclass(frozen=True)
class Labels:
    columns: tuple[str, ...]
    context: tuple[str, ...]
    positions: Tensor  # each row's place in the user's x


def read_labels(sample: Sample, context: Any) -> Labels:
    """`context` is as the user gave it."""
    columns = _names(sample.columns, "x", sample.x.shape[1:])
    if sample.context is None:
        return Labels(columns, (), sample.positions())
    given: Sequence[Any] | None
    if isinstance(context, Mapping):
        given = list(context)
    else:
        table = context.to_frame() if getattr(context, "name", None) else context
        given = getattr(table, "column_names", getattr(table, "columns", None))
    return Labels(columns, _names(given, "context", sample.context.shape[1:]), sample.positions())


def _names(given: Sequence[Any] | None, stem: str, shape: Sequence[int]) -> tuple[str, ...]:
    if given is not None and len(set(given)) == len(given) == math.prod(shape):
        return tuple(map(str, given))
    if len(shape) <= 1:
        return tuple(f"{stem}{index}" for index in range(math.prod(shape)))
    return tuple(f"{stem}{list(index)}" for index in itertools.product(*map(range, shape)))
