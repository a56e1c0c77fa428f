"""Where a model lives, and the data as points u in ℝᵈ, where x = T(u) lies in its support.

log p(u) = log p(x) + log|det ∇T|          ∇ᵤ log p(u) = ∇Tᵀ·s(x) + ∇ᵤ log|det ∇T|
"""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._runtime.devices import moved
from .._runtime.modules import State, gradient, tracked_copy
from .._runtime.tensors import thin
from .._support.constraints import (
    Box,
    Lattice,
    UnhandledSupportError,
    has_tensors,
    holds,
    is_discrete,
    lattice_of,
    parse_support,
    simplified,
    support_of,
)
from .._support.maps import SupportMap, support_map
from ..families import Family
from ..families._base import dimension_error, row_shape
from .convention import Convention

OfRows = Callable[[Tensor], Tensor]  # a function of x, in the data's own coordinates
_IMPOSSIBLE = "The model cannot have produced them: correct them or choose another family."
_MOST_SHOWN = 8  # values of a row
_CONTEXTS_TRIED = 16  # evenly spaced rows; and the extreme rows of as many columns


def mapped_log_density(log_density: OfRows, support: SupportMap | None, u: Tensor) -> Tensor:
    if support is None:
        return log_density(u)
    x, log_jacobian = support.constrain(u)
    return log_density(x) + log_jacobian


def score_from_density(
    log_density: OfRows, support: SupportMap | None, u: Tensor, create_graph: bool
) -> Tensor:
    """NaN in a row whose density is not finite."""
    u = tracked_copy(u)
    values = mapped_log_density(log_density, support, u)
    score = gradient(values, u, create_graph=create_graph)
    return torch.where(values.isfinite()[..., None], score, torch.nan)


def score_from_score(
    score: OfRows, support: SupportMap | None, u: Tensor, create_graph: bool
) -> Tensor:
    if support is None:
        return score(u) if create_graph else score(u).detach()
    u = tracked_copy(u)
    x, log_jacobian = support.constrain(u)
    pulled_back = gradient(x, u, score(x), create_graph=create_graph)
    return pulled_back + gradient(log_jacobian, u, create_graph=create_graph)


class RefusalError(ValueError):
    """The model cannot be tested on these data, however it is called."""


class OutsideSupportError(RefusalError):
    """Some rows do not lie inside the model's support."""


@dataclass(frozen=True)
class Declared:
    """What the user, or the model's `Distribution`, says of its support."""

    constraint: Constraint | None = None
    shape: tuple[int, ...] = ()  # of a row, as the constraint takes it
    certain: bool = False  # worked out from classes that are known to tell the truth
    varies: bool = False  # the constraint may hold only for the contexts that were tried
    trouble: UnhandledSupportError | None = None  # why it could not be worked out

    @property
    def is_bounded_box(self) -> bool:
        return isinstance(self.constraint, Box) and not self.constraint.is_real()


@dataclass(frozen=True)
class Domain:
    sample: Sample  # with angles wrapped, and proportions that sum to 1
    points: Tensor  # (n, d); for data on a grid, the middles of their cells
    support: SupportMap | None = None  # None if the points are the data as they are
    discrete: Lattice | None = None  # if any column is
    no_score: str | None = None  # why Stein's identity cannot hold
    declared: bool = True  # by the user
    certain: bool = True
    moving: bool = False  # the density also ends at a place that moves with θ
    limits: Declared | None = None  # if no map keeps the points inside the support
    has_density: bool = True  # False if its class is known to have none
    note: str | None = None  # what was assumed of the support
    doubt: str | None = None  # the same, if it may well be wrong
    has_point_masses: bool = False  # beside its density, and on no lattice


