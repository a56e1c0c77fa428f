"""Arrays, lists and the columns of any DataFrame library, as plain numbers."""

import enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .values import BOOLEAN, Coding, from_objects, from_times

Codings = dict[int, Coding]  # by the column's place in a flattened row


def from_array(data: Any, where: str) -> tuple[Tensor, Codings]:
    """`where` names the data in messages."""
    if hasattr(getattr(data, "dtype", None), "pyarrow_dtype"):  # pandas on top of Arrow
        data = getattr(data, "array", data).__arrow_array__()
    categorical = _categorical(data)
    if categorical is not None:
        codes, coding = from_objects(categorical[0], where, categorical[1])
        return torch.from_numpy(codes), {0: coding} if coding else {}
    array = _as_numpy(data, where)
    width = int(np.prod(array.shape[1:]))
    codings: Codings = {}
    if array.dtype.kind in "mM":
        array, coding = from_times(array, _zone(data))
        codings = dict.fromkeys(range(width), coding)
    elif array.dtype.kind == "b":
        codings = dict.fromkeys(range(width), BOOLEAN)
    elif array.dtype.kind not in "iufc":
        array, codings = _from_object_columns(array.reshape(len(array), width), array.shape, where)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return torch.from_numpy(np.array(array, dtype=_torch_compatible(array), order="C")), codings


def _categorical(data: Any) -> tuple[list[Any], list[Any]] | None:
    """The cells and the categories, which are empty if they have no order of their own."""
    dtype: Any = getattr(data, "dtype", getattr(data, "type", None))  # Arrow says `type`
    if hasattr(dtype, "index_type"):  # Arrow
        whole = data.combine_chunks() if hasattr(data, "chunks") else data
        # In Python, since Arrow cannot decode the views of strings that polars hands it.
        labels = whole.dictionary.to_pylist()
        cells = [None if code is None else labels[code] for code in whole.indices.to_pylist()]
        return cells, [label for label in labels if label is not None]
    if str(dtype).startswith("Categorical"):  # polars
        return data.to_list(), []
    if hasattr(dtype, "categories"):  # pandas, and polars' Enum
        return list(data), list(dtype.categories)
    return None


def _zone(data: Any) -> Any:
    if hasattr(data, "isna"):  # pandas
        return getattr(data.dtype, "tz", None)
    if hasattr(data, "drop_nulls"):  # polars
        cells = data.drop_nulls().head(1).to_list()
    else:
        cells = data.drop_null()[:1].to_pylist() if hasattr(data, "drop_null") else []
    return getattr(cells[0], "tzinfo", None) if cells else None


def _as_numpy(data: Any, where: str) -> np.ndarray:
    if hasattr(data, "iloc") or hasattr(data, "tz"):
        data = _from_pandas(data)
    try:
        array = np.asanyarray(data)
        if array.dtype.kind == "O" and array.ndim == 1 and _holds_rows(array):
            data = array.tolist()
            array = np.array(data)
    except ValueError as error:
        raise ValueError(
            f"The rows of {where} differ in length; each needs the same shape."
        ) from error
    if array.ndim == 0 and array.dtype.kind == "O":
        raise TypeError(
            f"{where} must be a tensor, an array, a table, a dict of these, a list or a "
            f"DataLoader; got {type(data).__name__}. {_how_to_collect(data)}"
        )
    if array.dtype.kind == "V":
        raise TypeError(f"{where} has dtype {array.dtype}. Convert it to plain numbers.")
    if array.ndim == 0 and array.dtype.kind not in "biufc":
        raise TypeError(f"{where} is {array.item()!r}, not numbers.")
    if isinstance(data, list | tuple) and data:
        # NumPy gives all cells one type: beside text, 1.5 becomes "1.5"; beside 1.5, True is 1.0.
        first = data[0] if isinstance(data[0], list | tuple) else data[:1]
        if array.dtype.kind in "US" or any(isinstance(cell, bool | enum.Enum) for cell in first):
            return array if array.dtype.kind == "b" else np.array(data, dtype=object)
    return array


def _from_pandas(series: Any) -> np.ndarray:
    kind = series.dtype.kind
    values: np.ndarray
    if kind in "iub" and not series.isna().any():
        values = series.to_numpy({"i": np.int64, "u": np.uint64, "b": np.bool_}[kind])
    elif kind in "iuf":
        narrow = kind == "f" and getattr(series.dtype, "subtype", series.dtype).itemsize < 8
        values = series.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    elif kind == "m":
        values = series.to_numpy()
    elif kind == "M":
        values = series.to_numpy("M8[us]")
    else:
        values = series.to_numpy(object)
    return values


def _holds_rows(array: np.ndarray) -> bool:
    return len(array) > 0 and all(isinstance(row, list | np.ndarray | Tensor) for row in array)


def _how_to_collect(data: Any) -> str:
    if hasattr(data, "toarray"):
        return "Make a sparse matrix dense with its toarray()."
    if hasattr(data, "__next__"):
        return "Collect a generator's batches with torch.cat, or its rows with list()."
    return "Convert it to an array with one row for each observation."


def _from_object_columns(
    table: np.ndarray, shape: tuple[int, ...], where: str
) -> tuple[np.ndarray, Codings]:
    if not table.size:
        return np.zeros(shape), {}
    columns = [
        from_objects(cells, f"{where}, column {index}," if len(shape) > 1 else where)
        for index, cells in enumerate(table.T.tolist())
    ]
    codings = {index: coding for index, (_, coding) in enumerate(columns) if coding}
    return np.stack([values for values, _ in columns], 1).reshape(shape), codings


def _torch_compatible(array: np.ndarray) -> np.dtype:
    if array.dtype.kind == "u":
        fits = array.size and array.max() <= np.iinfo(np.int64).max
        return np.dtype(np.int64 if fits else np.float64)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return np.dtype(np.float64)
    native: np.dtype = array.dtype.newbyteorder("=")
    return native
