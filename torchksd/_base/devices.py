"""The device and the dtype that a model has of its own."""

from collections.abc import Iterator
from inspect import ismethod
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform


def device_of(model: Any) -> torch.device:
    """Of a module, a `Distribution` or a method of either; the CPU for anything else.

    A model on a GPU often keeps some constants on the CPU, so any other device comes first.
    """
    devices = (tensor.device for tensor in _tensors_in(model, set()) if not tensor.is_cpu)
    return next(devices, torch.device("cpu"))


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
