"""Evaluating a family on flat, unconstrained float64 points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._base.modules import Functional, State, gradient, tracked
from .._base.tables import flatten_rows
from ._base import Family
from ._support import SupportMap

Call = Callable[[str, Tensor], Tensor]  # (method, x) to that method's value


@dataclass(frozen=True)
class Evaluator:
    """How this family wants its input. `state` stands in for the family's own tensors."""

    family: Family
    state: State
    dtype: torch.dtype
    event_shape: tuple[int, ...]
    support: SupportMap | None

    @cached_property
    def functional(self) -> Functional:
        return Functional(self.family)

    def call(self, method: str, x: Tensor, context: Tensor | None, state: State) -> Tensor:
        """`score` or `_log_density` on (n, d) rows, with `state` replacing some tensors."""
        # Copies, since a model may write to its input.
        x = x.to(self.dtype, copy=True).reshape(len(x), *self.event_shape)
        extra = None if context is None else context.clone()

        def evaluate(family: Family) -> Tensor:
            if method == "_log_density":
                return family._log_density(x, extra)
            return flatten_rows(family.score(x) if extra is None else family.score(x, extra))

        return self.functional.run(self.state | state, evaluate).double()

    def bound(self, context: Tensor | None, state: State | None = None) -> Call:
        return lambda method, x: self.call(method, x, context, state or {})

    def log_density(self, call: Call, u: Tensor) -> Tensor:
        if self.support is None:
            return call("_log_density", u)
        x, log_jacobian = self.support.constrain(u)
        return call("_log_density", x) + log_jacobian

    def score(self, call: Call, u: Tensor, *, create_graph: bool = False) -> Tensor:
        """∇ᵤ log p, or NaN in a row whose density is not finite."""
        if self.family._gives_score and self.support is None:
            score = call("score", u)
            return score if create_graph else score.detach()
        u = u.clone() if u.requires_grad else tracked(u)
        if self.family._gives_score and self.support is not None:
            x, log_jacobian = self.support.constrain(u)
            pulled = gradient(x, u, call("score", x), create_graph=create_graph)
            return pulled + gradient(log_jacobian, u, create_graph=create_graph)
        log_density = self.log_density(call, u)
        score = gradient(log_density, u, create_graph=create_graph)
        return torch.where(log_density.isfinite()[..., None], score, torch.nan)

    def unconstrain(self, x: Tensor) -> Tensor:
        return x if self.support is None else self.support.unconstrain(x)

    def as_rows(self, u: Tensor) -> Tensor:
        """Points back in the data's own coordinates, in the shape that the family takes."""
        x = u if self.support is None else self.support.constrain(u)[0]
        return x.reshape(len(x), *self.event_shape)