def declared_support(
    convention: Convention, sample: Sample, context: Tensor | None, count: int, fitted: bool
) -> Declared:
    """`context` is that of all rows, of which the model is tried on `count`."""

    def at(state: State, rows: Tensor | None) -> Declared:
        given = convention.given(rows)
        return convention.run(lambda family: _own_support(family, given, sample.x), state)

    parameters = convention.family.named_parameters()
    free = [name for name, parameter in parameters if fitted and parameter.requires_grad]
    state = {name: v.detach().requires_grad_(name in free) for name, v in convention.state.items()}
    few = None if context is None else context[:count]
    found = at(state, few)
    if context is not None and found.varies and found.is_bounded_box:
        few = context[_unlike_rows(context)]  # the first rows may all have the same bounds
        found = at(state, few)
    box = found.constraint
    if isinstance(box, Box) and (box.lower_bound.requires_grad or box.upper_bound.requires_grad):
        # A bound may be computed from θ and yet stay put, as 0 times a scale does.
        nudged = at(state | nudged_parameters(convention), few).constraint
        if not (isinstance(nudged, Box) and nudged.has_ends_of(box)):
            raise RefusalError(
                "The model's support moves with a fitted parameter, which is outside the test's "
                "theory. Keep that parameter at a known value (fixed= in DistributionFamily)."
            )
    return found


def find_domain(convention: Convention, sample: Sample, declared: Declared) -> Domain:
    """The data as points in ℝᵈ; or as they are, with the reason, if no map reaches the support."""
    x = flatten_rows(sample.x)
    constraint = declared.constraint
    if declared.trouble is not None:
        return Domain(sample, x, no_score=str(declared.trouble))
    if constraint is not None and is_discrete(constraint):
        lattice = lattice_of(constraint, declared.shape, x.device, varies=declared.varies)
        reason = "it is discrete" if lattice.is_whole.all() else "some of its columns are discrete"
        if sample.censored is not None:  # a limit may lie between two counts
            x = torch.where(lattice.is_whole & (flatten_rows(sample.censored) != 0), x.round(), x)
        return Domain(sample, x, discrete=lattice, no_score=reason, limits=declared)
    try:
        support = support_map(constraint, sample.x)
    except UnhandledSupportError as error:
        fits_any_rows = declared.varies or not isinstance(constraint, Box)
        return Domain(sample, x, no_score=str(error), limits=declared if fits_any_rows else None)
    if support is None:
        points = _middles(sample, None)
    else:
        sample = support.tidied(sample)
        points = support.unconstrain(_interior_rows(sample, support))
    built_in = convention.traits.exact_derivatives and convention.traits.gives_score
    by_user = convention.family.support is not None
    certain = declared.certain or (built_in and not isinstance(constraint, Box))
    moving = isinstance(constraint, Box) and constraint.moving
    return Domain(sample, points, support, declared=by_user, certain=certain, moving=moving)


def possible_rows(
    convention: Convention, domain: Domain, x: Tensor, context: Tensor | None, parameters: State
) -> Tensor:
    """Which of the (m, D) rows lie in a support that has no map to ℝᵈ."""
    possible = x.isfinite().all(1)
    if domain.discrete is not None:
        possible &= domain.discrete.contains(x)
    limits = domain.limits
    if limits is None:
        return possible
    if limits.varies:
        given = convention.given(context)
        with torch.no_grad():
            limits = convention.run(lambda family: _own_support(family, given, x), parameters)
    if limits.constraint is None:
        return possible
    # The model's own dtype may round a value that is just outside onto the boundary, or back.
    rows = moved(x.detach(), convention.device or x.device, convention.dtype)
    inside = holds(limits.constraint, rows.reshape(len(x), *limits.shape))
    return possible & inside.to(x.device)


def possible_log_density(
    convention: Convention, domain: Domain, x: Tensor, context: Tensor | None, parameters: State
) -> Tensor:
    """−∞ outside the support, where the model is not called, as it may raise or be wrong there."""
    possible = possible_rows(convention, domain, x, context, parameters)
    if possible.all():
        return convention.log_density(x, context, parameters)
    values = x.new_full((len(x),), -math.inf)
    if possible.any():
        theirs = None if context is None else context[possible]
        values[possible] = convention.log_density(x[possible], theirs, parameters)
    return values


def require_possible_rows(convention: Convention, domain: Domain, context: Tensor | None) -> None:
    if domain.limits is None:
        return
    possible = possible_rows(convention, domain, domain.points, context, {})
    if not possible.all():
        support = str(domain.limits.constraint)
        description = "for that row's context" if domain.limits.varies else support
        remedy = _IMPOSSIBLE
        if domain.discrete is not None and domain.discrete.is_whole.all():
            remedy += " If such a value marks cells to ignore, pass criticize mask=x != that value."
        raise OutsideSupportError(f"{_outside(~possible, description, domain.sample)} {remedy}")


