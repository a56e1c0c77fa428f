"""Dividing work among the ranks of a process group, and averaging their gradients.

DDP's own reducer waits for every parameter after one forward pass. A score takes several passes,
and does not depend on a last layer's bias, so the gradients are averaged here.
"""

import builtins
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .errors import FitError, NotFiniteError
from .modules import SHARED_STATE, Functional, State
from .objects import device_of

T = TypeVar("T")
_ERRORS: dict[str, Any] = {**vars(builtins), "FitError": FitError, "NotFiniteError": NotFiniteError}


class Processes:
    """A process group; with None, the one process, for which every method is plain."""

    def __init__(self, group: Any = None, *held: Any) -> None:
        """`held` are this rank's model and rows, or its device. They tell which GPU is its own."""
        self.group = group
        self._gpu = None if group is None else _own_gpu(*held)
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError(
                "This rank is not in process_group. Call the test only on its members."
            )

    def share(self, count: int) -> slice:
        """This rank's part of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error on one rank is raised on all, so none is left waiting.

        The error travels in whichever collective the others reach next: an `exchange` in the
        block, or the one that ends it.
        """
        if self.group is None:
            yield
            return
        try:
            yield
        except Exception as error:
            if not hasattr(error, "from_rank"):  # else every rank has it already
                self._all_gather(_as_text(error))
                vars(error)["from_rank"] = self.rank
            raise
        self.exchange(None, torch.device("cpu"))

    def exchange(self, value: T, device: torch.device) -> list[T]:
        """Every rank's value, in rank order, with tensors on `device`."""
        if self.group is None:
            return [value]
        buffer = io.BytesIO()
        torch.save(value, buffer)
        self._gpu = self._gpu or _own_gpu(device)
        messages = self._all_gather(buffer.getvalue())
        for rank, message in enumerate(messages):
            if not isinstance(message, bytes):
                kind, text = message
                error = _ERRORS[kind](f"On rank {rank}: {text}")
                error.from_rank = rank
                raise error
        return [torch.load(io.BytesIO(data), device, weights_only=False) for data in messages]

    def gather(self, work: Callable[[], T], device: torch.device) -> list[T]:
        """Every rank's result of `work`, which may fail on some."""
        with self.failing_together():
            return self.exchange(work(), device)

    def _all_gather(self, message: Any) -> list[Any]:
        messages: list[Any] = [None] * self.size
        # NCCL sends objects through the current GPU, which is GPU 0 unless the user has set it.
        gpu = self._gpu
        with nullcontext() if gpu is None else torch.get_device_module(gpu).device(gpu):
            dist.all_gather_object(messages, message, group=self.group)
        return messages


ONE_PROCESS = Processes()


def require_group(group: Any) -> Any:
    if group is None or isinstance(group, dist.ProcessGroup):
        return group
    raise TypeError(
        "process_group must be a group that this rank belongs to, such as "
        f"torch.distributed.group.WORLD; got {group!r}."
    )


def _own_gpu(*held: Any) -> torch.device | None:
    """The first device among theirs that is one of several, of which one is the current one."""
    devices = [each if isinstance(each, torch.device) else device_of(each) for each in held]
    can_be_set = (each for each in devices if hasattr(getattr(torch, each.type, None), "device"))
    return next(can_be_set, None)


def _as_text(error: Exception) -> tuple[str, str]:
    """The nearest class that every rank knows, and the message. The error may not pickle."""
    return next(cls.__name__ for cls in type(error).__mro__ if cls.__name__ in _ERRORS), str(error)


def with_averaged_gradients(model: Any, function: Callable[[], T]) -> T:
    """`function()`, whose gradients in the model's DDP parts are their mean over the ranks."""
    parts = model.named_modules(prefix="inner") if isinstance(model, nn.Module) else ()
    with SHARED_STATE:
        state: State = {}
        for prefix, part in parts:
            if isinstance(part, nn.parallel.DistributedDataParallel):
                free = {name: p for name, p in part.named_parameters(prefix) if p.requires_grad}
                averaged = _AverageGradients.apply(part.process_group, *free.values())
                state.update(zip(free, averaged, strict=True))
        if state:
            return torch.func.functional_call(Functional(model), state, (lambda _: function(),))
    return function()


class _AverageGradients(torch.autograd.Function):
    """The identity, with one all-reduce in its backward pass."""

    @staticmethod
    def forward(ctx: Any, group: Any, *parameters: Tensor) -> tuple[Tensor, ...]:
        ctx.group = group
        return tuple(parameter.view_as(parameter) for parameter in parameters)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        dist.all_reduce(flat, group=ctx.group)
        means = (flat / dist.get_world_size(ctx.group)).split([g.numel() for g in gradients])
        pairs = zip(means, gradients, strict=True)
        return None, *(mean.view_as(gradient).to(gradient.dtype) for mean, gradient in pairs)
