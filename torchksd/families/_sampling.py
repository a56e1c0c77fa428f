"""Drawing from a user's model, whichever convention its `sample` follows."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from .._data.tables import as_rows
from .._runtime.errors import NoContextError

_CONTEXT_NAMES = ("c", "cond", "condition", "context")
_COUNT_NAMES = ("count", "n", "n_samples", "num_samples", "sample_shape", "shape", "size")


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
