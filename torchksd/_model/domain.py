"""Where a model lives, and the data as points in ℝᵈ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .._base import State
from .._data import Sample, flatten_rows
from .._support import (
    Box,
    KnownSupport,
    SupportMap,
    UnhandledSupportError,
    is_discrete,
    parse_support,
    simplified,
    support_map,
    support_of,
)
from ..families import Family, dimension_error, row_shape
from .convention import Convention


@dataclass(frozen=True)
class Domain:
    sample: Sample  # with angles wrapped, and proportions that sum to 1
    points: Tensor  # (n, d); for data on a grid, the middles of their cells
    support: SupportMap | None = None  # None if the points are the data as they are
    discrete: Constraint | None = None
    no_score: str | None = None  # why Stein's identity cannot hold
    declared: bool = True  # by the user
    certain: bool = True  # worked out from classes that are known to tell the truth
    moving: bool = False  # the density also ends at a place that moves with θ


def find_domain(
    convention: Convention, sample: Sample, context: Tensor | None, count: int, fitted: bool
) -> Domain:
    """`context` is that of the first `count` rows."""
    x = flatten_rows(sample.x)
    try:
        constraint, certain = _known_support(convention, x, context, count, fitted)
        if is_discrete(constraint):
            return Domain(sample, x, discrete=constraint, no_score="it is discrete")
        support = support_map(constraint, sample.x)
    except UnhandledSupportError as error:
        return Domain(sample, x, no_score=str(error))
    declared = convention.family.support is not None
    moving = isinstance(constraint, Box) and constraint.moving
    if support is None:
        points = _middles(sample, None)
    else:
        sample = support.tidied(sample)
        points = support.unconstrain(_interior_rows(sample, support))
    return Domain(sample, points, support, declared=declared, certain=certain, moving=moving)


def cells_in_support(sample: Sample, support: SupportMap | None) -> tuple[Tensor, Tensor]:
    """The (n, D) ends of what each value stands for. One on the boundary has part of a cell."""
    x = flatten_rows(sample.x)
    if sample.grid is None:
        return x, x
    lower, upper = sample.grid.cells(x)
    if support is None:
        return lower, upper
    return lower.maximum(support.floor), upper.minimum(support.ceiling)


def require_possible_counts(domain: Domain, sample: Sample) -> None:
    """Refuse rows outside a discrete support, unless that depends on the context."""
    if domain.discrete is None or sample.context is not None:
        return
    impossible = ~flatten_rows(domain.discrete.check(sample.x)).all(1)
    if impossible.any():
        raise ValueError(_outside(impossible, str(domain.discrete), sample))


def _known_support(
    convention: Convention, x: Tensor, context: Tensor | None, count: int, fitted: bool
) -> KnownSupport:
    def at(state: State) -> KnownSupport:
        return convention.run(lambda family: _own_support(family, context, count, x), state)

    parameters = convention.family.named_parameters()
    free = [name for name, parameter in parameters if fitted and parameter.requires_grad]
    state = {name: v.detach().requires_grad_(name in free) for name, v in convention.state.items()}
    box, certain = at(state)
    if not isinstance(box, Box):
        built_in = convention.traits.exact_derivatives and convention.traits.gives_score
        return KnownSupport(box, certain or built_in)
    if box.lower_bound.requires_grad or box.upper_bound.requires_grad:
        # A bound may be computed from θ and yet stay put, as 0 times a scale does.
        nudged = {name: _nudged(state[name]) for name in free}
        moved = at(state | nudged).constraint
        if not (isinstance(moved, Box) and moved.has_ends_of(box)):
            raise ValueError(
                "The model's support moves with a fitted parameter, which is outside the test's "
                "theory. Keep that parameter at a known value (fixed= in DistributionFamily)."
            )
    return KnownSupport(box, certain)


def _nudged(parameter: Tensor) -> Tensor:
    """Each entry by a different share of itself, and a zero by a little too."""
    shares = 0.02 + 0.01 * torch.arange(parameter.numel(), device=parameter.device).cos()
    return parameter + shares.reshape(parameter.shape).to(parameter) * (parameter.abs() + 0.1)


def _own_support(family: Family, context: Tensor | None, count: int, x: Tensor) -> KnownSupport:
    distribution = family._distribution(context)
    if distribution is not None:
        dim = math.prod(row_shape(distribution, count, context is not None))
        if dim != x.shape[1]:
            raise dimension_error(dim, *x.shape)
        if family.support is None:
            return support_of(distribution)
    declared = parse_support(family.support)
    return KnownSupport(None if declared is None else simplified(declared), certain=False)


def _middles(sample: Sample, support: SupportMap | None) -> Tensor:
    lower, upper = cells_in_support(sample, support)
    return lower if sample.grid is None else (lower + upper) / 2


def _interior_rows(sample: Sample, support: SupportMap) -> Tensor:
    """The rows, or the middles of their cells, which must lie strictly inside the support."""
    x = _middles(sample, support)
    lower, upper = cells_in_support(sample, support)
    reached = (lower <= upper).all(1)  # the cell meets the support
    if sample.grid is not None:
        completed, _ = support.completed(x, upper)
        reached &= (completed - x).abs().amax(1) <= sample.grid.step.sum()
        x = completed
    bad = ~(reached & support.contains(x))
    if not bad.any():
        return x
    outside = ~(reached & support.touches(x))
    if outside.any() or sample.grid is not None:
        rounded = "If they were rounded, pass resolution=."
        if sample.grid is not None:
            rounded = f"Check that rounding={sample.grid.rounding!r} is how they were recorded."
        rows = outside if outside.any() else bad
        raise ValueError(f"{_outside(rows, support.description, sample)} {rounded}")
    raise ValueError(
        f"{_first(bad, sample)}, on the boundary of the model's support ({support.description}); "
        f"{int(bad.sum())} of {len(x)} rows are. If the data were rounded, give the test the step "
        "of their grid as resolution=. If not, they have mass on the boundary that no density "
        "can have: test the other rows."
    )


def _outside(rows: Tensor, description: str, sample: Sample) -> str:
    return (
        f"{_first(rows, sample)}, outside the model's support ({description}); {int(rows.sum())} "
        f"of {len(rows)} rows are. The model cannot have produced them: correct them or choose "
        "another family."
    )


def _first(rows: Tensor, sample: Sample) -> str:
    values = flatten_rows(sample.x)[rows][0].tolist()
    return f"In x, row {int(sample.positions()[rows][0])} is {values}"
