"""Finding out, on a few rows, how a family runs on given data."""

import math
import re
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import (
    cast,
    cast_copy,
    cast_state,
    full_precision,
    gradient,
    median,
    named_tensors,
    seeded,
    tracked,
)
from .._data import Sample, flatten_rows
from ..families import Family, dimension_error
from .convention import Convention
from .domain import Domain, find_domain, require_possible_counts
from .mapped import mapped_log_density, score_from_score
from .traits import traits_of

_PROBE_ROWS = 7
_DTYPE_TROUBLE = re.compile(r"dtype|scalar type|type \(|[Ii]nference tensor|device|Float|Double")
_SHAPE_TROUBLE = re.compile(r"shape|size|dimension", re.IGNORECASE)


class Needs(NamedTuple):
    """What the caller will do with the model, as in `Model`."""

    fitted: bool
    differentiable: bool
    score: bool


@dataclass(frozen=True)
class Probe:
    """What the trial found."""

    convention: Convention
    domain: Domain
    context: Tensor | None  # in the dtype and shape that the family takes
    first_scores: Tensor | None  # of the first rows, evaluated apart from the rest
    bytes_per_row: int  # what one pass through the model keeps for backward
    no_score: str | None  # why there is no gradient in x


def probe(family: Family, sample: Sample, needs: Needs) -> Probe:
    """Try the ways that the model may want its input, and keep the first to work.

    A model to be `fitted` runs in float64 if it can; a fixed one in the wider of its own dtype
    and the data's.
    """
    n, d = flatten_rows(sample.x).shape
    traits = traits_of(family)
    if needs.score and family._no_score is not None:
        raise _no_gradient(family._no_score)
    if family.dim is not None and family.dim != d:
        raise dimension_error(family.dim, n, d)
    if sample.context is not None and not traits.conditional:
        raise ValueError(
            f"{type(family).__name__} takes no context. Wrap a conditional model in LogDensity."
        )
    errors: list[Exception] = []
    for variant, dtype in _variants(family, sample, needs.fitted, needs.differentiable):
        state = cast_state(variant, sample.x.device, dtype, differentiable=needs.differentiable)
        start = len(errors)
        for event_shape, context in _layouts(family, sample, dtype):
            convention = Convention(variant, traits, state, dtype, event_shape)
            try:
                return _try(convention, context, sample, needs)
            except (RuntimeError, ValueError, IndexError, AssertionError) as error:
                _explain_known_causes(error)
                errors.append(error)
                if not any(p.search(str(error)) for p in (_SHAPE_TROUBLE, _DTYPE_TROUBLE)):
                    raise
        if not any(_DTYPE_TROUBLE.search(str(error)) for error in errors[start:]):
            break
    if isinstance(errors[0], ValueError) or not _SHAPE_TROUBLE.search(str(errors[0])):
        raise errors[0]
    hint = "If rows and columns are swapped, pass the transpose, x.T. " if n < d else ""
    raise ValueError(
        f"The model does not run on x of shape {tuple(sample.x.shape)}. {hint}Check its dimension, "
        f"and whether it takes a context. It raised: {errors[0]}"
    ) from errors[0]


def _explain_known_causes(error: Exception) -> None:
    if "numpy() on Tensor that requires grad" in str(error):
        raise ValueError(
            "The model is computed in NumPy, so it has no gradient in x. Write it in torch; or "
            "pass torchksd.criticize the SciPy or scikit-learn model itself, with no wrapper, or "
            "a Sampler of its draws."
        ) from error
    frames = traceback.walk_tb(error.__traceback__)
    names = {frame.f_globals.get("__name__") for frame, _ in frames}
    if "torch.utils.checkpoint" in names and names & {"torch.autograd", "torch.autograd.graph"}:
        raise ValueError(
            "The model uses activation checkpointing, which would run it again after the test has "
            "put its state back. Use checkpoint only `if self.training`; a test runs in eval mode."
        ) from error


def _variants(
    family: Family, sample: Sample, fitted: bool, differentiable: bool
) -> Iterator[tuple[Family, torch.dtype]]:
    wide = any(tensor.dtype == torch.float64 for tensor in named_tensors(family).values())
    dtype = torch.float64 if wide or fitted else sample.dtype
    only_draws = _only_draws(family)
    if only_draws and not wide and named_tensors(family):
        dtype = torch.float32  # that of the noise which it makes
    yield family, dtype
    if not (
        fitted or differentiable or only_draws
    ):  # for tensors that the module does not register
        yield cast_copy(family, sample.x.device, dtype), dtype
    other = torch.float32 if dtype == torch.float64 else torch.float64
    yield (cast_copy(family, sample.x.device, other) if fitted else family), other


def _layouts(
    family: Family, sample: Sample, dtype: torch.dtype
) -> Iterator[tuple[tuple[int, ...], Tensor | None]]:
    """One column comes as (n, 1), then as (n,). A context comes as floats, then as given."""
    shape = tuple(sample.x.shape[1:]) if family.dim is None else (family.dim,)
    contexts: list[Tensor | None] = [None]
    if sample.context is not None:
        given = cast(sample.context, sample.x.device, dtype)
        contexts = (
            [given.to(dtype)[:, None], given.to(dtype)] if given.ndim == 1 else [given.to(dtype)]
        )
        contexts += [] if given.is_floating_point() else [given]
    for context in contexts:
        for event_shape in [(1,), ()] if shape in ((), (1,)) else [shape]:
            yield event_shape, context


