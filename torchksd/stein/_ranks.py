"""Dividing work among the ranks of a process group."""

import builtins
import io
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from .._base.errors import FitError

T = TypeVar("T")


class Ranks:
    """A process group; with None, the one process."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError(
                "This rank is not in process_group. Call the test only on its members."
            )

    def share(self, count: int) -> slice:
        """This rank's part of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def gather(self, work: Callable[[], T], device: torch.device) -> list[T]:
        """Every rank's result of `work`, with tensors on `device`.

        An error travels in the same collective as a result would, so all ranks raise and none
        is left waiting.
        """
        if self.group is None:
            return [work()]
        failure, outcome = None, None
        try:
            buffer = io.BytesIO()
            torch.save(work(), buffer)
            outcome = buffer.getvalue()
        except Exception as error:
            failure = error
        message = (outcome, type(failure).__name__, str(failure))
        messages: list[Any] = [None] * self.size
        dist.all_gather_object(messages, message, group=self.group)
        if failure is not None:
            raise failure
        for rank, (outcome, kind, text) in enumerate(messages):
            if outcome is None:
                known = {"FitError": FitError, **vars(builtins)}
                raise known.get(kind, RuntimeError)(f"On rank {rank}: {text}")
        return [
            torch.load(io.BytesIO(outcome), map_location=device, weights_only=False)
            for outcome, _, _ in messages
        ]
