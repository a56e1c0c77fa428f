"""Finding out how a model runs on given data."""

import math
import re
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .._base.modules import (
    Functional,
    State,
    cast,
    cast_copy,
    cast_state,
    gradient,
    named_tensors,
    tracked,
)
from .._base.sample import Sample
from .._base.tables import flatten_rows
from ._base import Family
from ._bound import BoundModel
from ._evaluator import Evaluator
from ._shapes import dimension_error, row_shape
from ._support import SupportMap, support_map, support_of

_PROBE_ROWS = 7
_DTYPE_TROUBLE = re.compile(r"dtype|scalar type|type \(|[Ii]nference tensor|device|Float|Double")
_SHAPE_TROUBLE = re.compile(r"shape|size|dimension", re.IGNORECASE)


def bind(
    family: Family, sample: Sample, *, fitted: bool = False, differentiable: bool = False
) -> BoundModel:
    """Try the ways that the model may want its input, on a few rows, and keep the first to work.

    A model to be `fitted` runs in float64 if it can; a fixed one in the wider of its own dtype
    and the data's.
    """
    n, d = flatten_rows(sample.x).shape
    if family.dim is not None and family.dim != d:
        raise dimension_error(family.dim, n, d)
    if sample.context is not None and not family._conditional:
        raise ValueError(
            f"{type(family).__name__} takes no context. Wrap a conditional model in LogDensity."
        )
    errors: list[Exception] = []
    for variant, dtype in _variants(family, sample, fitted, differentiable):
        state = cast_state(variant, sample.x.device, dtype, differentiable=differentiable)
        start = len(errors)
        for event_shape, context in _layouts(family, sample, dtype):
            try:
                return _probe(variant, state, dtype, event_shape, context, sample, fitted)
            except (RuntimeError, ValueError, IndexError, AssertionError) as error:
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


def _variants(
    family: Family, sample: Sample, fitted: bool, differentiable: bool
) -> Iterator[tuple[Family, torch.dtype]]:
    wide = any(tensor.dtype == torch.float64 for tensor in named_tensors(family).values())
    dtype = torch.float64 if wide or fitted else sample.dtype
    yield family, dtype
    if not (fitted or differentiable):  # for tensors that the module does not register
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


def _probe(
    family: Family,
    state: State,
    dtype: torch.dtype,
    event_shape: tuple[int, ...],
    context: Tensor | None,
    sample: Sample,
    fitted: bool,
) -> BoundModel:
    x, positions = flatten_rows(sample.x), sample.positions()
    # A count unlike any axis of a row, so that the two cannot be confused.
    count = min(len(x), next(m for m in range(_PROBE_ROWS, 99) if not {m, 3 * m} & {*event_shape}))
    few = None if context is None else context[:count]
    free = {name for name, p in family.named_parameters() if fitted and p.requires_grad}
    marked = {name: value.detach().requires_grad_(name in free) for name, value in state.items()}
    constraint = Functional(family).run(marked, lambda _: _constraint(family, few, count, x))
    support = support_map(constraint, sample.x)
    if support is not None:
        _require_inside(support, x, positions)
    evaluator = Evaluator(family, state, dtype, event_shape, support)
    points = evaluator.unconstrain(x)
    if family._gives_score:
        scores = evaluator.score(evaluator.bound(few), points[:count].detach())
        numbers = family._numbers_per_row(x.shape[1])
    else:
        scores, numbers = _probe_density(evaluator, points.detach(), few, count)
    row_bytes, known = 8 * (numbers + 2 * x.shape[1]), constraint is not None
    return BoundModel(evaluator, points, context, positions, row_bytes, scores, known)


def _probe_density(
    evaluator: Evaluator, points: Tensor, context: Tensor | None, count: int
) -> tuple[Tensor, int]:
    """The first rows' scores, checked by central differences, and the numbers a row keeps."""
    rows, saved = points[:count], []
    wiggle = torch.ones_like(rows).flatten().cumsum(0).square().cos().reshape(rows.shape)
    step = 1e-3 * wiggle * (rows - rows.median(0).values).abs().median(0).values
    u = tracked(torch.cat([rows, rows + step, rows - step]))
    call = evaluator.bound(None if context is None else torch.cat([context] * 3))

    def record(tensor: Tensor) -> Tensor:
        saved.append(tensor.numel() if tensor.numel() % len(u) == 0 else 0)  # not the weights
        return tensor.detach()

    try:
        with torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
            values = evaluator.log_density(call, u)
    except RuntimeError as error:
        if "hooks" not in str(error):
            raise
        values = evaluator.log_density(call, u)  # the model uses torch.func, which bars hooks
        saved.append(len(u) * evaluator.family._numbers_per_row(u.shape[1]))
    scores = gradient(values, u)[:count]
    at, ahead, behind = values.detach().chunk(3)
    expected, found = (ahead - behind) / 2, (scores * step).sum(1)
    # Curvature, a jump, or rounding of the input or output may each excuse a row.
    rounding = 1e-6 * (at.abs() + (scores * rows).abs().sum(1))
    slack = 0.1 * expected.abs() + (ahead + behind - 2 * at).abs() + rounding
    if ((expected - found).abs() > slack).sum() > max(3, 0.7 * count):
        raise ValueError(
            "The log density's gradient in x disagrees with finite differences. It must be torch "
            "operations all through, with no detach(), NumPy or no_grad on the way, and must not "
            "depend on the other rows, as it does when shapes (n,) and (n, 1) broadcast."
        )
    return scores, sum(saved) // len(u)


def _constraint(family: Family, context: Tensor | None, count: int, x: Tensor) -> Constraint | None:
    distribution = family._distribution(context)
    if distribution is not None:
        dim = math.prod(row_shape(distribution, count, context is not None))
        if dim != x.shape[1]:
            raise dimension_error(dim, *x.shape)
        if family.support is None:
            return support_of(distribution)
    declared: Constraint | None = family.support
    return declared


def _require_inside(support: SupportMap, x: Tensor, positions: Tensor) -> None:
    outside = ~support.contains(x)
    if outside.any():
        raise ValueError(
            f"In x, row {int(positions[outside][0])} is {x[outside][0].tolist()}, outside the "
            f"model's support ({support.description}); {int(outside.sum())} of {len(x)} rows are. "
            "The model cannot have produced them: correct them or choose another family."
        )
