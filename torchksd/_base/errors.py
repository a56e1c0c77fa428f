"""The package's warning and error types."""

import inspect
import warnings


class ReliabilityWarning(UserWarning):
    """The test ran, but its p-value may be wrong or it may have no power."""


class FitError(RuntimeError):
    """The model could not be fitted to the data, or to too many of its resamples."""


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("torchksd", "torch", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
