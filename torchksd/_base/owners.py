"""The modules that a call may run, also where only a method or a function was given."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

from torch import nn

_DEEPEST = 4  # such as a function, that names a pipeline, that holds a list, of modules
_MOST_ITEMS = 64  # a longer list holds data
_LIBRARIES = ("torch", "numpy", "scipy", "pandas")  # their functions name no module of the user's
CALLABLES = (MethodType, FunctionType, partial)


def modules_in(*given: Any, through_functions: bool = True) -> list[nn.Module]:
    """Each module that is given, or that a method, a function or a plain object refers to."""
    found: list[nn.Module] = []
    seen: set[int] = set()
    level = list(given)
    for _ in range(_DEEPEST + 1):
        level = list({id(value): value for value in level if id(value) not in seen}.values())
        seen.update(map(id, level))
        found += [value for value in level if isinstance(value, nn.Module)]
        level = [part for value in level for part in _parts(value, through_functions)]
    return found


def _parts(value: Any, through_functions: bool) -> list[Any]:
    if isinstance(value, nn.Module | type):
        return []
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, FunctionType):
        return list(_named_by(value)) if through_functions else []
    if type(value) in (list, tuple, dict):
        items = value.values() if isinstance(value, dict) else value
        return list(items) if len(items) <= _MOST_ITEMS else []
    attributes = getattr(value, "__dict__", {})
    return [] if "__spec__" in attributes else [attributes]  # not a Python module's


def _named_by(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it has no value yet
            yield cell.cell_contents
    yield from function.__defaults__ or ()
    if (function.__module__ or "").partition(".")[0] not in _LIBRARIES:
        yield from (function.__globals__.get(name) for name in _names_in(function.__code__))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
