"""The package's warnings and errors, and the checks on single arguments that raise them."""

import difflib
import inspect
import math
import numbers
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

# What a model may raise at a point outside its support.
INPUT_ERRORS = (ValueError, RuntimeError, AssertionError, IndexError)
_NO_MEMORY = re.compile(r"out of memory|DefaultCPUAllocator")  # plain errors, from MPS and the CPU
_LESS_MEMORY = (
    "torchksd ran out of memory. Pass a smaller max_memory=, such as '64MiB', or free the "
    "device's memory."
)

# --------------------------------------------------------------------------------------------------
# The package's warning and error types.
# --------------------------------------------------------------------------------------------------


class ReliabilityWarning(UserWarning):
    """The test ran, but its p-value may be wrong or it may have no power.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ReliabilityWarning)  # turns each into an error
    """


class FitError(RuntimeError):
    """The model could not be fitted to the data, or to more than a tenth of its resamples.

    >>> from torchksd import estimators, families
    >>> estimators.MaximumLikelihood()(families.Gaussian(1), [2.0, 2.0])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    torchksd.FitError: The fit to the data is not finite...
    """


class NoContextError(ValueError, TypeError):
    """A model that is not conditional was given a context."""


class NotFiniteError(ValueError):
    """A model's output is NaN or infinite, as when its training has diverged."""


class Advice(NamedTuple):
    """A reason to doubt a result. Code asks for its `code`, and only people read its `text`."""

    code: str
    text: str


Warn = Callable[[Advice], None]  # such as a workspace's, which keeps the warning for the result


def warn(advice: Advice) -> None:
    """Issue a `ReliabilityWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("torchksd", "torch", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warning = ReliabilityWarning(advice.text)
    vars(warning)["_code"] = advice.code
    warnings.warn(warning, stacklevel=level)


class Skip(Exception):
    """A check cannot run. The message says why."""


class DoesNotApply(Skip):
    """A check is for another kind of model or data, so the report need not mention it."""


# --------------------------------------------------------------------------------------------------
# Running out of memory is a `RuntimeError` too, but says nothing about a model.
# --------------------------------------------------------------------------------------------------


def is_out_of_memory(error: BaseException) -> bool:
    is_plain = isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))
    return is_plain or isinstance(error, torch.OutOfMemoryError | MemoryError)


def raise_if_out_of_memory(error: BaseException) -> None:
    """Every handler that takes a `RuntimeError` for an answer calls this first."""
    if is_out_of_memory(error):
        raise error


@contextmanager
def trial(*errors: type[Exception]) -> Iterator[None]:
    """`contextlib.suppress`, except for running out of memory."""
    try:
        yield
    except errors as error:
        raise_if_out_of_memory(error)


@contextmanager
def explaining_memory() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if is_out_of_memory(error) and _LESS_MEMORY not in str(error):
            error.args = (f"{_LESS_MEMORY} {error}",)
        raise


# --------------------------------------------------------------------------------------------------
# Checks on single arguments.
# --------------------------------------------------------------------------------------------------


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
