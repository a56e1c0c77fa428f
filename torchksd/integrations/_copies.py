"""Following a model through `copy.deepcopy` of something else that holds it."""

import functools
import types
from typing import Any

from torch import nn
from torch.distributions import Distribution, Transform

_HOLDERS = (nn.Module, Distribution, Transform)


def following(value: Any, copies: dict[int, Any]) -> Any:
    """`value`, with each part that a finished deep copy duplicated replaced by its duplicate.

    `copies` is that deep copy's memo. All else is shared, so with no such part this is `value`.
    """
    if id(value) not in copies:
        copies[id(value)] = value  # ends a cycle
        copies[id(value)] = _rebuilt(value, copies)
    return copies[id(value)]


def _rebuilt(value: Any, copies: dict[int, Any]) -> Any:
    parts = _parts(value)
    copies.setdefault(id(copies), []).append(parts)  # a freed object's id could be used again
    new = {key: following(part, copies) for key, part in parts.items()}
    if all(new[key] is part for key, part in parts.items()):
        return value
    if isinstance(value, dict):
        return type(value)(new)
    if isinstance(value, list | tuple):
        return type(value)(new.values())
    if isinstance(value, types.MethodType):
        return types.MethodType(value.__func__, new["self"])
    if isinstance(value, functools.partial):
        return functools.partial(new["func"], *new["args"], **new["keywords"])
    if isinstance(value, types.CellType):
        return types.CellType(new["contents"])
    if isinstance(value, types.FunctionType):
        function = types.FunctionType(
            value.__code__, value.__globals__, value.__name__, new["defaults"], new["closure"]
        )
        function.__kwdefaults__ = new["keywords"]
        return function
    duplicate = object.__new__(type(value))
    vars(duplicate).update(new)
    return duplicate


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return dict(value)
    if type(value) in (list, tuple):
        return dict(enumerate(value))
    if isinstance(value, types.MethodType):
        return {"self": value.__self__}
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.CellType):
        try:
            return {"contents": value.cell_contents}
        except ValueError:  # not assigned yet
            return {}
    if isinstance(value, types.FunctionType):
        return {
            "closure": value.__closure__,
            "defaults": value.__defaults__,
            "keywords": value.__kwdefaults__,
        }
    ours = type(value).__module__.startswith("torchksd.") and hasattr(value, "__dict__")
    return dict(vars(value)) if ours or isinstance(value, _HOLDERS) else {}
