"""Calling a family the way that it wants, on flat float64 rows, without changing it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._base import Functional, State, seeded
from .._data import Codebook, flatten_rows
from ..families import Family, own_log_prob
from .traits import Traits

T = TypeVar("T")


@dataclass(frozen=True)
class Convention:
    """A family, with the form of its input. `state` stands in for its own tensors."""

    family: Family
    traits: Traits
    state: State
    dtype: torch.dtype
    event_shape: tuple[int, ...]
    device: torch.device | None = None  # the model's, if the data are elsewhere
    takes_integers: bool = False
    places: list[int] | None = None  # of the data's columns among the model's, if they differ
    seeds: Iterator[int] | None = None  # one for each call, if the density draws random numbers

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
        if self.places is not None:
            x = x[:, sorted(range(len(self.places)), key=self.places.__getitem__)]
        # Copies, since a model may write to its input.
        dtype = torch.int64 if self.takes_integers else self.dtype
        rows = x.to(self.device or x.device, dtype, copy=True).reshape(len(x), *self.event_shape)
        given = self.given(context)
        values = self.run(lambda family: method(family, rows, given), parameters)
        return values.to(x.device, torch.float64)

    def draw(
        self,
        n: int,
        context: Tensor | None,
        parameters: State,
        seed: int,
        codebook: Codebook,
        device: torch.device,
    ) -> Tensor:
        """(n, D) draws in the data's terms. A model with no sampler raises NotImplementedError."""
        given = self.given(context)

        def sample(family: Family) -> Any:
            if type(family).sample is Family.sample:
                return family._draw_as_given(n, given)
            return family.sample(n) if given is None else family.sample(n, context=given)

        with seeded(seed, self.device or device):
            draws = self._functional.run(self.state | parameters, sample)
        if self.places is not None:
            draws = draws[:, self.places]
        rows = flatten_rows(codebook.read(draws, "the model's draws"))
        if len(rows) != n:
            raise ValueError(
                f"The sampler was asked for {n} draws, and returned {len(rows)}. It must return "
                "one draw a row; with a context, one for each of the context's rows."
            )
        return rows

    def distribution(self, context: Tensor | None, parameters: State) -> Distribution | None:
        if self.traits.own_log_prob or not self.traits.has_density:
            return None
        given = self.given(context)
        return self.run(lambda family: family._distribution(given), parameters)

    def given(self, context: Tensor | None) -> Tensor | None:
        """A copy of the context for the model."""
        return None if context is None else context.to(self.device or context.device, copy=True)

    def run(self, function: Callable[[Family], T], parameters: State) -> T:
        if self.seeds is None:
            return self._functional.run(self.state | parameters, function)
        with seeded(next(self.seeds), self.device or torch.device("cpu")):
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
