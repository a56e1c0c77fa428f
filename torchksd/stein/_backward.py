"""A sum over tiles whose backward pass holds one tile at a time.

`torch.utils.checkpoint` would keep a graph for each tile. Those small allocations pin the freed
tiles in the heap, and memory then grows with n².
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base import State, length, plain_autograd
from ._term import Term

Tile = tuple[slice, ...]  # the ranges of rows that one tile reads
_BY_ROW = ("scores", "z", "context")


def sum_tiles(
    function: Callable[..., Tensor],
    term: Term,
    scores: Tensor,
    tiles: Callable[[], Iterable[Tile]],
    graph_bytes: int,
) -> Tensor:
    """Σ function(term, scores, *tile) in float64. Plain autograd would keep `graph_bytes`."""
    inputs = term.inputs() if graph_bytes > term.workspace.max_memory / 2 else None
    if inputs is not None and torch.is_grad_enabled():
        inputs["scores"] = scores
        if any(tensor.requires_grad for tensor in inputs.values()):
            plan = _Plan(function, term, list(inputs), tiles)
            total: Tensor = _RecomputedSum.apply(plan, *inputs.values())
            return total
    return _total(function(term, scores, *tile) for tile in tiles())


def _total(values: Iterable[Tensor]) -> Tensor:
    rest = iter(values)
    return sum(rest, next(rest).double())


@dataclass(frozen=True)
class _Plan:
    function: Callable[..., Tensor]
    term: Term
    names: list[str]
    tiles: Callable[[], Iterable[Tile]]

    def evaluate(self, tensors: Sequence[Tensor], tile: Tile) -> tuple[Tensor, State, Tensor]:
        """A tile's value, the stand-ins that it was computed from, and the rows that it read."""
        ranges = tile[:1] if tile[0] == tile[-1] else tile
        device = self.term.z.device
        index = torch.cat([torch.arange(r.start, r.stop, device=device) for r in ranges])
        ends = itertools.accumulate(map(length, ranges))
        local = [slice(end - length(r), end) for r, end in zip(ranges, ends, strict=True)]
        # Each stand-in is a new node, so no gradient reaches one of them through another.
        parts = {
            name: tensor.index_select(-2, index) if name in _BY_ROW else tensor.view_as(tensor)
            for name, tensor in zip(self.names, tensors, strict=True)
        }
        local *= len(tile) // len(ranges)
        return self.function(self.term.on_inputs(parts), parts["scores"], *local), parts, index


class _RecomputedSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: _Plan, *tensors: Tensor) -> Tensor:
        ctx.plan = plan
        ctx.save_for_backward(*tensors)
        return _total(plan.evaluate(tensors, tile)[0] for tile in plan.tiles())

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        plan = ctx.plan
        tensors = ctx.saved_tensors
        create_graph = torch.is_grad_enabled()
        wanted = zip(plan.names, tensors, ctx.needs_input_grad[1:], strict=True)
        totals = {name: torch.zeros_like(tensor) for name, tensor, needed in wanted if needed}
        for tile in plan.tiles():
            with plain_autograd():
                value, parts, index = plan.evaluate(tensors, tile)
                slopes = torch.autograd.grad(
                    value,
                    [parts[name] for name in totals],
                    outer.to(value.dtype),
                    create_graph=create_graph,
                    materialize_grads=True,
                )
            for (name, total), slope in zip(totals.items(), slopes, strict=True):
                if name in _BY_ROW:
                    total.index_add_(-2, index, slope)
                else:
                    total.add_(slope)
        return None, *(totals.get(name) for name in plan.names)
