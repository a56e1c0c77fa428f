"""A model as a function of a flat θ, for a whole batch of θ at once."""

import copy
import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._base.batching import Layout, map_over, vectorizes
from .._base.modules import State, named_tensors, tracked
from .._base.random import seeded
from .._base.tables import flatten_rows
from .._base.workspace import Workspace, length
from ._base import Family
from ._bound import BoundModel
from ._evaluator import Call


class ParametricModel:
    """θ is the parameters that require grad; with `whole_state`, every float tensor.

    Only the forward pass runs under `vmap`. Plain autograd then differentiates the batch, which
    works for many models where `vmap(grad)` does not.
    """

    def __init__(self, bound: BoundModel, workspace: Workspace, whole_state: bool = False) -> None:
        self.bound, self.workspace = bound, workspace
        self.evaluator, self.points = bound.evaluator, bound.points
        self.family = bound.evaluator.family
        self.n, self.dim = bound.points.shape[-2:]
        free = {
            name: self.evaluator.state[name].detach()
            for name, tensor in named_tensors(self.family).items()
            if tensor.requires_grad or (whole_state and tensor.is_floating_point())
        }
        if not free:
            raise ValueError(
                "The model has no parameter that requires grad, so there is nothing to fit. To "
                "test this one fixed model use KSDTest; for a torch.distributions class with "
                "fitted arguments, use DistributionFamily."
            )
        self.layout = Layout(free)
        self.initial = self.layout.flatten(free)
        self._vectorizes: dict[str, bool] = {}

    def on(self, points: Tensor) -> "ParametricModel":
        """The same model on other data: (n, d), or (b, n, d) with a sample for each θ."""
        model = copy.copy(self)
        model.points = points
        return model

    def at(self, theta: Tensor) -> BoundModel:
        state = self.evaluator.state | self._state(theta)
        return dataclasses.replace(
            self.bound, evaluator=dataclasses.replace(self.evaluator, state=state)
        )

    def row_batches(self, size: int, order: int = 1) -> list[slice]:
        """Slices of rows for `size` values of θ, under derivatives of the given order."""
        return self.workspace.slices_per_pass(self.n, size * self.bound.bytes_per_row * 2**order)

    def log_density(self, theta: Tensor, rows: slice) -> Tensor:
        """(b, p) to (b, rows)."""
        return self.evaluator.log_density(self._call(theta, rows), self.points[..., rows, :])

    def score(
        self, theta: Tensor, rows: slice, *, create_graph: bool = False, at: Tensor | None = None
    ) -> Tensor:
        """(b, p) to (b, rows, d). `at` replaces those rows' points, to differentiate in them."""
        u = self.points[..., rows, :] if at is None else at
        if not self.family._gives_score or self.evaluator.support is not None:
            u = u.expand(len(theta), *u.shape[-2:])
        return self.evaluator.score(self._call(theta, rows), u, create_graph=create_graph)

    def scores(self, theta: Tensor, rows: slice | None = None) -> Tensor:
        """`score`, in passes that keep within the memory budget."""
        rows, row_bytes = rows or slice(0, self.n), 2 * len(theta) * self.bound.bytes_per_row
        batches = self.workspace.slices_per_pass(length(rows), row_bytes, rows.start)
        parts = [self.score(theta, batch) for batch in batches]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def draw(self, theta: Tensor, count: int, seed: int, *, differentiable: bool = False) -> Tensor:
        """`count` samples the size of the data, in the data's own coordinates: (count, n, d)."""
        context = self.bound.context
        context = None if context is None else torch.cat([context] * count)

        def sample(family: Family) -> Tensor:
            if differentiable:
                return family._draw(count * self.n, context)
            extra: dict[str, Any] = {} if context is None else {"context": context}
            return family.sample(count * self.n, **extra).detach()

        try:
            with seeded(seed, self.points.device):
                draws = self.evaluator.functional.run(
                    self.evaluator.state | self._state(theta), sample
                )
        except NotImplementedError as error:
            raise ValueError(
                f"This needs draws from the fitted model. {error} The default bootstrap of "
                "CompositeKSDTest needs no sampler."
            ) from error
        return flatten_rows(draws).to(self.points).unflatten(0, (count, self.n))

    def materialize(self, theta: Tensor, dtype: torch.dtype) -> Family:
        """A copy of the family at θ, in `dtype` if it runs in both."""
        dtype = dtype if self.evaluator.dtype == torch.float64 else self.evaluator.dtype
        return self.layout.copy_at(self.family, theta, dtype)

    def require_own_parameters(self) -> None:
        """Refuse a model whose output ignores the stand-ins that a refit would give it."""
        theta = tracked(self.initial[None])
        rows = slice(0, min(self.n, 8))
        evaluate = self.log_density if self.family._has_density else self._graph_score
        output = evaluate(theta, rows)
        originals = [p for p in self.family.parameters() if p.requires_grad]
        reached: tuple[Tensor | None, ...] = (None,)
        if output.requires_grad:
            reached = torch.autograd.grad(output.sum(), [theta, *originals], allow_unused=True)
        if any(part is not None for part in reached[1:]):
            raise ValueError(
                "The model keeps its own reference to a parameter, such as a Distribution built "
                "in __init__, so refits would not reach it. Build that object in each call."
            )
        if reached[0] is None:
            raise ValueError(
                "The model's output has no gradient in its parameters. Remove any detach(), and "
                "in fn(module, x) use the argument `module`, not an outer variable."
            )

    def _graph_score(self, theta: Tensor, rows: slice) -> Tensor:
        return self.score(theta, rows, create_graph=True)

    def _state(self, theta: Tensor) -> State:
        return self.layout.unflatten(theta.to(self.evaluator.dtype))

    def _call(self, theta: Tensor, rows: slice) -> Call:
        context = self.bound.context_at(rows)

        def call(method: str, x: Tensor) -> Tensor:
            def one(theta: Tensor, x: Tensor) -> Tensor:
                return self.evaluator.call(method, x, context, self._state(theta))

            if len(theta) > 1 and method not in self._vectorizes:
                first = x.detach().flatten(0, -2)[: x.shape[-2]]
                known = self.family._exact_derivatives and self.family._gives_score
                self._vectorizes[method] = known or vectorizes(one, self.initial, first)
            shape = x.shape[-2:] if method == "score" else x.shape[-2:-1]
            return map_over(one, theta, x, shape, self._vectorizes.get(method, False))

        return call
