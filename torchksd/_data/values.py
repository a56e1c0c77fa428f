"""Arrays, lists and the columns of any table, as numbers: also labels, dates and durations."""

import datetime
import decimal
import enum
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


class Coding(NamedTuple):
    """What the numbers of a column stand for. A column of plain numbers has none."""

    kind: str  # "text", "category", "boolean", "date" (in days) or "duration" (in seconds)
    labels: tuple[Any, ...] = ()  # strings, numbers or booleans, each at the place of its code
    zone: datetime.tzinfo | None = None


BOOLEAN = Coding("boolean", (False, True))


def from_times(times: np.ndarray, zone: datetime.tzinfo | None = None) -> tuple[np.ndarray, Coding]:
    """From NumPy's dates or durations. Dates with a zone come, and stay, in UTC."""
    if times.dtype.kind == "m":
        is_fine = np.datetime_data(times.dtype)[0] in ("ns", "ps", "fs")
        seconds = (times if is_fine else times.astype("m8[us]")) / np.timedelta64(1, "s")
        return seconds, Coding("duration")
    days = (times.astype("M8[us]") - np.datetime64(_EPOCH)) / np.timedelta64(_DAY)
    return days, Coding("date", zone=zone)


def on_local_clock(days: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """From UTC, so that each date has the weekday and the hour that the user sees."""
    known = np.isfinite(days)
    micros = np.round(days[known] * 86400e6)
    # Clocks change on a quarter of an hour.
    quarters, places = np.unique(micros // 900e6, return_inverse=True)
    start = _EPOCH.replace(tzinfo=datetime.UTC)
    moments = (start + datetime.timedelta(minutes=15 * quarter) for quarter in quarters.tolist())
    offsets = np.array([moment.astimezone(zone).utcoffset() for moment in moments], "m8[us]")
    local = days.copy()
    local[known] = (micros + offsets.astype(np.int64)[places]) / 86400e6
    return local


def from_objects(
    cells: Sequence[Any], where: str, categories: Sequence[Any] | None = None
) -> tuple[np.ndarray, Coding | None]:
    """One column of Python objects, with NaN for each that is missing."""
    try:
        distinct = dict.fromkeys([*(categories or ()), *cells])
    except TypeError as error:
        raise ValueError(
            f"The rows of {where} differ in length, or hold lists or dicts among single values; "
            "each needs the same shape."
        ) from error
    present = [cell for cell in distinct if not _is_missing(cell)]
    kinds = {_kind(cell) for cell in present}
    if categories is None and present and all(isinstance(cell, enum.Enum) for cell in present):
        enums: dict[Any, None] = dict.fromkeys(map(type, present))
        categories = [member for members in enums for member in members]

    coding: Coding | None
    if categories is None and kinds <= {"boolean", "number"}:
        coding = BOOLEAN if kinds == {"boolean"} else None
        number = {cell: float(cell) for cell in present}
    elif categories is None and kinds in ({"date"}, {"duration"}):
        zones = {getattr(cell, "tzinfo", None): None for cell in present if kinds == {"date"}}
        coding = Coding(kinds.pop(), zone=next(iter(zones), None))
        if None in zones and len(zones) > 1:
            raise TypeError(f"{where} has times with and without a zone. Give a zone to all.")
        number = {cell: _time_as_number(cell) for cell in present}
    elif categories is not None or kinds <= {"boolean", "number", "text"}:
        labels = list(dict.fromkeys(map(_label, [*(categories or ()), *present])))
        if not categories:
            labels.sort(key=lambda label: (isinstance(label, str), label))
        coding = Coding("text" if categories is None else "category", tuple(labels))
        codes = {label: code for code, label in enumerate(labels)}
        number = {cell: codes[_label(cell)] for cell in present}
    else:
        examples = " and ".join(map(repr, list({_kind(c): c for c in present}.values())[:3]))
        raise TypeError(
            f"{where} holds {examples}. A column must hold numbers, labels, dates or durations, "
            "and only one of these. Drop that column, or convert it."
        )
    values = np.array([number.get(cell, np.nan) for cell in cells], np.float64)
    are_codes = coding is not None and coding.labels and len(present) == len(distinct)
    return (values.astype(np.int64) if are_codes else values), coding


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def _kind(cell: Any) -> str:
    if isinstance(cell, bool | np.bool_):
        return "boolean"
    if isinstance(cell, datetime.date | np.datetime64) or type(cell).__name__ == "Period":
        return "date"
    if isinstance(cell, datetime.timedelta | datetime.time | np.timedelta64):
        return "duration"
    if isinstance(cell, numbers.Real | decimal.Decimal):
        return "number"
    is_text = isinstance(cell, str | bytes | enum.Enum) or type(cell).__name__ == "Interval"
    return "text" if is_text else "other"


def _label(cell: Any) -> Any:
    """A string, a number or a boolean, which can be compared and saved without its library."""
    if isinstance(cell, enum.Enum):
        return cell.value if isinstance(cell.value, str) else cell.name
    if _kind(cell) == "boolean":
        return bool(cell)
    if _kind(cell) == "number":
        return int(cell) if isinstance(cell, numbers.Integral) else float(cell)
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def _time_as_number(cell: Any) -> float:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(from_times(np.array(cell))[0])
    if isinstance(cell, datetime.time):  # as the time since midnight
        cell = datetime.datetime.combine(_EPOCH, cell, tzinfo=None) - _EPOCH
    if hasattr(cell, "to_timedelta64"):  # pandas, whose total_seconds() drops nanoseconds
        return _time_as_number(cell.to_timedelta64())
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    cell = getattr(cell, "start_time", cell)  # of a pandas period
    if not isinstance(cell, datetime.datetime):
        return float((cell - _EPOCH.date()).days)
    return (cell - _EPOCH.replace(tzinfo=datetime.UTC if cell.tzinfo else None)) / _DAY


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
        array, codings = _from_object_columns(array, where)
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
    if kind in "iub" and not series.isna().any():
        return series.to_numpy({"i": np.int64, "u": np.uint64, "b": np.bool_}[kind])
    if kind in "iuf":
        narrow = kind == "f" and getattr(series.dtype, "subtype", series.dtype).itemsize < 8
        return series.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan)
    if kind == "m":
        return series.to_numpy()
    return series.to_numpy("M8[us]" if kind == "M" else object)


def _holds_rows(array: np.ndarray) -> bool:
    return len(array) > 0 and all(isinstance(row, list | np.ndarray | Tensor) for row in array)


def _how_to_collect(data: Any) -> str:
    if hasattr(data, "toarray"):
        return "Make a sparse matrix dense with its toarray()."
    if hasattr(data, "__next__"):
        return "Collect a generator's batches with torch.cat, or its rows with list()."
    return "Convert it to an array with one row for each observation."


def _from_object_columns(array: np.ndarray, where: str) -> tuple[np.ndarray, Codings]:
    if not array.size:
        return np.zeros(array.shape), {}
    columns = [
        from_objects(cells, f"{where}, column {index}," if array.ndim > 1 else where)
        for index, cells in enumerate(array.reshape(len(array), -1).T.tolist())
    ]
    codings = {index: coding for index, (_, coding) in enumerate(columns) if coding}
    return np.stack([values for values, _ in columns], 1).reshape(array.shape), codings


def _torch_compatible(array: np.ndarray) -> np.dtype:
    if array.dtype.kind == "u":
        fits = array.size and array.max() <= np.iinfo(np.int64).max
        return np.dtype(np.int64 if fits else np.float64)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return np.dtype(np.float64)
    return array.dtype.newbyteorder("=")
