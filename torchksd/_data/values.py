"""Labels, dates and durations, as numbers."""

import datetime
import decimal
import enum
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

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
        return (times if is_fine else times.astype("m8[us]")) / np.timedelta64(1, "s"), Coding(
            "duration"
        )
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
