"""Turning what users have into one tensor of rows, and checking pandas' labels for them."""

import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._report.numbers import listing
from .._runtime.devices import CPU, taken_to
from .._runtime.errors import Advice, Warn, warn
from .loaders import collect, is_loader
from .values import BOOLEAN, Codings, from_array, on_local_clock

Index = np.ndarray | None
Names = tuple[str, ...] | None
Named = list[tuple[str, Any]]
_MOST_NUMBERS = 2**32  # 32 GiB, in the float64 in which they are held
_NUMBER_OR_DATE = re.compile(r"\W*\d[\d\WeET]*Z?")


def index_of(data: Any) -> Index:
    """pandas' labels for the rows; None for any other data."""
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
    text = (
        f"{difference} The rows were paired by position. If that is right, call "
        "reset_index(drop=True) on both; if not, take both from the same rows of one table."
    )
    warn(Advice("indexes", text))


class Table(NamedTuple):
    """`rows` may share memory with the user's data. Dates with a zone are still in UTC."""

    rows: Tensor
    names: Names
    codings: Codings
    row_index: Index
    argument: str  # what messages call it

    @property
    def holds_numbers(self) -> bool:
        """Booleans count as numbers."""
        return all(coding.kind == "boolean" for coding in self.codings.values())

    @property
    def working_dtype(self) -> torch.dtype:
        """Half precision is too coarse to sum n² terms, and integers may need all of float64."""
        narrow = self.rows.is_floating_point() and self.rows.dtype != torch.float64
        return torch.float32 if narrow else torch.float64

    def label(self, index: int) -> str:
        return column_label(index, self.names)

    def require_numbers(self) -> None:
        for index, coding in self.codings.items():
            if coding.kind == "boolean":
                continue
            # In a column of numbers that was read as text, show a cell that is not a number.
            texts = [label for label in coding.labels if isinstance(label, str)]
            example = min(texts, key=lambda text: any(map(str.isdigit, text)), default=None)
            kinds = {"category": "categories", "date": "dates", "duration": "times or durations"}
            held = kinds.get(coding.kind, f"text, such as {example!r}")
            raise TypeError(
                f"{self.argument}, {self.label(index)}, holds {held}, not numbers. Drop that "
                "column or convert it to numbers, or use criticize, which takes labels and dates "
                "as they are."
            )

    def warn_of_unparsed_text(self, warn: Warn) -> None:
        """One "?", or decimal commas, make a file's reader take a column of numbers for text."""
        for index, (kind, labels, _) in self.codings.items():
            if kind != "text" or len(labels) < 20:
                continue
            words = [label for label in labels if not _NUMBER_OR_DATE.fullmatch(str(label))]
            if 2 * len(words) < len(labels):
                text = (
                    f"{self.argument}, {self.label(index)}, looks like numbers or dates, but holds "
                    f"text such as {(words or labels)[0]!r}, so it was read as {len(labels)} "
                    "labels with no order. Convert it to numbers or dates, or else to a category."
                )
                warn(Advice("unparsed text", text))

    def require_one_for_each_row(self, n: int, row_index: Index, warn: Warn) -> None:
        """Of x, which has n rows with these labels."""
        name, count = self.argument, len(self.rows)
        if count != n:
            raise ValueError(f"{name} has {count} rows and x has {n}; give one for each row.")
        check_indexes(row_index, "x", self.row_index, name, warn)

    def in_order_of(self, names: Names) -> "Table":
        """A table of (n, D) rows, with its columns in the order of x's `names`."""
        order = match_names(names, self.names, self.argument)
        if order is None:
            return self
        codings = {new: self.codings[old] for new, old in enumerate(order) if old in self.codings}
        return self._replace(rows=self.rows[:, order], names=names, codings=codings)

    def local_rows(self, preferred: Codings | None = None) -> Tensor:
        """With dates on the clock of the `preferred` column's zone, or else of their own."""
        zones = {index: each.zone for index, each in self.codings.items() if each.zone is not None}
        if not zones:
            return self.rows
        flat = flatten_rows(self.rows).detach().cpu().numpy().copy()
        for index, zone in zones.items():
            other = (preferred or {}).get(index)
            flat[:, index] = on_local_clock(flat[:, index], other.zone or zone if other else zone)
        return torch.from_numpy(flat).to(self.rows.device).reshape(self.rows.shape)


