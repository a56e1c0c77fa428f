"""Wrappers for the user's own model."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from .._base.modules import State
from ._base import Family
from ._shapes import distribution_draws, distribution_log_prob, one_per_row
from ._support import parse_support

_WRAPPERS = (
    "Say what it computes with a wrapper from torchksd.families: LogDensity(model) for a "
    "normalised log p, Energy(model) for -log p up to a constant, or Score(model) for the "
    "gradient of log p in x."
)


class _Wrapper(Family):
    """Calls and attributes pass through to the wrapped `module`."""

    module: Any
    _conditional = True

    def __init__(
        self,
        module: nn.Module | Distribution | Callable[..., Tensor],
        fn: Callable[..., Tensor] | None = None,
        *,
        support: Constraint | str | None = None,
    ) -> None:
        super().__init__()
        if isinstance(module, type) or not (
            callable(module) or hasattr(module, "log_prob") or fn is not None
        ):
            raise TypeError(f"{type(self).__name__} wraps a module or a function; got {module!r}.")
        if fn is not None and not callable(fn):
            raise TypeError(f"fn must be a function fn(module, x); got {fn!r}.")
        self.module = module
        if isinstance(module, Distribution) and not isinstance(module, nn.Module):
            # Pyro's learnable transforms are modules that a distribution does not register.
            transforms = getattr(module, "transforms", ())
            self.transforms = nn.ModuleList(t for t in transforms if isinstance(t, nn.Module))
        self.fn = fn
        self.support = parse_support(_declared_support(module) if support is None else support)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.module(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "module":
                raise
            return getattr(self.module, name)

    def _call(self, x: Tensor, context: Tensor | None) -> Any:
        arguments = (x,) if context is None else (x, context)
        return self.module(*arguments) if self.fn is None else self.fn(self.module, *arguments)

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        sampler = getattr(self.module, "rsample", None) or getattr(self.module, "sample", None)
        if sampler is None:
            raise NotImplementedError("The model cannot sample; give its module a sample(n).")
        extra = () if context is None else (context,)
        try:
            draws = sampler(n, *extra)
        except TypeError:
            draws = sampler((n,), *extra)
        first: Tensor = draws[0] if isinstance(draws, tuple) else draws  # normflows adds log p
        return first

    def _named_values(self) -> State:
        return {name.removeprefix("module."): value for name, value in self.named_parameters()}


class LogDensity(_Wrapper):
    """A model that gives a normalised log p(x), one value for each row.

    Args:
        module: a `Distribution`; or a module with `log_prob(x)`; or one whose call returns a
            `Distribution`; or a module or function whose call on x returns log p(x).
        fn: `fn(module, x)`, to use in place of those. It must reach the parameters through
            its first argument.
        support: "positive", "unit_interval", "simplex", or a `torch.distributions` constraint.
            A `Distribution` knows its own.

    A test's `context=` arrives as one more argument: `log_prob(x, c)`, `module(c)`,
    `module(x, c)` or `fn(module, x, c)`.

    >>> import torch
    >>> LogDensity(torch.distributions.Normal(0.0, 1.0)).score(torch.tensor([[2.0]])).item()
    -2.0
    """

    _normalized = True

    def _distribution(self, context: Tensor | None) -> Distribution | None:
        if self.fn is not None:
            return None
        if isinstance(self.module, Distribution):
            if context is not None:
                raise ValueError("A Distribution takes no context. Pass the module that builds it.")
            return self.module
        if hasattr(self.module, "log_prob"):
            return None
        extra = () if context is None else (context,)
        if not _accepts(self.module, len(extra)) or (extra and self._takes_x_and_context()):
            return None
        built = self.module(*extra)
        return built if isinstance(built, Distribution) else None

    def _takes_x_and_context(self) -> bool:
        return _accepts(self.module, 2)

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        distribution = self._distribution(context)
        if distribution is not None:
            return distribution_log_prob(distribution, x, context is not None)
        if self.fn is None and hasattr(self.module, "log_prob"):
            return one_per_row(self.module.log_prob(x, *([] if context is None else [context])), x)
        return one_per_row(self._call(x, context), x)

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        distribution = self._distribution(context)
        if distribution is None:
            return super()._draw(n, context)
        return distribution_draws(distribution, n, context is not None)


class Energy(_Wrapper):
    """A model whose call on x gives −log p(x) up to a constant. Arguments as in `LogDensity`.

    >>> import torch
    >>> Energy(lambda x: x**4).score(torch.tensor([[1.0]])).item()
    -4.0
    """

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        return -one_per_row(self._call(x, context), x)


class Score(_Wrapper):
    """A model whose call on x gives ∇ₓ log p(x), in x's shape. Arguments as in `LogDensity`.

    >>> import torch
    >>> Score(lambda x: -x).score(torch.tensor([[2.0]])).item()
    -2.0
    """

    _has_density = False
    _gives_score = True

    def score(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        score = self._call(x, context)
        if (
            not isinstance(score, Tensor)
            or score.shape[:1] != x.shape[:1]
            or (score.numel() != x.numel())
        ):
            got = tuple(score.shape) if isinstance(score, Tensor) else type(score).__name__
            raise ValueError(
                f"A Score model must return x's shape, {tuple(x.shape)}; got {got}. "
                "For one value a row, use LogDensity or Energy."
            )
        return score.reshape(x.shape)


class _Automatic(LogDensity):
    """Wraps only what is unmistakably a density."""

    def _takes_x_and_context(self) -> bool:
        return False

    def _distribution(self, context: Tensor | None) -> Distribution | None:
        distribution = super()._distribution(context)
        if distribution is None and not hasattr(self.module, "log_prob"):
            raise TypeError(
                f"{type(self.module).__name__} has no log_prob, and calling it gave no "
                f"Distribution (a conditional model needs context=). {_WRAPPERS}"
            )
        return distribution


def as_family(model: Any) -> Family:
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        model = model.module
    if isinstance(model, Family):
        return model
    if isinstance(model, type):
        raise TypeError(
            f"Got the class {model.__name__}. Pass an instance, or for a torch.distributions "
            f"class, DistributionFamily({model.__name__}, **starting_values)."
        )
    may_build = isinstance(model, nn.Module) and not isinstance(model, nn.Sequential | nn.Linear)
    if hasattr(model, "log_prob") or may_build:
        return _Automatic(model)
    raise TypeError(f"Cannot tell which density {type(model).__name__} stands for. {_WRAPPERS}")


def as_given(family: Family) -> Any:
    """The kind of object that the user passed, without an automatic wrapper."""
    return family.module if isinstance(family, _Automatic) else family


def describe(family: Family) -> str:
    """A short name, for reports."""
    if not isinstance(family, _Wrapper):
        return f"{type(family).__name__}({family.extra_repr()})"
    inner = getattr(family.module, "__name__", type(family.module).__name__)
    return inner if isinstance(family, _Automatic) else f"{type(family).__name__}({inner})"


def _declared_support(module: Any) -> Constraint | None:
    declared = None if isinstance(module, Distribution) else getattr(module, "support", None)
    return declared if isinstance(declared, Constraint) else None


def _accepts(function: Any, count: int) -> bool:
    try:
        signature = inspect.signature(getattr(function, "forward", function))
        signature.bind(*range(count))
    except (TypeError, ValueError):
        return False
    return count > 0 or all(p.kind != p.VAR_POSITIONAL for p in signature.parameters.values())
