"""Gradients of a model under `DistributedDataParallel`.

DDP's own reducer waits for every parameter after one forward pass. A score takes several passes,
and does not depend on a last layer's bias, so the gradients are averaged here.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .modules import SHARED_STATE, Functional, State

T = TypeVar("T")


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
            result: T = torch.func.functional_call(
                Functional(model), state, (lambda _: function(),)
            )
            return result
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
        return None, *(
            mean.view_as(g).to(g.dtype) for mean, g in zip(means, gradients, strict=True)
        )
