"""Calling a family the way that it wants, on flat float64 rows, without changing it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._base import Functional, State
from ..families import Family, own_log_prob
from .traits import Traits

T = TypeVar("T")


@dataclass(frozen=True)
class Convention:
    """A family, with the dtype and shape of its input. `state` stands in for its own tensors."""

    family: Family
    traits: Traits
    state: State
    dtype: torch.dtype
    event_shape: tuple[int, ...]

    def log_density(self, x: Tensor, context: Tensor | None, parameters: State) -> Tensor:
        """(n, d) rows to (n,), with `parameters` in place of some of the family's tensors."""
        density = own_log_prob if self.traits.own_log_prob else type(self.family)._log_density
        return self.call(density, x, context, parameters)

    def score(self, x: Tensor, context: Tensor | None, parameters: State) -> Tensor:
        """(n, d) rows to (n, d), by the family's own `score`."""
        return self.call(_own_score, x, context, parameters)

    def call(
        self,
        method: Callable[[Any, Tensor, Tensor | None], Tensor],
        x: Tensor,
        context: Tensor | None,
        parameters: State,
    ) -> Tensor:
        # Copies, since a model may write to its input.
        rows = x.to(self.dtype, copy=True).reshape(len(x), *self.event_shape)
        given = None if context is None else context.clone()
        return self.run(lambda family: method(family, rows, given), parameters).double()

    def run(self, function: Callable[[Family], T], parameters: State) -> T:
        return self._functional.run(self.state | parameters, function)

    @cached_property
    def _functional(self) -> Functional:
        return Functional(self.family)


def _own_score(family: Family, x: Tensor, context: Tensor | None) -> Tensor:
    score = family.score(x) if context is None else family.score(x, context)
    if (
        not isinstance(score, Tensor)
        or score.shape[:1] != x.shape[:1]
        or score.numel() != x.numel()
    ):
        got = tuple(score.shape) if isinstance(score, Tensor) else type(score).__name__
        raise ValueError(f"score(x) must return x's shape, {tuple(x.shape)}; got {got}.")
    return score.reshape(len(x), -1)
