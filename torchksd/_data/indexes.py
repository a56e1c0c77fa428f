"""pandas' row labels. Rows are paired by position, so the labels must not say otherwise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Advice

Index = np.ndarray | None
Warn = Callable[[Advice], None]  # such as a workspace's, which keeps the warning for the result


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
    kinds = {first.dtype.kind, second.dtype.kind}
    shared = np.result_type(first, second) if len(kinds) == 1 or kinds <= set("iuf") else str
    first, second = first.astype(shared), second.astype(shared)
    differs = (first != second) & ((first == first) | (second == second))  # NaN matches NaN
    if not differs.any():
        return
    row = int(differs.argmax())
    difference = (
        f"The pandas indexes of {first_name} and {second_name} differ in {differs.sum()} of "
        f"{len(first)} rows: row {row} is labelled {first[row]} in {first_name} and {second[row]} "
        f"in {second_name}."
    )
    labels, others = np.sort(first.astype(str)), np.sort(second.astype(str))
    if np.array_equal(labels, others):
        is_unique = (labels[1:] != labels[:-1]).all()
        by_label = "call sort_index() on both" if is_unique else "take both from one table"
        raise ValueError(
            f"{difference} They hold the same labels in another order. To pair the rows by label, "
            f"{by_label}; to pair them by position, call reset_index(drop=True) on both."
        )
    warn(
        Advice(
            "indexes",
            f"{difference} The rows were paired by position. If that is right, call "
            "reset_index(drop=True) on both; if not, take both from the same rows of one table.",
        )
    )
