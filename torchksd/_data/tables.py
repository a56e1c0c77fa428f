"""Turning what users have into one tensor of rows."""

import itertools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import from_array
from .loaders import collect, is_loader

Columns = tuple[str, ...] | None
Named = list[tuple[str, Any]]


def as_rows(data: Any, name: str = "x", *, chains: bool = False) -> tuple[Tensor, Columns]:
    """A tensor whose first axis is the rows, and the column names if there are any.

    A dict's values are put side by side, in its order; with `chains`, they and the result start
    with the axes (chains, draws). Integers stay integers. The tensor may share memory with `data`.
    """
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"{name} must be an array, not text or a path. Load the file first.")
    _require_computed(data, name)
    if is_loader(data):
        data = collect(data, name)[0]
    named = _named_columns(data)
    if named is not None:
        return _side_by_side(named, name, 2 if chains else 1, isinstance(data, Mapping))
    label = getattr(data, "name", None) if _is_series(data) else None
    columns = None if label is None or label == "" else (str(label),)
    where = name if columns is None else f"{name}, {column_label(0, columns)},"
    rows = _as_tensor(data, where)
    return rows, (columns if rows.ndim == 1 else None)


def working_dtype(rows: Tensor) -> torch.dtype:
    """Half precision is too coarse to sum n² terms, and integers may need all of float64."""
    narrow = rows.is_floating_point() and rows.dtype != torch.float64
    return torch.float32 if narrow else torch.float64


def flatten_rows(rows: Tensor) -> Tensor:
    return rows.flatten(1) if rows.ndim > 1 else rows[:, None]


def column_label(index: int, columns: Columns) -> str:
    return f"column {index}" + (f" ({columns[index]!r})" if columns else "")


def _require_computed(data: Any, name: str) -> None:
    lazy = ((method, getattr(type(data), method, None)) for method in ("collect", "compute"))
    method = next((method for method, found in lazy if callable(found)), None)
    if method is not None and not hasattr(type(data), "__array__"):
        raise TypeError(
            f"{name} is a {type(data).__name__}, whose rows are not computed yet. Pass its "
            f"{method}()."
        )


def _is_series(data: Any) -> bool:
    return hasattr(data, "to_frame") and hasattr(data, "dtype")


def _named_columns(data: Any) -> Named | None:
    """The columns of a dict or of any library's table; None for anything else."""
    if isinstance(data, Tensor) or _is_series(data):
        return None
    if isinstance(data, Mapping):
        return [(str(key), value) for key, value in data.items()]
    if isinstance(data, np.ndarray):
        return [(key, data[key]) for key in data.dtype.names] if data.dtype.names else None
    if hasattr(data, "iloc") and hasattr(data, "columns"):  # pandas, and those that copy it
        return [(str(key), data.iloc[:, index]) for index, key in enumerate(data.columns)]
    if hasattr(data, "get_column") and hasattr(data, "columns"):  # polars, narwhals
        return [(key, data.get_column(key)) for key in data.columns]
    if hasattr(data, "column_names") and hasattr(data, "column"):  # Arrow
        return [(key, data.column(index)) for index, key in enumerate(data.column_names)]
    is_column = hasattr(data, "type") or hasattr(data, "dtype")
    if not is_column and (hasattr(data, "__arrow_c_stream__") or hasattr(data, "__dataframe__")):
        return _named_columns(_as_arrow(data))
    return None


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


def _side_by_side(named: Named, name: str, axes: int, is_dict: bool) -> tuple[Tensor, Columns]:
    """The parts share their first `axes` axes. One with more gives columns such as "beta[1]"."""
    if not named:
        raise ValueError(f"{name} has no columns.")
    parts = []
    for index, (key, values) in enumerate(named):
        where = f"{name}[{key!r}]" if is_dict else f"{name}, column {index} ({key!r}),"
        parts.append(_as_tensor(values, where))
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
        return parts[0], columns
    device = next((part.device for part in parts if part.device.type != "cpu"), "cpu")
    flat = [part.to(device).reshape(*leading, part.shape[axes:].numel()) for part in parts]
    if not is_dict and len({part.is_floating_point() for part in flat}) > 1:
        flat = [part.double() for part in flat]  # float32 would round a table's large integers
    return torch.cat(flat, dim=-1), columns


def _as_tensor(data: Any, where: str) -> Tensor:
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"The rows of {where} differ in length; each needs the same shape.")
        data = torch.stack(list(data))
    rows = data if isinstance(data, Tensor) else from_array(data, where)
    if rows.is_complex():
        raise TypeError(f"{where} is complex. Pass its real and imaginary parts as two columns.")
    if rows.ndim == 0:
        raise ValueError(f"{where} is a single number. Pass rows, with shape (n,) or (n, d).")
    if rows.layout != torch.strided:
        rows = rows.to_dense()
    return rows.clone() if rows.is_inference() else rows
