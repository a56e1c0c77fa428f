"""Wrappers for the user's own model."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, TransformedDistribution
from torch.distributions.constraints import Constraint

from .._adapters import adapter_for, as_distribution
from .._adapters.adapter import Adapter
from .._data.tables import as_rows
from .._runtime.errors import NoContextError, optional_function, raise_if_out_of_memory
from .._runtime.modules import Functional, State, cast, named_tensors, require_unsharded, unwrapped
from .._support.constraints import parse_support
from ._base import Family, distribution_draws, distribution_log_prob, one_per_row, pick_out

_CONTEXT_NAMES = ("c", "cond", "condition", "context")
_COUNT_NAMES = ("count", "n", "n_samples", "num_samples", "sample_shape", "shape", "size")


class _Wrapper(Family):
    """Calls and attributes pass through to the wrapped `module`."""

    module: Any
    _sample_fn: Callable[..., Any] | None = None
    _conditional = True
    _automatic = False  # made by `as_family`, and not by the user
    _method = "log_prob"  # with this, a model need not be callable
    _uses_adapters = False

    def __init__(
        self,
        module: Any,
        fn: Callable[..., Any] | None = None,
        *,
        support: Constraint | str | None = None,
        sample: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(module, type) or not (fn is not None or self._can_wrap(module)):
            raise TypeError(f"{type(self).__name__} wraps a module or a function; got {module!r}.")
        require_unsharded(module)
        self.module = module
        self._sample_fn = optional_function("sample", sample, "sample(module, n) or sample(n)")
        if isinstance(module, Distribution) and not isinstance(module, nn.Module):
            # Pyro's learnable transforms are modules that a distribution does not register.
            transforms = getattr(module, "transforms", ())
            self.transforms = nn.ModuleList(t for t in transforms if isinstance(t, nn.Module))
        self.fn = optional_function("fn", fn, "fn(module, x)")
        declared = _declared_support(self._model())
        adapter = self._adapter()
        if adapter is not None:
            self._adopt(adapter)
            declared = adapter.support() or declared
        self.support = parse_support(declared if support is None else support)

    def _can_wrap(self, module: Any) -> bool:
        return callable(module) or hasattr(module, self._method) or bool(self._adapter_of(module))

    def _model(self) -> Any:
        return unwrapped(self.module)

    def _adapter(self) -> Adapter | None:
        """Another library's way to call the model, unless the user has said how."""
        return self._adapter_of(self._model()) if self.fn is None else None

    def _adapter_of(self, model: Any) -> Adapter | None:
        adapter = adapter_for(model) if self._uses_adapters else None
        return None if adapter is None or adapter.is_energy else adapter

    def _adopt(self, adapter: Adapter) -> None:
        self.dim = adapter.dim()
        if adapter.networks():
            self.networks = nn.ModuleList(adapter.networks())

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
        if self.fn is None:
            return call_with_context(self._model(), [x], context)
        return call_with_context(self.fn, [self.module, x], context)

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        return as_draws(as_rows(self._draw_as_given(n, context), "The draws")[0], n)

    def _draw_as_given(self, n: int, context: Tensor | None) -> Any:
        try:
            return self._draw_once(n, context)
        except RuntimeError as error:
            raise_if_out_of_memory(error)
            tensors = [*named_tensors(self).values(), *([] if context is None else [context])]
            is_wide = any(tensor.dtype == torch.float64 for tensor in tensors)
            if isinstance(error, NotImplementedError) or not is_wide:
                raise
        # The model may have float64 stand-ins, while its sampler makes float32 noise.
        state = {name: cast(t, t.device, torch.float32) for name, t in named_tensors(self).items()}
        narrow = None if context is None else cast(context, context.device, torch.float32)
        return Functional(self).run(state, lambda wrapper: wrapper._draw_once(n, narrow))

    def _draw_once(self, n: int, context: Tensor | None) -> Any:
        """By `sample=`, the adapter, the `Distribution` or the model's sampler, in that order."""
        if self._sample_fn is not None:
            if takes_module_first(self._sample_fn):
                return self._draw_with(self._sample_fn, n, context)
            return call_sampler(self._sample_fn, n, context)
        adapter = self._adapter()
        if adapter is not None:
            return as_draws(adapter.draw(n, context), n)
        distribution = self._distribution(context)
        if distribution is not None:
            return distribution_draws(distribution, n, context is not None)
        return own_draws(self._model(), n, context)

    def _draw_with(self, function: Callable[..., Any], n: int, context: Tensor | None) -> Any:
        """By a function that takes the module first."""
        arguments = (self.module, n) if context is None else (self.module, n, context)
        if not accepts(function, len(arguments)):
            form = "(module, n)" if context is None else "(module, n, c), as there is a context"
            raise TypeError(f"The function that draws from the model must take {form}.")
        return as_draws(function(*arguments), n)

    def _sampler_ignores_parameters(self) -> bool:
        function = self._sample_fn
        if function is None or takes_module_first(function):
            return False
        return not any(getattr(function, "__self__", None) is part for part in self.modules())

    def _has_plain_sampler(self) -> bool:
        is_torch = type(self.module).__module__.startswith("torch.distributions")
        return is_torch and not isinstance(self.module, TransformedDistribution)

    def _column_names(self) -> tuple[str, ...] | None:
        if self.fn is None and isinstance(self.module, Family):
            return self.module._column_names()
        adapter = self._adapter()
        return None if adapter is None else adapter.column_names()

    def _named_values(self) -> State:
        return {name.removeprefix("module."): value for name, value in self.named_parameters()}


