"""Checking an operator's arguments before an accelerator sees them.

An index out of range raises an error on the CPU. On CUDA it is an assert, which ends the process's
use of the GPU even inside `try`.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .devices import accelerators

_ALONG_AN_AXIS = ("gather", "index_select", "index_add", "index_copy", "scatter", "scatter_add")


def checked_arguments(device: torch.device | None) -> AbstractContextManager[Any]:
    """For a model on `device`, with input that it may not take; None checks nothing.

    The host waits for each check. A function of rows on the CPU may use an accelerator all the
    same, if one has been started. MPS does not tell that, so it counts only as `device`.
    """
    if device is None or (device.type == "cpu" and not accelerators().keys() - {"mps"}):
        return nullcontext()
    return _Guard()


class _Guard(TorchDispatchMode):
    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = func.overloadpacket.__name__.strip("_")
        for values, low, high in _ranges(name, args):
            if not (values.is_cpu or values.is_meta or ((values >= low) & (values <= high)).all()):
                kind = ValueError if values.is_floating_point() else IndexError
                raise kind(f"{name} takes values from {low} to {high}, and got one out of range.")
        return func(*args, **(kwargs or {}))


def _ranges(name: str, args: Sequence[Any]) -> Iterator[tuple[Tensor, float, float]]:
    """Each argument that the operator asserts on, with the least and the most that it may hold."""
    if name == "embedding":
        yield args[1], 0, len(args[0]) - 1
    elif name == "take":
        yield args[1], -args[0].numel(), args[0].numel() - 1
    elif name in _ALONG_AN_AXIS:
        yield args[2], 0, torch.atleast_1d(args[0]).shape[args[1]] - 1
    elif name in ("index", "index_put"):
        axis = 0
        for index in args[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask:
                yield index, -args[0].shape[axis], args[0].shape[axis] - 1
            axis += index.ndim if is_mask else 1
    elif name in ("nll_loss_forward", "nll_loss2d_forward"):
        classes = args[0].shape[min(1, args[0].ndim - 1)]
        yield args[1].masked_fill(args[1] == args[4], 0), 0, classes - 1
    elif name == "binary_cross_entropy":
        yield args[0], 0, 1
        yield args[1], 0, 1
    elif name == "multinomial":
        yield args[0], 0, torch.finfo(args[0].dtype).max
    elif name == "assert_async":
        yield args[0].bool(), 1, math.inf
