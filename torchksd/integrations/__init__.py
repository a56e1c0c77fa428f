"""Tests inside a training loop. Each name imports its framework when it is first used."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._criticism import CriticismCallback
    from ._lightning import KSDCallback
    from ._metric import KSDMetric

__all__ = ["CriticismCallback", "KSDCallback", "KSDMetric"]

_SOURCES = {
    "CriticismCallback": ("._criticism", "lightning"),
    "KSDCallback": ("._lightning", "lightning torchmetrics"),
    "KSDMetric": ("._metric", "torchmetrics"),
}


def __getattr__(name: str) -> Any:
    if name not in _SOURCES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, packages = _SOURCES[name]
    try:
        found = getattr(importlib.import_module(module, __name__), name)
    except ModuleNotFoundError as error:
        raise ImportError(f"{name} needs an extra: pip install {packages}") from error
    found.__module__ = __name__  # as `_compat` does for the other public classes
    return found
