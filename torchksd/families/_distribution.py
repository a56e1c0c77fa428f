"""A `torch.distributions` class as a family."""

import inspect
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, NegativeBinomial, StudentT, constraints, transform_to

from .._runtime.errors import Advice, warn
from .._runtime.modules import State
from ._base import Family, as_parameter_value, distribution_draws, distribution_log_prob

# Above these, rounding in lgamma outweighs the difference from a normal, or from a Poisson.
_CEILINGS = {"df": (StudentT, 1e5), "total_count": (NegativeBinomial, 1e8)}
_UNDECLARED = {"temperature": constraints.positive}  # torch's relaxed distributions omit it


class DistributionFamily(Family):
    """p_θ = cls(**θ) for a `torch.distributions` class, fitted on an unconstrained scale.

    A discrete class is for `criticize`; the KSD tests need a continuous one.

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
    _version = 2  # of the state_dict: a fixed argument is saved as fixed_<name>, not raw_<name>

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
        # A whole number that is no parameter, such as a multinomial's total, must stay an int.
        stated = cls.arg_constraints if isinstance(cls.arg_constraints, dict) else values
        parameters = {*stated, *_UNDECLARED}
        sizes = {k: v for k, v in initial.items() if isinstance(v, int) and k not in parameters}
        example = self._example({**initial, **values, **sizes})
        known = _UNDECLARED | dict(example.arg_constraints)
        for name, value in initial.items():
            if name in values and name in known:
                self._register(name, values[name], known[name], name in fixed)
                continue
            self._other_arguments[name] = value
            # A whole number, such as a dimension, is no parameter.
            if name in values and name not in fixed and torch.as_tensor(value).is_floating_point():
                text = (
                    f"{cls.__name__} does not say which values {name} may take, so it is not "
                    f"fitted. Add {name!r} to fixed=, or fit it in a subclass of Family."
                )
                warn(Advice("not fitted", text))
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
            return self.cls(**arguments)
        except TypeError as error:
            raise TypeError(
                f"{error}. Give DistributionFamily a starting value for each argument of "
                f"{self.cls.__name__}."
            ) from error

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

    def _ceiling(self, name: str) -> float | None:
        cls, ceiling = _CEILINGS.get(name, (Distribution, None))
        return ceiling if issubclass(self.cls, cls) and not self._is_unmapped(name) else None

    def _is_unmapped(self, name: str) -> bool:
        return isinstance(self._constraints[name], type(constraints.real))

    def _is_fixed_as_given(self, name: str) -> bool:
        """Whether `raw_<name>` holds a value that a free argument would hold transformed."""
        with torch.no_grad():
            constraint = (_UNDECLARED | dict(self.distribution().arg_constraints))[name]
        return self._is_unmapped(name) and _is_mapped(constraint)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in filter(self._is_fixed_as_given, self._constraints):
            destination[f"{prefix}fixed_{name}"] = destination.pop(f"{prefix}raw_{name}")

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any
    ) -> None:
        is_current = local_metadata.get("version", 1) >= 2
        for name in self._constraints:
            raw = f"{prefix}raw_{name}"
            if f"{prefix}fixed_{name}" in state_dict:
                state_dict[raw] = self._raw(name, state_dict.pop(f"{prefix}fixed_{name}"))
            elif raw in state_dict and is_current and self._is_fixed_as_given(name):
                raise ValueError(
                    f"This state_dict is from a family that fits {name}, and this one keeps it "
                    f"fixed. Load it into a family without {name!r} in fixed=."
                )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def _raw(self, name: str, value: Tensor) -> Tensor:
        """The inverse of `_value`."""
        raw: Tensor = transform_to(self._constraints[name]).inv(value)
        return raw - torch.log1p(-value / ceiling) if (ceiling := self._ceiling(name)) else raw

    def _value(self, name: str) -> Tensor:
        raw = getattr(self, f"raw_{name}")
        if ceiling := self._ceiling(name):
            return 1 / (torch.exp(-raw) + 1 / ceiling)
        return transform_to(self._constraints[name])(raw)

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


def _is_mapped(constraint: constraints.Constraint) -> bool:
    if constraints.is_dependent(constraint) or constraint.is_discrete:
        return False
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return not isinstance(constraint, type(constraints.real))
