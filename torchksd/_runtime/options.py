"""Checks on single arguments."""

import difflib
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    if isinstance(value, str) and value in allowed:
        return value
    close = difflib.get_close_matches(str(value).lower(), list(allowed), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.{hint}")


def positive_int(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}.")
    return int(value)


def resample_count(value: Any, most: int) -> int:
    count = positive_int("n_resamples", value)
    if count > most:
        raise ValueError(
            f"n_resamples may be at most {most:,}, as every replicate is kept; got {count:,}. "
            "About 50 / alpha are enough."
        )
    return count


def _number(value: Any) -> float:
    """NaN for anything that is not a number."""
    try:
        return math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def positive_float(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = _number(value)
    if not (0 < number < math.inf or (or_zero and number == 0)):
        kind = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be a {kind}, finite number; got {value!r}.")
    return number


def probability(name: str, value: Any) -> float:
    number = _number(value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")
    return number


def optional_function(name: str, value: Any, form: str) -> Callable[..., Any] | None:
    """None or a function. `form` shows how it is called."""
    if value is None or callable(value):
        return value
    raise TypeError(f"{name} must be a function {form}; got {value!r}.")
