"""The device and the dtype that a model has of its own."""

from collections import Counter
from collections.abc import Iterator
from inspect import ismethod
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

from .owners import modules_in


def device_of(model: Any) -> torch.device:
    """Of a module, a `Distribution` or a method of either; the CPU for anything else.

    A model on a GPU often keeps some constants on the CPU, so any other device comes first.
    """
    devices = (tensor.device for tensor in _tensors_in(model, set()) if not tensor.is_cpu)
    return next(devices, torch.device("cpu"))


def input_device(*given: Any) -> torch.device | None:
    """Where the modules that these run take their input; None if they have no tensors.

    Offloaded weights wait on "meta", and their hooks move the input to where they are loaded.
    """
    devices = [tensor.device for tensor in _tensors_in(modules_in(*given), set())]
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


def _tensors_in(value: Any, seen: set[int]) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        for part in _parts(value):
            yield from _tensors_in(part, seen)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, nn.Module):
        holders = (Distribution, Transform, Tensor)
        plain = [v for v in vars(value).values() if isinstance(v, holders) or ismethod(v)]
        return [*value.parameters(False), *value.buffers(False), *value.children(), *plain]
    if isinstance(value, Distribution | Transform):
        return list(vars(value).values())
    if isinstance(value, list | tuple):
        return list(value)
    return [value.__self__] if ismethod(value) else []
