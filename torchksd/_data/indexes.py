"""pandas' row labels. Rows are paired by position, so the labels must not say otherwise."""

from collections.abc import Callable
from typing import Any

import numpy as np

Index = np.ndarray | None
Warn = Callable[[str], None]  # such as a workspace's, which also keeps the warning for the result


def index_of(data: Any) -> Index:
    if not hasattr(data, "iloc"):
        return None
    labels = np.asarray(data.index)
    return np.array(list(map(str, labels))) if labels.dtype.kind == "O" else labels


def check_indexes(
    first: Index, first_name: str, second: Index, second_name: str, warn: Warn
) -> None:
    """Refuse the same labels in another order, and warn of other labels.

    Aligning would not be safe. An index 0, 1, 2, ... may have been reset after a shuffle, and a
    model's predictions for each row carry no index by which they could follow.
    """
    if first is None or second is None or len(first) != len(second):
        return
    if first.dtype.kind != second.dtype.kind and {first.dtype.kind, second.dtype.kind} - set("iuf"):
        first, second = first.astype(str), second.astype(str)
    differs = (first != second) & ((first == first) | (second == second))  # NaN matches NaN
    if not differs.any():
        return
    row = int(differs.argmax())
    difference = (
        f"The pandas indexes of {first_name} and {second_name} differ in {differs.sum()} of "
        f"{len(first)} rows: row {row} is labelled {first[row]} in {first_name} and {second[row]} "
        f"in {second_name}."
    )
    if np.array_equal(np.sort(first[differs]), np.sort(second[differs])):
        raise ValueError(
            f"{difference} They hold the same labels in another order. To pair the rows by label, "
            "call sort_index() on both; to pair them by position, call reset_index(drop=True)."
        )
    warn(
        f"{difference} The rows were paired by position. If that is right, call "
        "reset_index(drop=True) on both; if not, take both from the same rows of one table."
    )
