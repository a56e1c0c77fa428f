"""Tensors that claim to be on CUDA and hold no values, on a build of torch without CUDA."""

import contextlib

import torch
from torch import Tensor
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode

aten = torch.ops.aten


def fake(*shape):
    return torch.empty(shape, dtype=torch.float64, device="cuda")


@contextlib.contextmanager
def fake_cuda():
    with FakeTensorMode(allow_non_fake_inputs=True), _WithoutDeviceGuard():
        yield


def _index(tensor, index):
    items = index if isinstance(index, tuple) else (index,)
    named = sum(item is not None and item is not ... for item in items)
    axis, skipped, arrays = 0, tensor.ndim - named, {}
    for item in items:
        if item is ...:
            axis += skipped
        elif isinstance(item, int):
            tensor = aten.select(tensor, axis, item)
        else:
            if item is None:
                tensor = aten.unsqueeze(tensor, axis)
            elif isinstance(item, slice):
                tensor = aten.slice(tensor, axis, item.start, item.stop, item.step or 1)
            else:
                arrays[axis] = item
            axis += 1
    return aten.index(tensor, [arrays.get(i) for i in range(axis)]) if arrays else tensor


class _WithoutDeviceGuard(TorchFunctionMode):
    """A few Python bindings ask for a CUDA device guard first. This calls their operators."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        replacement = {
            Tensor.__getitem__: _index,
            Tensor.__setitem__: lambda tensor, index, value: aten.copy_(
                _index(tensor, index), value
            ),
            Tensor.copy_: aten.copy_,
            Tensor.contiguous: aten.contiguous,
            Tensor.__invert__: aten.bitwise_not,
        }.get(func, func)
        return replacement(*args, **(kwargs or {}))