def as_rows(data: Any, name: str = "x", *, chains: bool = False) -> tuple[Tensor, Names]:
    """A table of numbers as a tensor whose first axis is the rows, and its column names."""
    table = read_table(data, name, chains=chains)
    table.require_numbers()
    return table.rows, table.names


def read_table(data: Any, name: str = "x", *, chains: bool = False, warn: Warn = warn) -> Table:
    """A dict's values are put side by side, in its order. Integers stay integers.

    With `chains`, those values and the result start with the axes (chains, draws).
    """
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"{name} must be an array, not text or a path. Load the file first.")
    _require_computed(data, name)
    _require_affordable(data, name)
    if is_loader(data):
        data = collect(data, warn=warn)[0]
    named = _named_columns(data)
    if named is not None:
        return _side_by_side(named, name, 2 if chains else 1, data, warn)
    label = getattr(data, "name", None) if _is_series(data) else None
    columns = None if label is None or label == "" else (str(label),)
    where = name if columns is None else f"{name}, {column_label(0, columns)},"
    rows, codings = _as_tensor(data, where)
    return Table(rows, columns if rows.ndim == 1 else None, codings, index_of(data), name)


def has_device(data: Any) -> bool:
    """Whether the data are tensors, or a dict or list that holds some."""
    if isinstance(data, Mapping):
        return any(map(has_device, data.values()))
    if isinstance(data, list | tuple):
        return bool(data) and has_device(data[0])
    return isinstance(data, Tensor)


def flatten_rows(rows: Tensor) -> Tensor:
    return rows.flatten(1) if rows.ndim > 1 else rows[:, None]


def column_label(index: int, columns: Names) -> str:
    return f"column {index}" + (f" ({columns[index]!r})" if columns else "")


def _require_computed(data: Any, name: str) -> None:
    """Refuse a lazy table, such as polars' or Dask's."""
    for method in ("collect", "compute"):
        if callable(getattr(type(data), method, None)) and not hasattr(type(data), "__array__"):
            raise TypeError(
                f"{name} is a {type(data).__name__}, whose rows are not computed yet. Pass its "
                f"{method}()."
            )


def _require_affordable(data: Any, name: str) -> None:
    """Before any copy is made of what may be a view, a sparse tensor or a file."""
    shape = getattr(data, "shape", None)
    is_known = isinstance(shape, tuple) and all(isinstance(size, int) for size in shape)
    if is_known and math.prod(cast(tuple[int, ...], shape)) > _MOST_NUMBERS:
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}, which is more than the limit of "
            f"{_MOST_NUMBERS:,} numbers. Pass a random subset of the rows."
        )


def _is_series(data: Any) -> bool:
    return hasattr(data, "to_frame") and hasattr(data, "dtype")


def _named_columns(data: Any) -> Named | None:
    """The columns of a dict or of any library's table; None for anything else."""
    if isinstance(data, Tensor) or _is_series(data):
        return None
    if isinstance(data, Mapping):
        return [(str(key), value) for key, value in data.items()]
    if isinstance(data, list | tuple):
        return _columns_of_records(data)
    if isinstance(data, np.ndarray):
        return [(key, data[key]) for key in data.dtype.names] if data.dtype.names else None
    if hasattr(data, "iloc") and hasattr(data, "columns"):  # pandas, and those that copy it
        return [(str(key), data.iloc[:, index]) for index, key in enumerate(data.columns)]
    if hasattr(data, "get_column") and hasattr(data, "columns"):  # polars, narwhals
        keys = [key for key in data.columns if not key.startswith("__index_level_")]
        return [(key, data.get_column(key)) for key in keys]
    if hasattr(data, "column_names") and hasattr(data, "column"):  # Arrow
        of_pandas = getattr(getattr(data, "schema", None), "pandas_metadata", None) or {}
        indexes = of_pandas.get("index_columns", ())
        places = enumerate(data.column_names)
        return [(key, data.column(place)) for place, key in places if key not in indexes]
    is_column = hasattr(data, "type") or hasattr(data, "dtype")
    if not is_column and (hasattr(data, "__arrow_c_stream__") or hasattr(data, "__dataframe__")):
        return _named_columns(_as_arrow(data))
    return None


def _columns_of_records(rows: list[Any] | tuple[Any, ...]) -> Named | None:
    """From a dict or a named tuple for each row. A key that a row lacks is a missing cell."""
    if not rows or not all(isinstance(row, Mapping) or hasattr(row, "_asdict") for row in rows):
        return None
    records = [row if isinstance(row, Mapping) else row._asdict() for row in rows]
    keys = dict.fromkeys(key for record in records for key in record)
    return [(str(key), [record.get(key) for record in records]) for key in keys]


