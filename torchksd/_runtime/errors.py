"""The package's warning and error types."""

import inspect
import warnings
from typing import NamedTuple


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


class Advice(NamedTuple):
    """A reason to doubt a result. Code asks for its `code`, and only people read its `text`."""

    code: str
    text: str


def warn(advice: Advice) -> None:
    """Issue a `ReliabilityWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("torchksd", "torch", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(advice.text, ReliabilityWarning, stacklevel=level)


class Skip(Exception):
    """A check cannot run. The message says why."""


class DoesNotApply(Skip):
    """A check is for another kind of model or data, so the report need not mention it."""