def intervals_in_support(sample: Sample, support: SupportMap | None) -> tuple[Tensor, Tensor]:
    """`Sample.intervals`, cut off at the support's boundary."""
    lower, upper = sample.intervals()
    if support is None:
        return lower, upper
    return lower.maximum(support.floor), upper.minimum(support.ceiling)


def _unlike_rows(context: Tensor) -> Tensor:
    """The numbers of some evenly spaced rows, and of those where a column is at its extremes."""
    columns = flatten_rows(context)[:, :_CONTEXTS_TRIED].double()
    some = thin(torch.arange(len(context), device=context.device), at_most=_CONTEXTS_TRIED)
    return torch.cat([some, columns.argmin(0), columns.argmax(0)])


def nudged_parameters(convention: Convention) -> State:
    """Those that a fit would move, a little way from where they start."""
    free = (name for name, each in convention.family.named_parameters() if each.requires_grad)
    return {name: _nudged(convention.state[name]) for name in free}


def _nudged(parameter: Tensor) -> Tensor:
    """Each entry by a different share of itself, and a zero by a little too."""
    shares = 0.02 + 0.01 * torch.arange(parameter.numel(), device=parameter.device).cos()
    return parameter + shares.reshape(parameter.shape).to(parameter) * (parameter.abs() + 0.1)


def _own_support(family: Family, context: Tensor | None, x: Tensor) -> Declared:
    distribution = family._distribution(context)
    if distribution is not None:
        shape = row_shape(distribution, 0 if context is None else len(context), context is not None)
        if math.prod(shape) != x[0].numel():
            raise dimension_error(math.prod(shape), len(x), x[0].numel())
        if family.support is None:
            try:
                constraint, certain = support_of(distribution)
            except UnhandledSupportError as error:
                return Declared(trouble=error)
            varies = context is not None and constraint is not None and has_tensors(constraint)
            return Declared(constraint, shape, certain, varies)
    stated = parse_support(family.support)
    return Declared(None if stated is None else simplified(stated), tuple(x.shape[1:]) or (1,))


def _middles(sample: Sample, support: SupportMap | None) -> Tensor:
    """A point for each value: itself, the middle of its cell, or its limit."""
    x = flatten_rows(sample.x)
    if sample.grid is None and sample.censored is None:
        return x
    lower, upper = intervals_in_support(sample, support)
    points = (lower + upper) / 2
    if sample.censored is None:
        return points
    is_censored = flatten_rows(sample.censored) != 0
    points = torch.where(is_censored, x, points)
    if support is None:
        return points
    # A limit with the whole support beyond it, such as a lifetime's of 0, says nothing.
    is_anywhere = is_censored & (lower <= support.floor) & (upper >= support.ceiling)
    return torch.where(is_anywhere, points.masked_fill(is_anywhere, math.nan).nanmean(0), points)


def _interior_rows(sample: Sample, support: SupportMap) -> Tensor:
    """The rows, or the middles of their cells, which must lie strictly inside the support."""
    x = _middles(sample, support)
    lower, upper = intervals_in_support(sample, support)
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
        remedy = support.rescaling(flatten_rows(sample.x)) or f"{_IMPOSSIBLE} {rounded}"
        raise OutsideSupportError(f"{_outside(rows, support.description, sample)} {remedy}")
    raise OutsideSupportError(
        f"{_first(bad, sample)}, on the boundary of the model's support ({support.description}); "
        f"{int(bad.sum())} of {len(x)} rows are. If the data were rounded, give the test the step "
        "of their grid as resolution=. If not, they have mass on the boundary that no density "
        "can have: test the other rows, or criticize a model whose draws have that mass too."
    )


def _outside(rows: Tensor, description: str, sample: Sample) -> str:
    description = textwrap.shorten(description, 200, placeholder=" …")
    tally = f"{int(rows.sum())} of {len(rows)} rows are"
    return f"{_first(rows, sample)}, outside the model's support ({description}); {tally}."


def _first(rows: Tensor, sample: Sample) -> str:
    values, row = flatten_rows(sample.x)[rows][0], int(sample.positions()[rows][0])
    if len(values) <= _MOST_SHOWN:
        return f"In x, row {row} is {values.tolist()}"
    return f"In x, row {row} has values from {float(values.min()):g} to {float(values.max()):g}"