def _as_arrow(table: Any) -> Any:
    try:
        import pyarrow.interchange
    except ModuleNotFoundError as error:
        raise TypeError(
            f"A {type(table).__name__} is read through pyarrow: pip install pyarrow, or convert "
            "it to a pandas or polars DataFrame."
        ) from error
    if hasattr(table, "__arrow_c_stream__"):
        return pyarrow.table(table)
    return pyarrow.interchange.from_dataframe(table)


def _side_by_side(named: Named, name: str, axes: int, data: Any, warn: Warn) -> Table:
    """The parts share their first `axes` axes. One with more gives columns such as "beta[1]"."""
    if not named:
        raise ValueError(f"{name} has no columns.")
    is_dict = isinstance(data, Mapping)
    parts, codings, width, row_index = [], {}, 0, index_of(data)
    for index, (key, values) in enumerate(named):
        where = f"{name}[{key!r}]" if is_dict else f"{name}, column {index} ({key!r}),"
        part, own = _as_tensor(values, where)
        parts.append(part)
        codings.update({width + place: coding for place, coding in own.items()})
        width += part.shape[axes:].numel()
        if is_dict:
            own_index = index_of(values)
            check_indexes(row_index, f"the earlier entries of {name}", own_index, where, warn)
            row_index = own_index if row_index is None else row_index
    leading = parts[0].shape[:axes]
    if len(leading) < axes or any(part.shape[:axes] != leading for part in parts):
        shapes = {key: tuple(part.shape) for (key, _), part in zip(named, parts, strict=True)}
        wanted = "(chains, draws, ...)" if axes == 2 else "(rows, ...)"
        raise ValueError(f"Each entry of {name} needs the same shape {wanted}; got {shapes}.")
    columns = tuple(
        f"{key}[{', '.join(map(str, place))}]" if place else key
        for (key, _), part in zip(named, parts, strict=True)
        for place in itertools.product(*map(range, part.shape[axes:]))
    )
    if len(parts) == 1 and parts[0].ndim > axes:
        return Table(parts[0], columns, codings, row_index, name)
    device = next((part.device for part in parts if not part.is_cpu), CPU)
    flat = [taken_to(part, device).reshape(*leading, part.shape[axes:].numel()) for part in parts]
    if not has_device(data) and len({part.is_floating_point() for part in flat}) > 1:
        flat = [part.double() for part in flat]  # float32 would round a table's large integers
    return Table(torch.cat(flat, dim=-1), columns, codings, row_index, name)


def _as_tensor(data: Any, where: str) -> tuple[Tensor, Codings]:
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"The rows of {where} differ in length; each needs the same shape.")
        data = torch.stack(list(data))
    rows, codings = (data, {}) if isinstance(data, Tensor) else from_array(data, where)
    if rows.is_complex():
        raise TypeError(f"{where} is complex. Pass its real and imaginary parts as two columns.")
    if rows.ndim == 0:
        raise ValueError(f"{where} is a single number. Pass rows, with shape (n,) or (n, d).")
    if rows.layout != torch.strided:
        rows = rows.to_dense()
    if rows.dtype == torch.bool:
        codings = dict.fromkeys(range(rows.shape[1:].numel()), BOOLEAN)
    return (rows.clone() if rows.is_inference() else rows), codings


def long_axes(shape: Sequence[int]) -> list[int]:
    """A shape without its axes of size 1."""
    return [size for size in shape if size != 1]


def match_names(ours: Names, theirs: Names, name: str) -> list[int] | None:
    """Where each of x's columns is in another table; None to take them by position."""
    if ours is None or theirs is None or ours == theirs:
        return None
    places = {column: place for place, column in enumerate(theirs)}
    if len(places) == len(theirs) and sorted(ours) == sorted(theirs):
        return [places[column] for column in ours]
    if tuple(map(str, range(len(ours)))) in (ours, theirs):  # pandas' names for an array's columns
        return None
    only_ours, only_theirs = set(ours) - set(theirs), set(theirs) - set(ours)
    differences = [
        f"{listing([repr(column) for column in sorted(columns)])} only in {side}"
        for columns, side in [(only_ours, "x"), (only_theirs, name)]
        if columns
    ]
    raise ValueError(
        f"The columns of x and of {name} differ: {'; '.join(differences) or 'a name is repeated'}. "
        "Give both the same columns, each with a name of its own."
    )
