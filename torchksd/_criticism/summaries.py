"""The user's `features=`: summaries and embeddings of a row, as the columns of a second pool."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._data.sample import Column, Sample
from .._data.tables import as_rows
from .._runtime.devices import dtype_on, moved, widened
from .._runtime.modules import eval_mode, explaining_absent_weights
from .._runtime.objects import input_device, weight_dtypes
from .._runtime.seeds import derive, seeded
from .._runtime.workspace import split
from ..families._wrappers import accepts
from .pool.points import Pool

Summary = Callable[..., Any]  # of some rows, and perhaps of their context
_NUMBERS_PER_CALL = 2**18  # fixed, so that the memory budget does not change a noisy feature
# What a pool knows of the rows' own columns, and so not of their features.
_OF_THE_ROWS = ("predicted", "moments", "log_density", "tangents_at", "log_density_at", "domains")


def parse_features(features: Any) -> dict[str, Summary] | None:
    """The `features=` argument, checked; None if there are none."""
    if features is None:
        return None
    if not isinstance(features, Mapping) or not all(map(callable, features.values())):
        raise TypeError(
            "features must be a dict of names and functions, as in "
            f"features={{'brightness': lambda x: x.mean((1, 2, 3))}}; got {features!r}."
        )
    return {str(name): function for name, function in features.items()} or None


def pool_of_features(pool: Pool, features: Mapping[str, Summary], sample: Sample) -> Pool:
    """The same rows and slots, so that the same replicates serve it."""
    parts = [_evaluate(name, function, pool, sample) for name, function in features.items()]
    columns: list[Column] = []
    for name, values in zip(features, parts, strict=True):
        width = values.shape[-1]
        columns += [Column(name if width == 1 else f"{name}[{i}]") for i in range(width)]
    unknown: dict[str, Any] = dict.fromkeys(_OF_THE_ROWS)
    x, shape = torch.cat(parts, -1), (len(columns),)
    return replace(pool, x=x, columns=tuple(columns), event_shape=shape, mask=None, **unknown)


@torch.no_grad()
def _evaluate(name: str, function: Summary, pool: Pool, sample: Sample) -> Tensor:
    """(n, slots, f). A row and its companions go through the function in one call."""
    owner = getattr(function, "__self__", function)
    weights = [owner] if isinstance(owner, nn.Module) else []  # a function casts for itself
    device = input_device(*weights) or sample.home
    dtype = dtype_on(device, next(iter(weight_dtypes(*weights)), sample.dtype))
    shape = sample.x.shape[1:] if sample.x.shape[1:].numel() == pool.dim else pool.event_shape
    needs_context = accepts(function, 2) and not accepts(function, 1)
    if needs_context and sample.context is None:
        raise ValueError(f"The feature {name!r} takes two arguments. Pass context=, its second.")
    parts, seed = [], derive(pool.seed, name)
    with seeded(seed, device), eval_mode(function), explaining_absent_weights(function):
        for rows in split(pool.n, _NUMBERS_PER_CALL // (pool.slots * pool.dim)):
            inputs = [pool.x[rows].reshape(-1, *shape)]
            if needs_context and sample.context is not None:
                inputs.append(sample.context[pool.numbers[rows]].repeat_interleave(pool.slots, 0))
            inputs = [moved(each, device, dtype, copy=True) for each in inputs]
            parts.append(_call(name, function, sample, *inputs).to(pool.x))
    values = torch.cat(parts).unflatten(0, (pool.n, pool.slots))
    if values.isnan().all():
        raise ValueError(f"The feature {name!r} is NaN for every row. Check its function.")
    return values


def _call(name: str, function: Summary, sample: Sample, points: Tensor, *more: Tensor) -> Tensor:
    """A feature's output, as (points, f) numbers."""
    try:
        output = function(points, *more)
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        if not sample.columns:
            raise
        raise TypeError(
            f"The feature {name!r} failed: {error}. It gets a tensor of shape "
            f"{tuple(points.shape)}, not a table. For the column {sample.columns[0]!r}, write "
            "lambda x: x[:, 0]."
        ) from error
    if getattr(output, "shape", ())[:1] != points.shape[:1]:
        got = f"shape {tuple(output.shape)}" if hasattr(output, "shape") else type(output).__name__
        raise ValueError(
            f"The feature {name!r} must map k rows to shape (k,) or (k, f). For rows of shape "
            f"{tuple(points.shape)} it returned {got}."
        )
    values = widened(as_rows(output, f"The feature {name!r}")[0].reshape(len(points), -1))
    return torch.where(values.isfinite(), values, torch.nan)  # compared as missing cells are
