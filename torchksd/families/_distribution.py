"""A `torch.distributions` class as a family."""

import inspect
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, StudentT, constraints, transform_to

from .._base.modules import State
from ._base import Family, as_parameter_value
from ._shapes import distribution_draws, distribution_log_prob
from ._support import support_of

_LARGEST_DF = 1e5  # above it, rounding in lgamma outweighs the difference from a normal


class DistributionFamily(Family):
    """Any continuous `torch.distributions` class, fitted on an unconstrained scale.

    Args:
        cls: the class, not an instance.
        fixed: the names of the arguments that stay at their given values.
        **initial: the class's arguments. They set the shapes, and one start for the fit.

    >>> family = DistributionFamily(torch.distributions.Gamma, concentration=2.0, rate=1.0)
    >>> family.concentration.item()
    2.0
    """

    _normalized = True
    _fitted_by_default = True

    def __init__(self, cls: type[Distribution], fixed: Iterable[str] = (), **initial: Any) -> None:
        super().__init__()
        if not (isinstance(cls, type) and issubclass(cls, Distribution)):
            raise TypeError(
                "DistributionFamily takes a class and its arguments, as in "
                f"DistributionFamily(Normal, loc=0.0, scale=1.0); got {cls!r}."
            )
        fixed = {fixed} if isinstance(fixed, str) else set(fixed)
        if unknown := fixed - set(initial):
            raise ValueError(f"fixed names {sorted(unknown)}; give their values as arguments too.")
        self.cls = cls
        self._constraints: dict[str, constraints.Constraint] = {}
        self._other_arguments: dict[str, Any] = {}
        numeric = numbers.Real | Tensor | np.ndarray | list | tuple
        values = {
            name: as_parameter_value(value, name)
            for name, value in initial.items()
            if isinstance(value, numeric) and not isinstance(value, bool)
        }
        example = self._example({**initial, **values})
        support_of(example)
        for name, value in initial.items():
            if name in values and name in example.arg_constraints:
                self._register(name, values[name], example.arg_constraints[name], name in fixed)
            else:
                self._other_arguments[name] = value
        if "validate_args" in inspect.signature(cls).parameters:
            self._other_arguments["validate_args"] = False  # it would synchronise on every call

    def distribution(self) -> Distribution:
        """The member of the family at the current parameters."""
        arguments: dict[str, Any] = {**self._other_arguments, **self._named_values()}
        return self.cls(**arguments)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_constraints", ()):
            return self._value(name)
        return super().__getattr__(name)

    def _example(self, arguments: dict[str, Any]) -> Distribution:
        try:
            example = self.cls(**arguments)
        except TypeError as error:
            raise TypeError(
                f"{error}. Give DistributionFamily a starting value for each argument of "
                f"{self.cls.__name__}."
            ) from error
        return example

    def _register(
        self, name: str, value: Tensor, constraint: constraints.Constraint, fixed: bool
    ) -> None:
        fixed = fixed or (not constraints.is_dependent(constraint) and constraint.is_discrete)
        if fixed or constraints.is_dependent(constraint):
            constraint = constraints.real
        self._constraints[name] = constraint
        raw = self._raw(name, value)
        if not (constraint.check(value).all() and raw.isfinite().all()):
            raise ValueError(f"{name}={value.tolist()} must lie inside {constraint}.")
        self.register_parameter(f"raw_{name}", nn.Parameter(raw, requires_grad=not fixed))

    def _saturates(self, name: str) -> bool:
        free = not isinstance(self._constraints[name], type(constraints.real))
        return name == "df" and issubclass(self.cls, StudentT) and free

    def _raw(self, name: str, value: Tensor) -> Tensor:
        """The inverse of `_value`."""
        raw: Tensor = transform_to(self._constraints[name]).inv(value)
        return raw - torch.log1p(-value / _LARGEST_DF) if self._saturates(name) else raw

    def _value(self, name: str) -> Tensor:
        raw = getattr(self, f"raw_{name}")
        if self._saturates(name):
            return 1 / (torch.exp(-raw) + 1 / _LARGEST_DF)
        value: Tensor = transform_to(self._constraints[name])(raw)
        return value

    def _named_values(self) -> State:
        return {name: self._value(name) for name in self._constraints}

    def _as_parameters(self, values: State) -> State:
        given = [name for name in self._constraints if name in values]
        return values | {f"raw_{name}": self._raw(name, values[name]) for name in given}

    def _distribution(self, context: Tensor | None) -> Distribution:
        return self.distribution()

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        return distribution_log_prob(self.distribution(), x, conditional=False)

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        return distribution_draws(self.distribution(), n, conditional=False)

    def extra_repr(self) -> str:
        return self.cls.__name__