class LogDensity(_Wrapper):
    """A model that gives a normalised log p(x), one value for each row.

    Args:
        module: a `Distribution`; or a module with `log_prob(x)`; or one whose call returns a
            `Distribution`; or a module or function whose call on x returns log p(x).
        fn: `fn(module, x)`, to use in place of those. It must reach the parameters through
            its first argument.
        support: "real", "positive", "unit_interval", "circle", "simplex", or a
            `torch.distributions` constraint; for `criticize`, also "binary" or "counts".
            A `Distribution` knows its own.
        sample: `sample(module, n)`, which returns n independent draws; or `sample(n)`, for a
            model that is not to be fitted. The model's own `sample` is found without it.

    A test's `context=` arrives as one more argument: `log_prob(x, c)`, `module(c)`,
    `module(x, c)`, `fn(module, x, c)` or `sample(module, n, c)`, where c has a row for each draw.

    >>> import torch
    >>> LogDensity(torch.distributions.Normal(0.0, 1.0)).score(torch.tensor([[2.0]])).item()
    -2.0
    """

    _normalized = True
    _uses_adapters = True

    def _adopt(self, adapter: Adapter) -> None:
        super()._adopt(adapter)
        self._normalized = adapter.normalized
        self._no_score = adapter.no_score()

    def _distribution(self, context: Tensor | None) -> Distribution | None:
        model = self._model()
        if self.fn is not None or self._adapter() is not None:
            return None
        if isinstance(model, Distribution):
            if context is not None:
                raise NoContextError(
                    "A Distribution takes no context. Pass what builds it from the context, as "
                    "in LogDensity(lambda c: Normal(c, 1.0))."
                )
            return as_distribution(model)
        if hasattr(model, "log_prob"):
            return None
        extra = () if context is None else (context,)
        require_room_for_context(model, 0, context)
        if not accepts(model, len(extra)) or (extra and self._takes_x_and_context()):
            return None
        return as_distribution(model(*extra))

    def _takes_x_and_context(self) -> bool:
        return accepts(self._model(), 2)

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        adapter = self._adapter()
        if adapter is not None:
            return one_per_row(adapter.log_density(x, context), x)
        distribution = self._distribution(context)
        if distribution is not None:
            return distribution_log_prob(distribution, x, context is not None)
        model = self._model()
        if self.fn is None and hasattr(model, "log_prob"):
            return one_per_row(call_with_context(model.log_prob, [x], context), x)
        if self.fn is None and context is not None and accepts(model, 1) and not accepts(model, 2):
            raise TypeError(
                "With a context c, LogDensity needs model(c) to build a torch Distribution or a "
                "univariate SciPy one, or model(x, c) to give log p. If you can only draw from "
                "the model, use Sampler(lambda n, c: ...)."
            )
        return one_per_row(self._call(x, context), x)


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

    def score(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        score = self._call(x, context)
        if not isinstance(score, Tensor):
            raise ValueError(
                f"A Score model must return a tensor of x's shape; got {type(score).__name__}. "
                f"{pick_out(score)}"
            )
        if score.shape[:1] != x.shape[:1] or score.numel() != x.numel():
            raise ValueError(
                f"A Score model must return x's shape, {tuple(x.shape)}; got "
                f"{tuple(score.shape)}. For one value a row, use LogDensity or Energy."
            )
        return score.reshape(x.shape)


def may_build_distribution(model: Any) -> bool:
    """False for a module whose output comes from one of torch's own layers, and so is a tensor."""
    if not isinstance(model, nn.Module):
        return False
    forward = type(model).forward
    if forward is nn.Sequential.forward:
        return any(map(may_build_distribution, list(model.children())[-1:]))
    home = getattr(forward, "__module__", None) or ""  # code that `exec` ran may have none
    return forward is nn.Module.forward or not home.startswith("torch.nn.modules.")


def _declared_support(module: Any) -> Constraint | None:
    declared = None if isinstance(module, Distribution) else getattr(module, "support", None)
    return declared if isinstance(declared, Constraint) else None


class Sampler(_Wrapper):
    """A model that can only be drawn from: a VAE, a diffusion model, a simulator.

    It has no score, so it is for `criticize`, and not for the Stein tests.

    Args:
        module: an object with `sample(n)`, or a function of n. Either returns n independent
            draws, as a tensor, an array or a table, whose columns are matched to the data's by
            name. With a context c of n rows, the call is `sample(n, c)` or `sample(c)`, and it
            returns one draw for each row.
        fn: `fn(module, n)` or `fn(module, n, c)`, to use in place of those.

    Draws from the global streams of torch, NumPy and `random` follow the test's `rng`.

    >>> import torch
    >>> decoder = torch.nn.Linear(2, 5)
    >>> Sampler(decoder, lambda net, n: net(torch.randn(n, 2))).sample(100, rng=0).shape
    torch.Size([100, 5])
    """

    _has_density = False
    _no_score = "a Sampler can only be drawn from"
    _method = "sample"
    _uses_adapters = True

    def __init__(self, module: Any, fn: Callable[..., Any] | None = None) -> None:
        super().__init__(module, fn)
        if isinstance(getattr(module, "__self__", None), nn.Module):
            self.owner = module.__self__  # so that `vae.generate` runs in eval mode too

    def _draw_once(self, n: int, context: Tensor | None) -> Any:
        if self.fn is not None:
            require_room_for_context(self.fn, 2, context)
            return self._draw_with(self.fn, n, context)
        if self._adapter() is not None:
            return super()._draw_once(n, context)
        model = self._model()
        if isinstance(model, Family):
            return model.sample(n) if context is None else model.sample(n, context=context)
        if isinstance(model, Distribution):
            return LogDensity(model)._draw(n, context)
        if hasattr(model, "sample") or hasattr(model, "rsample"):
            return own_draws(model, n, context)
        if not isinstance(model, nn.Module):
            return call_sampler(model, n, context)
        # A module's forward seldom takes a count, but it may build a Distribution.
        distribution = None
        if may_build_distribution(model):
            distribution = LogDensity(model)._distribution(context)
        if distribution is None:
            raise TypeError(
                f"{type(model).__name__} has no sample(n). Say how to draw from it, as in "
                "Sampler(decoder, lambda net, n: net(torch.randn(n, latent_size)))."
            )
        return distribution_draws(distribution, n, context is not None)


# --------------------------------------------------------------------------------------------------
# Drawing from a user's model, whichever convention its `sample` follows.
# --------------------------------------------------------------------------------------------------


class SamplerTakesNoContextError(NoContextError, NotImplementedError):
    """A conditional density with such a sampler cannot be sampled, and a bare one is a baseline."""


def accepts(function: Any, count: int) -> bool:
    """Whether a function, or a module's forward, takes `count` positional arguments."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
        signature.bind(*range(count))
    except (TypeError, ValueError):
        return False
    return count > 0 or all(p.kind != p.VAR_POSITIONAL for p in signature.parameters.values())


def require_room_for_context(function: Any, count: int, context: Tensor | None) -> None:
    """The signature decides, so that an error inside the function is never taken for a refusal."""
    if context is not None and accepts(function, count) and not accepts(function, count + 1):
        name = getattr(function, "__qualname__", type(function).__name__)
        raise NoContextError(f"{name} takes no context. Give it one more argument, or no context=.")


def call_with_context(function: Any, arguments: list[Any], context: Tensor | None) -> Any:
    require_room_for_context(function, len(arguments), context)
    return function(*arguments) if context is None else function(*arguments, context)


def takes_module_first(function: Callable[..., Any]) -> bool:
    """Whether it is `sample(module, n, ...)`, and not `sample(n, ...)`."""
    takes_more = accepts(function, 2) or accepts(function, 3)
    return takes_more and next(iter(inspect.signature(function).parameters)) not in _COUNT_NAMES


def as_draws(draws: Any, n: int) -> Any:
    """A sampler's output as a tensor of n rows. A table is left for the data's codebook to read."""
    rows = _as_tensor(draws)
    if not isinstance(rows, Tensor) or len(rows) == n:
        return rows
    if rows.shape[:2] == (1, n):
        return rows[0]
    raise ValueError(
        f"The sampler was asked for {n} draws, and returned shape {tuple(rows.shape)}. It must "
        "return one draw a row; with a context, one for each of the context's rows."
    )


def own_draws(model: Any, n: int, context: Tensor | None) -> Any:
    """n draws by the model's `rsample` or `sample`; with a context, one for each of its rows."""
    methods = [getattr(model, name, None) for name in ("rsample", "sample")]
    sampler = next((method for method in methods if callable(method)), None)
    if sampler is None:
        raise NotImplementedError(
            "The model cannot sample. Give its module a sample(n), or give the wrapper "
            "sample=lambda module, n: ..."
        )
    return call_sampler(sampler, n, context)


def call_sampler(sampler: Callable[..., Any], n: int, context: Tensor | None) -> Any:
    """Takes `sampler(n)`, `sampler(shape)`, either of those with a context, or `sampler(c)`."""
    if context is None:
        return as_draws(_with_count(sampler, n), n)
    sampler = _taking_count_and_context(sampler)
    square = _square_of_draws(sampler, context) if n > 1 else None
    if square is None:
        return as_draws(_with_count(sampler, n, context), n)
    if square.ndim == 2 and context.shape[1:] == (1,) and (square == square[0]).all():
        # Not many draws for each row, but (n,) noise that has broadcast against (n, 1).
        return call_sampler(sampler, n, context[:, 0])
    return as_draws(_as_tensor(_with_count(sampler, 1, context)).flatten(0, 1), n)


def _taking_count_and_context(sampler: Callable[..., Any]) -> Callable[..., Any]:
    """The sampler as a function of (n, context), going by the names of its arguments."""
    try:
        names = list(inspect.signature(sampler).parameters)
    except (TypeError, ValueError):
        return sampler
    keyword = next((name for name in names if name in _CONTEXT_NAMES), None)
    if keyword is not None and keyword == names[0]:
        count = next((name for name in names if name in _COUNT_NAMES), None)
        return lambda n, context: sampler(context, **({count: n} if count else {}))
    if keyword is not None:
        return lambda n, context: sampler(n, **{keyword: context})
    if len(names) != 1 or accepts(sampler, 2):
        return sampler
    if names[0] in _COUNT_NAMES:
        raise SamplerTakesNoContextError(
            "The model's sampler takes no context. Say how to draw a row for each row of c: "
            "sample=lambda module, n, c: ..., or fn= in a Sampler."
        )
    return lambda n, context: sampler(context)


def _square_of_draws(sampler: Callable[..., Any], context: Tensor) -> Tensor | None:
    """A few draws for equal contexts, if they come as (n, rows, …) or (rows, n, …).

    Two sizes tell that from the shape of an event.
    """
    for size in (3, 5):
        few = context[:1].expand(size, *context.shape[1:]).clone()
        draws = _as_tensor(_with_count(sampler, size, few))
        if not isinstance(draws, Tensor) or draws.shape[:2] != (size, size):
            return None
    return draws


def _with_count(sampler: Callable[..., Any], n: int, *context: Tensor) -> Any:
    """Call it with n, or if it refuses that, with the shape (n,)."""
    try:
        return sampler(n, *context)
    except TypeError as error:
        try:
            return sampler((n,), *context)
        except TypeError:
            raise error from None


def _as_tensor(draws: Any) -> Any:
    first = draws[0] if isinstance(draws, tuple) else draws  # many add log p, or labels
    if isinstance(first, Tensor) and first.ndim:
        return first
    is_numbers = isinstance(first, np.ndarray) and first.dtype.kind in "biuf"
    return as_rows(first, "The draws")[0] if is_numbers else first
