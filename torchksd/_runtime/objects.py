"""What a user's object holds: its modules, their device and dtype, and its library."""

import importlib
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from inspect import Parameter, signature
from types import CodeType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

_DEEPEST = 4  # such as a function, that names a pipeline, that holds a list, of modules
_DEEPEST_TENSOR = 16  # distributions and their transforms nest far deeper
_HOLDERS = (Distribution, Transform, Tensor, MethodType)
_MOST_ITEMS = 64  # a longer list holds data
_LIBRARIES = ("torch", "numpy", "scipy", "pandas")  # their functions name no module of the user's
CALLABLES = (MethodType, FunctionType, partial)


def _reachable(roots: Iterable[Any], parts_of: Callable[[Any], list[Any]], depth: int) -> list[Any]:
    """The roots, their parts, the parts of those and so on: each once, and the nearest first."""
    found: dict[int, Any] = {}
    for _ in range(depth + 1):
        new = {id(value): value for value in roots if id(value) not in found}
        found |= new
        roots = [part for value in new.values() for part in parts_of(value)]
    return list(found.values())


def modules_in(*given: Any, through_functions: bool = True) -> list[nn.Module]:
    """Each module that is given, or that a method, a function or a plain object refers to."""
    values = _reachable(given, partial(_parts, through_functions=through_functions), _DEEPEST)
    return [value for value in values if isinstance(value, nn.Module)]


def _parts(value: Any, through_functions: bool) -> list[Any]:
    """What may lead from a value to a module."""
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
    """The values of its closure, its defaults and the globals that it uses."""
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


def device_of(model: Any) -> torch.device:
    """Of a module, a `Distribution` or a method of either; the CPU for anything else.

    A model on a GPU often keeps some constants on the CPU, so any other device comes first.
    """
    others = (device for device in _devices_in(model) if device.type != "cpu")
    return next(others, torch.device("cpu"))


def input_device(*given: Any) -> torch.device | None:
    """Where the modules that these run take their input; None if they have no tensors.

    Offloaded weights wait on "meta", and their hooks move the input to where they are loaded.
    """
    devices = _devices_in(*modules_in(*given))
    others = (device for device in devices if device.type not in ("cpu", "meta"))
    return next(others, torch.device("cpu")) if devices else None


def weight_dtypes(*given: Any) -> list[torch.dtype]:
    """Of the modules that these run, the commonest first. A half-precision network often keeps a
    few weights in float32. As in `dtype_of`, buffers count only if there are no parameters.
    """
    modules = modules_in(*given)
    parameters = [each for module in modules for each in module.parameters()]
    buffers = [each for module in modules for each in module.buffers() if each.ndim]
    sizes: Counter[torch.dtype] = Counter()
    for tensor in parameters or buffers:
        if tensor.is_floating_point() and tensor.element_size() > 1:  # no input is in 8 bits
            sizes[tensor.dtype] += tensor.numel()
    return [dtype for dtype, _ in sizes.most_common()]


def dtype_of(module: nn.Module) -> torch.dtype | None:
    """float64 or float32, which also stands for half precision; None if it has no such tensors.

    The parameters decide, or else the buffers. As in torch, a scalar buffer has no say.
    """
    for tensors in (module.parameters(), (buffer for buffer in module.buffers() if buffer.ndim)):
        dtypes = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
        if dtypes:
            return torch.float64 if torch.float64 in dtypes else torch.float32
    return None


def _devices_in(*given: Any) -> list[torch.device]:
    """Of each tensor that these hold, starting with the first layer's."""
    values = _reachable(given, _tensor_holders, _DEEPEST_TENSOR)
    return [value.device for value in values if isinstance(value, Tensor)]


def _tensor_holders(value: Any) -> list[Any]:
    """What may lead from a value to a model's tensor. Plain objects hold data, and do not."""
    if isinstance(value, nn.Module):
        attributes = (each for part in value.modules() for each in vars(part).values())
        plain = [each for each in attributes if isinstance(each, _HOLDERS)]
        return [*value.parameters(), *value.buffers(), *plain]
    if isinstance(value, Distribution | Transform):
        return list(vars(value).values())
    if isinstance(value, list | tuple):
        return list(value)
    return [value.__self__] if isinstance(value, MethodType) else []


def widened_law(law: Distribution) -> Distribution:
    """In float32 if it is in half precision, whose draws lie on a coarse grid. Gradients pass."""
    parts = _reachable([law], _parts_of_law, _DEEPEST_TENSOR)
    if not any(map(_is_half, parts)):
        return law
    copies: dict[int, Any] = {}  # a transform and its inverse refer to each other

    def copy(value: Any) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, weakref.ref):  # to a transform's inverse, which is rebuilt when needed
            return None
        if not _parts_of_law(value):
            return copies.setdefault(id(value), value.float()) if _is_half(value) else value
        if type(value) in (list, tuple):
            return type(value)(map(copy, value))
        duplicate = copies[id(value)] = object.__new__(type(value))
        vars(duplicate).update({name: copy(part) for name, part in vars(value).items()})
        return duplicate

    return copy(law)


def _is_half(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)


def _parts_of_law(value: Any) -> list[Any]:
    if isinstance(value, Distribution | Transform) and not isinstance(value, nn.Module):
        return list(vars(value).values())
    return list(value) if type(value) in (list, tuple) else []


def parameters_of(model: Any) -> Mapping[str, Parameter]:
    """Those that a module or a function is called with. A scripted module shows none."""
    try:
        return signature(getattr(model, "forward", model)).parameters
    except (TypeError, ValueError):
        return {}


def ask_libraries(table: dict[str, Any], value: Any) -> Any:
    """What the first library in the value's ancestry that knows its class says of it."""
    for cls in type(value).__mro__:
        find = table.get(cls.__module__.partition(".")[0])
        found = None if find is None else find(cls.__name__, value)
        if found is not None:
            return found
    return None


def optional_import(module: str, needed_for: str) -> Any:
    """A library that only some calls need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{needed_for} needs {package}: pip install {package}") from error
