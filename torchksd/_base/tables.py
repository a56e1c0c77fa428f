"""Turning what users have into one tensor of rows."""

import decimal
import numbers
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

Columns = tuple[str, ...] | None


def as_rows(data: Any, name: str = "x") -> tuple[Tensor, Columns]:
    """A tensor whose first axis is the rows, and the column names if there are any.

    Integers stay integers. The tensor may share memory with `data`.
    """
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"{name} must be an array, not text or a path. Load the file first.")
    columns = None
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"The rows of {name} differ in length; each needs the same shape.")
        data = torch.stack(list(data))
    if hasattr(data, "iloc"):
        data, columns = _from_pandas(data, name)
    rows = data if isinstance(data, Tensor) else _from_array(data, name)
    if rows.is_complex():
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as two columns.")
    if rows.ndim == 0:
        raise ValueError(f"{name} is a single number. Pass rows, with shape (n,) or (n, d).")
    if rows.layout != torch.strided:
        rows = rows.to_dense()
    return (rows.clone() if rows.is_inference() else rows), columns


def working_dtype(rows: Tensor) -> torch.dtype:
    """Half precision is too coarse to sum n² terms, and integers may need all of float64."""
    narrow = rows.is_floating_point() and rows.dtype != torch.float64
    return torch.float32 if narrow else torch.float64


def flatten_rows(rows: Tensor) -> Tensor:
    return rows.flatten(1) if rows.ndim > 1 else rows[:, None]


def column_label(index: int, columns: Columns) -> str:
    return f"column {index}" + (f" ({columns[index]!r})" if columns else "")


def _from_pandas(table: Any, name: str) -> tuple[np.ndarray, Columns]:
    is_series = table.ndim == 1
    frame = table.to_frame() if is_series else table
    columns = None if is_series and table.name is None else tuple(map(str, frame.columns))
    arrays = []
    for index in range(frame.shape[1]):
        series = frame.iloc[:, index]
        if series.dtype.kind in "biuf":
            narrow = series.dtype.kind == "f" and series.dtype.itemsize < 8
            arrays.append(series.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan))
        else:
            values = series.to_numpy(object, copy=True)
            values[series.isna().to_numpy()] = None
            arrays.append(_from_objects(values, f"{name}, {column_label(index, columns)},"))
    if not arrays:
        raise ValueError(f"{name} has no columns.")
    return (arrays[0] if is_series else np.stack(arrays, axis=1)), columns


def _from_array(data: Any, name: str) -> Tensor:
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            f"The rows of {name} differ in length; each needs the same shape."
        ) from error
    if array.ndim == 0 and array.dtype.kind == "O":
        raise TypeError(
            f"{name} must be a tensor, an array, a DataFrame or a list; got {type(data).__name__}. "
            "Collect a DataLoader's or a generator's batches with torch.cat."
        )
    if array.dtype.kind in "mMV":
        raise TypeError(f"{name} has dtype {array.dtype}. Convert it to plain numbers.")
    if array.dtype.kind not in "biufc":
        values = np.array(data, dtype=object)
        flat = values.reshape(len(values), -1)
        parts = [_from_objects(part, f"{name}, column {i},") for i, part in enumerate(flat.T)]
        array = np.stack(parts, axis=1).reshape(values.shape)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    kind = array.dtype.kind
    if kind == "u" and array.size and array.max() <= np.iinfo(np.int64).max:
        array, kind = array.astype(np.int64), "i"
    too_wide = kind == "u" or (kind == "f" and array.dtype.itemsize > 8)
    dtype = np.dtype(np.float64) if too_wide else array.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def _from_objects(values: np.ndarray, where: str) -> np.ndarray:
    result = np.full(len(values), np.nan)
    for row, value in enumerate(values):
        if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
            result[row] = float(value)
        elif value is not None and type(value).__name__ != "NAType":
            kind = "text" if isinstance(value, str | bytes) else type(value).__name__
            raise TypeError(
                f"{where} holds {kind} ({value!r} in row {row}), not numbers. "
                "Drop that column or convert it to numbers."
            )
    return result
