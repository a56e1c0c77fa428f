"""Arrays, lists and the columns of any DataFrame library, as plain numbers."""

import decimal
import numbers
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

# By the dtype's name, since on the way to NumPy such columns may turn into integers.
_CATEGORICAL = re.compile(r"categor|enum|dictionary", re.IGNORECASE)
_TEMPORAL = re.compile(r"date|time|duration|period|interval", re.IGNORECASE)


def from_array(data: Any, where: str) -> Tensor:
    """`where` names the data in messages."""
    _require_numeric_dtype(data, where)
    if hasattr(data, "iloc"):
        data = _from_pandas(data)
    try:
        array = np.asanyarray(data)
        if array.dtype.kind == "O" and array.ndim == 1 and _holds_rows(array):
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(
            f"The rows of {where} differ in length; each needs the same shape."
        ) from error
    if array.ndim == 0 and array.dtype.kind == "O":
        raise TypeError(
            f"{where} must be a tensor, an array, a table, a dict of these, a list or a "
            f"DataLoader; got {type(data).__name__}. {_how_to_collect(data)}"
        )
    if array.dtype.kind in "mMV":
        raise TypeError(f"{where} has dtype {array.dtype}. Convert it to plain numbers.")
    if array.dtype.kind not in "biufc":
        values = array if array.dtype.kind == "O" else np.array(data, dtype=object)
        array = _from_objects(values, where)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return torch.from_numpy(np.array(array, dtype=_torch_compatible(array), order="C"))


def _require_numeric_dtype(data: Any, where: str) -> None:
    dtype = str(getattr(data, "dtype", getattr(data, "type", "")))  # Arrow says `type`
    if _CATEGORICAL.search(dtype):
        raise TypeError(
            f"{where} is categorical, and its values are labels. Drop that column, or convert it "
            "to numbers: integer codes or one-hot columns suit a context."
        )
    if _TEMPORAL.search(dtype):
        raise TypeError(
            f"{where} holds dates, times or durations (dtype {dtype}). Drop that column, or "
            "convert it to numbers, such as days from a starting date."
        )


def _from_pandas(series: Any) -> np.ndarray:
    values: np.ndarray
    if series.dtype.kind in "biuf":
        narrow = series.dtype.kind == "f" and series.dtype.itemsize < 8
        values = series.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    else:
        values = series.to_numpy(object, copy=True)
        values[series.isna().to_numpy()] = None
    return values


def _holds_rows(array: np.ndarray) -> bool:
    return len(array) > 0 and all(isinstance(value, list | np.ndarray) for value in array)


def _how_to_collect(data: Any) -> str:
    if hasattr(data, "toarray"):
        return "Make a sparse matrix dense with its toarray()."
    if hasattr(data, "__next__"):
        return "Collect a generator's batches with torch.cat, or its rows with list()."
    return "Convert it to an array with one row for each observation."


def _from_objects(values: np.ndarray, where: str) -> np.ndarray:
    if values.ndim == 0:
        raise TypeError(f"{where} is {values.item()!r}, not numbers.")
    table = values.reshape(len(values), -1)
    result = np.full(table.shape, np.nan)
    for (row, column), value in np.ndenumerate(table):
        is_number = isinstance(value, numbers.Real | decimal.Decimal | np.bool_)
        if is_number and not isinstance(value, np.timedelta64):  # which NumPy calls an integer
            result[row, column] = float(value)
        elif value is not None and type(value).__name__ != "NAType":
            kind = "text" if isinstance(value, str | bytes) else type(value).__name__
            place = f"{where}, column {column}," if values.ndim > 1 else where
            raise TypeError(
                f"{place} holds {kind} ({value!r} in row {row}), not numbers. "
                "Drop that column or convert it to numbers."
            )
    return result.reshape(values.shape)


def _torch_compatible(array: np.ndarray) -> np.dtype:
    if array.dtype.kind == "u":
        fits = array.size and array.max() <= np.iinfo(np.int64).max
        return np.dtype(np.int64 if fits else np.float64)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return np.dtype(np.float64)
    native: np.dtype = array.dtype.newbyteorder("=")
    return native