def _try(convention: Convention, context: Tensor | None, sample: Sample, needs: Needs) -> Probe:
    family = convention.family
    # A count unlike any axis of a row, so that the two cannot be confused.
    counts = (m for m in range(_PROBE_ROWS, 99) if not {m, 3 * m} & {*convention.event_shape})
    count = min(len(sample), next(counts))
    few = None if context is None else context[:count]
    domain = find_domain(convention, sample, few, count, needs.fitted)
    rows = domain.points[:count].detach()
    no_score = family._no_score or domain.no_score
    numbers = family._numbers_per_row(math.prod(convention.event_shape))
    scores = None
    if no_score is not None:
        if needs.score:
            raise _no_gradient(no_score) if domain.discrete else _unhandled(no_score)
        require_possible_counts(domain, sample)
        if convention.traits.has_density:
            convention.log_density(flatten_rows(sample.x)[:count], few, {})
    elif convention.traits.gives_score:
        if not (needs.fitted and convention.traits.runs_no_user_code):
            score = partial(convention.score, context=few, parameters={})
            scores = score_from_score(score, domain.support, rows, create_graph=False)
    else:
        with full_precision():  # TF32 would drown the differences
            scores, numbers = _checked_scores(convention, domain, rows, few, numbers)
    if _only_draws(family) or (not needs.score and getattr(family, "_sample_fn", None)):
        _require_like_the_data(convention, few, count, sample.x)
    bytes_per_row = 8 * (numbers + 2 * math.prod(convention.event_shape))
    return Probe(convention, domain, context, scores, bytes_per_row, no_score)


def _only_draws(family: Family) -> bool:
    return family._no_score is not None and not family._has_density


def _require_like_the_data(
    convention: Convention, context: Tensor | None, count: int, x: Tensor
) -> None:
    """Tries the user's sampler on a few rows."""
    extra: dict[str, Any] = {} if context is None else {"context": context.clone()}
    with seeded(0, x.device):
        draws = convention.run(lambda family: family.sample(count, **extra), {})
    axes = [[size for size in rows.shape[1:] if size > 1] for rows in (draws, x)]
    is_flattened = min(map(len, axes)) == 1 and draws[0].numel() == x[0].numel()
    if axes[0] != axes[1] and not is_flattened:
        raise ValueError(
            f"A draw of the model has shape {tuple(draws.shape[1:])}, and a row of x has shape "
            f"{tuple(x.shape[1:])}. They must have the same columns, in the same order."
        )


def _unhandled(reason: str) -> ValueError:
    return ValueError(f"{reason} torchksd.criticize(model, x) takes any support.")


def _no_gradient(reason: str) -> ValueError:
    return ValueError(
        f"A Stein test needs the gradient of log p in x, and this model has no gradient: {reason}. "
        "Use torchksd.criticize(model, x), which needs none."
    )


def _checked_scores(
    convention: Convention, domain: Domain, rows: Tensor, context: Tensor | None, guess: int
) -> tuple[Tensor, int]:
    """The rows' scores, checked by central differences, and the numbers that a row keeps.

    One pass through the model takes the rows, the rows a step ahead, and a step behind.
    """
    step = _small_step(rows)
    u = tracked(torch.cat([rows, rows + step, rows - step]))
    tripled = None if context is None else torch.cat([context] * 3)
    log_density = partial(convention.log_density, context=tripled, parameters={})
    saved_sizes = []

    def record(tensor: Tensor) -> Tensor:
        saved_sizes.append(tensor.numel())
        return tensor.detach()

    try:
        with torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
            values = mapped_log_density(log_density, domain.support, u)
        # What is not a multiple of the rows is a weight.
        numbers = sum(size for size in saved_sizes if size % len(u) == 0) // len(u)
    except RuntimeError as error:
        if "hooks" not in str(error):
            raise
        values = mapped_log_density(log_density, domain.support, u)  # torch.func bars hooks
        numbers = guess
    scores = gradient(values, u)[: len(rows)]
    _require_agreement(scores, rows, step, values.detach())
    return scores, numbers


def _small_step(rows: Tensor) -> Tensor:
    """A thousandth of each column's spread, with a sign and size that differ by entry."""
    wiggle = (torch.arange(rows.numel(), device=rows.device).to(rows) + 1).square().cos()
    spread = median((rows - median(rows, 0)).abs(), 0)
    return 1e-3 * wiggle.reshape(rows.shape) * spread


def _require_agreement(scores: Tensor, rows: Tensor, step: Tensor, values: Tensor) -> None:
    """s·step must equal (log p(ahead) − log p(behind)) / 2 in most rows."""
    at, ahead, behind = values.chunk(3)
    expected = (ahead - behind) / 2
    found = (scores * step).sum(1)
    # Curvature, a jump, or rounding of the input or output may each excuse a row.
    curvature = (ahead + behind - 2 * at).abs()
    rounding = 1e-6 * (at.abs() + (scores * rows).abs().sum(1))
    wrong = (expected - found).abs() > 0.1 * expected.abs() + curvature + rounding
    if wrong.sum() > max(3, 0.7 * len(rows)):
        raise ValueError(
            "The log density's gradient in x disagrees with finite differences. It must be torch "
            "operations all through, with no detach(), NumPy or no_grad on the way, and must not "
            "depend on the other rows, as it does when shapes (n,) and (n, 1) broadcast."
        )
