"""What a family offers, and calling it the way that it wants, without changing it.

Other packages ask this, and never which class a family is.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._data.reading import Codebook
from .._data.tables import flatten_rows
from .._runtime.devices import CPU, moved
from .._runtime.guard import checked_arguments
from .._runtime.modules import Functional, State
from .._runtime.seeds import exact_draws, seeded
from ..families import Family
from ..families._base import depth, own_log_prob, score_of_log_prob

_BY_AUTOGRAD = (Family.score, score_of_log_prob)
T = TypeVar("T")
FamilyMethod = Callable[[Any, Tensor, Tensor | None], Tensor]  # of a family, x and a context


class Traits:
    """What a family can do, allowing for the methods that a subclass overrides."""

    def __init__(self, family: Family) -> None:
        cls = type(family)
        built_in = depth(cls, "_log_density")
        density = min(depth(cls, "log_prob"), built_in)
        has_built_in = cls._log_density is not Family._log_density
        # The density is a subclass's `log_prob`.
        self.own_log_prob = density < built_in
        # Directly, and not by autograd on the density.
        self.gives_score = depth(cls, "score") <= density and cls.score not in _BY_AUTOGRAD
        # Up to a constant.
        self.has_density = self.own_log_prob or (has_built_in and family._has_density)
        if not (self.has_density or self.gives_score or family._no_score):
            raise TypeError(f"{cls.__name__} must define log_prob(x) or score(x).")
        self.normalized = self.own_log_prob or family._normalized
        own = ["log_prob"] * self.own_log_prob + ["score"] * self.gives_score
        takes_context = not has_built_in and all(_takes_context(family, name) for name in own)
        self.conditional = family._conditional or takes_context

        # `score` is overridden, so the density may no longer be its own.
        overrides_score = self.gives_score and depth(cls, "score") < density
        self.inherits_density = self.has_density and overrides_score
        overridden = has_built_in and (self.own_log_prob or self.inherits_density)
        # Known to be smooth, so no finite-difference check is needed.
        self.exact_derivatives = family._exact_derivatives and not overridden

        overrides_sample = cls.sample is not Family.sample
        # Under any override, the built-in sampler may no longer be its own.
        self.inherits_sampler = overridden and not overrides_sample
        # The user's sample(n) cannot see a fitted copy's parameters.
        self.sampler_ignores_fit = family._sampler_ignores_parameters()
        # The user's, in place of that of the family's `Distribution`.
        self.has_own_sampler = overrides_sample or bool(getattr(family, "_sample_fn", None))

        # An override on an unnormalised family may be unnormalised too.
        surely_normalized = family._normalized if has_built_in else self.own_log_prob
        self.prefers_likelihood = surely_normalized and not self.inherits_density  # by default
        # "gaussian", "mixture" or "linear", if θ is just that form's.
        self.closed_form = None if overridden else _closed_form(family)
        self.fitted_by_default = family._fitted_by_default  # one of the library's own families
        self.fits_full_covariance = family._fits_full_covariance()
        self.n_free = family._count_free()  # degrees of freedom
        self.fewest_rows = family._fewest_rows()  # that a fit needs

    @property
    def is_set_by_moments(self) -> bool:
        """θ is a mean and a covariance, so the score is Σ⁻¹(μ − x) and two moments give a fit."""
        return self.closed_form == "gaussian"

    @property
    def runs_no_user_code(self) -> bool:
        """Its score is one of the library's closed forms, so there is nothing to try or check."""
        return self.closed_form is not None and self.gives_score


def named_values(family: Family) -> State:
    """A family's parameters in the user's own terms, such as a rate in place of its logarithm."""
    return {name: value.detach().clone() for name, value in family._named_values().items()}


def as_parameters(family: Family, values: State) -> State:
    """The inverse of `named_values`, for values with a leading batch axis."""
    return family._as_parameters(values)


def _closed_form(family: Family) -> str | None:
    """Its name, unless a subclass changes the density or fits further parameters."""
    cls = type(family)
    if family._closed_form is None or depth(cls, "_log_density") < depth(cls, "_closed_form"):
        return None
    name, parameters = family._closed_form
    free = {name for name, parameter in family.named_parameters() if parameter.requires_grad}
    return name if free <= parameters else None


def _takes_context(family: Family, method: str) -> bool:
    return len(inspect.signature(getattr(family, method)).parameters) > 1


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
    guarded_on: torch.device | None = None  # its device, if it may get input that it does not take

    def log_density(self, x: Tensor, context: Tensor | None, parameters: State) -> Tensor:
        """(n, d) rows to (n,), with `parameters` in place of some of the family's tensors."""
        density = own_log_prob if self.traits.own_log_prob else type(self.family)._log_density
        return self.call(density, x, context, parameters)

    def score(self, x: Tensor, context: Tensor | None, parameters: State) -> Tensor:
        """(n, d) rows to (n, d), by the family's own `score`."""
        return self.call(_own_score, x, context, parameters)

    def call(
        self, method: FamilyMethod, x: Tensor, context: Tensor | None, parameters: State
    ) -> Tensor:
        """`method` on flat rows, cast and shaped as the family takes them. It returns float64."""
        if self.places is not None:
            x = x[:, sorted(range(len(self.places)), key=self.places.__getitem__)]
        # Copies, since a model may write to its input.
        dtype = torch.int64 if self.takes_integers else self.dtype
        rows = moved(x, self.device or x.device, dtype, copy=True)
        rows = rows.reshape(len(x), *self.event_shape)
        given = self.given(context)
        values = self.run(lambda family: method(family, rows, given), parameters)
        return moved(values, x.device, torch.float64)

    def draw(self, n: int, context: Tensor | None, parameters: State, codebook: Codebook) -> Tensor:
        """(n, D) draws in the data's terms, from the global streams, which the caller seeds.

        A model with no sampler raises NotImplementedError.
        """
        given = self.given(context)

        def sample(family: Family) -> Any:
            if type(family).sample is Family.sample:
                return family._draw_as_given(n, given)
            return family.sample(n) if given is None else family.sample(n, context=given)

        with exact_draws():
            draws = self._run(sample, parameters)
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
        """`function(family)` in eval mode, with `parameters` in place of some of its tensors."""
        if self.seeds is None:
            return self._run(function, parameters)
        with seeded(next(self.seeds), self.device or CPU):
            return self._run(function, parameters)

    def _run(self, function: Callable[[Family], T], parameters: State) -> T:
        with checked_arguments(self.guarded_on):
            return self._functional.run(self.state | parameters, function)

    @cached_property
    def _functional(self) -> Functional:
        return Functional(self.family)


def _own_score(family: Family, x: Tensor, context: Tensor | None) -> Tensor:
    score = family.score(x) if context is None else family.score(x, context)
    has_rows = isinstance(score, Tensor) and score.shape[:1] == x.shape[:1]
    if not has_rows or score.numel() != x.numel():
        got = tuple(score.shape) if isinstance(score, Tensor) else type(score).__name__
        raise ValueError(f"score(x) must return x's shape, {tuple(x.shape)}; got {got}.")
    return score.reshape(len(x), -1)
