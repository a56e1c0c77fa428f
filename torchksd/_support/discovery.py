"""The true support of a `Distribution`, followed through the distributions that it is built from.

torch reports a mixture's or a transform's declared range, which is too wide for a shifted Gamma.
"""

from collections.abc import Iterator
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, constraints
from torch.distributions.constraints import Constraint

from .._runtime.objects import ask_libraries, device_of
from .._runtime.seeds import seeded
from .constraints import (
    CIRCLE,
    Box,
    OneOf,
    Scattered,
    UnhandledSupportError,
    is_discrete,
    side_by_side,
    simplified,
)
from .libraries import (
    Angles,
    Joined,
    Mixed,
    Same,
    Transformed,
    Truncated,
    pyro_nesting,
    torch_nesting,
    torch_steps,
    zuko_nesting,
    zuko_steps,
)

_NESTINGS = {"torch": torch_nesting, "zuko": zuko_nesting, "pyro": pyro_nesting}
_STEPS = {"torch": torch_steps, "zuko": zuko_steps}


class KnownSupport(NamedTuple):
    """A support. It is `certain` if no class on the way was taken at its word."""

    constraint: Constraint | None  # None if the class does not say
    certain: bool


def support_of(distribution: Distribution) -> KnownSupport:
    """A `Box` comes with the distribution's whole shape: batch, then event."""
    try:
        built = ask_libraries(_NESTINGS, distribution)
    except NotImplementedError as error:
        raise _unknown(distribution) from error
    region = _declared(distribution) if built is None else _follow(built, distribution)
    constraint = region.constraint
    if isinstance(constraint, Box):
        constraint = _shaped(constraint, distribution.batch_shape + distribution.event_shape)
    return KnownSupport(constraint, region.certain and _library(distribution) in _NESTINGS)


def _declared(distribution: Distribution) -> KnownSupport:
    if isinstance(distribution, Categorical):  # its own support does not say that these are labels
        return KnownSupport(OneOf(torch.arange(distribution.param_shape[-1], device="cpu")), True)
    try:
        declared = distribution.support
    except NotImplementedError:
        declared = None
    if declared is None:
        return KnownSupport(None, False)
    support = simplified(declared)
    pareto = type(distribution).__name__ == "GeneralizedPareto"
    if pareto and isinstance(support, Box) and support.upper_bound.requires_grad:
        # It ends only for a negative shape, and the density falls to zero there.
        support = Box(distribution.loc, moving=True)  # type: ignore[attr-defined]
    # Pyro's `torch` module only wraps torch's classes.
    return KnownSupport(support, "torch" in type(distribution).__module__.split("."))


@singledispatch
def _follow(built: Any, whole: Distribution) -> KnownSupport:
    raise NotImplementedError


@_follow.register
def _(built: Angles, whole: Distribution) -> KnownSupport:
    return KnownSupport(CIRCLE, True)


@_follow.register
def _(built: Same, whole: Distribution) -> KnownSupport:
    return support_of(built.base)


@_follow.register
def _(built: Truncated, whole: Distribution) -> KnownSupport:
    base, certain = support_of(built.base)
    box = base if isinstance(base, Box) else Box()
    lower = built.lower.double().maximum(box.lower_bound.to(built.lower.device))
    upper = built.upper.double().minimum(box.upper_bound.to(built.upper.device))
    return KnownSupport(Box(lower, upper), certain)


@_follow.register
def _(built: Joined, whole: Distribution) -> KnownSupport:
    regions = [support_of(marginal) for marginal in built.marginals]
    if any(is_discrete(region.constraint) for region in regions):
        parts = [region.constraint or Box() for region in regions]
        lengths = [marginal.event_shape.numel() for marginal in built.marginals]
        return KnownSupport(constraints.cat(parts, -1, lengths), False)
    boxes = []
    for marginal, (constraint, _) in zip(built.marginals, regions, strict=True):
        if not isinstance(box := constraint or Box(), Box):
            raise _unknown(whole)
        width = marginal.event_shape.numel()
        boxes.append(_shaped(box, torch.Size([*marginal.batch_shape, width])))
    widths = [box.lower_bound.shape[-1] for box in boxes]
    return KnownSupport(side_by_side(boxes, widths), all(region.certain for region in regions))


@_follow.register
def _(built: Mixed, whole: Distribution) -> KnownSupport:
    box, certain = support_of(built.components)
    axis = len(built.components.batch_shape) - 1
    if isinstance(box, constraints.integer_interval):  # such as binomials with different totals
        shape = built.components.batch_shape + built.components.event_shape
        ends = Box(box.lower_bound, box.upper_bound).expand(shape)
        box = constraints.integer_interval(ends.lower_bound.amin(axis), ends.upper_bound.amax(axis))
        certain = False  # with validation on, torch refuses a value that any component lacks
    if not isinstance(box, Box):
        return KnownSupport(box, certain)
    lower, upper, periodic = (
        part.narrow(axis, 0, 1) for part in (box.lower_bound, box.upper_bound, box.periodic)
    )
    # Circles of one length are the same, wherever each starts.
    shift = torch.where(box.periodic & periodic, box.lower_bound - lower, 0.0)
    if not box.has_ends_of(Box(lower + shift, upper + shift)):
        raise UnhandledSupportError(
            "The support's bounds differ between the mixture's components, so its density is not "
            "smooth where one of them ends."
        )
    first = Box(lower.squeeze(axis), upper.squeeze(axis), box.periodic.all(axis), box.moving)
    return KnownSupport(first, certain)


@_follow.register
def _(built: Transformed, whole: Distribution) -> KnownSupport:
    base, certain = support_of(built.base)
    if is_discrete(base):
        return KnownSupport(base if not built.transforms else Scattered(), certain)
    support = base or Box()
    for transform in _flattened(built.transforms):
        certain &= _library(_forward_of(transform)) in _NESTINGS
        image = _image(support, transform, device_of(whole))
        if image is None:
            return KnownSupport(_guess_from_draws(support, whole), False)
        support = image
    return KnownSupport(support, certain)


def _image(support: Constraint, transform: Any, device: torch.device) -> Constraint | None:
    """What `transform` makes of a support; None if it mixes bounded coordinates."""
    domain = simplified(transform.domain)
    codomain = simplified(transform.codomain)
    if not isinstance(support, Box):
        return codomain if type(domain) is type(support) else None
    if isinstance(domain, Box) and support.has_ends_of(domain):
        return codomain
    affine = type(_forward_of(transform)).__name__ == "AffineTransform"
    if not (isinstance(codomain, Box) and (affine or transform.domain.event_dim == 0)):
        return None
    # A monotone map takes ends to ends. One that gives NaN at infinity tends to its codomain's.
    lower = support.lower_bound.to(device)
    upper = support.upper_bound.to(device)
    inner = torch.where(lower.isfinite(), lower, torch.where(upper.isfinite(), upper - 2, -1.0))
    reach = (upper - inner).clamp_max(2.0)
    rising = _apply(transform, inner + 0.6 * reach) > _apply(transform, inner + 0.4 * reach)
    first, second = torch.broadcast_tensors(_apply(transform, lower), _apply(transform, upper))
    low = torch.where(rising, first, second)
    high = torch.where(rising, second, first)
    low = torch.where(low.isnan(), codomain.lower_bound.to(low), low)
    high = torch.where(high.isnan(), codomain.upper_bound.to(high), high)
    return Box(low, high, support.periodic.to(low.device) & affine, support.moving)


def _apply(transform: Any, ends: Tensor) -> Tensor:
    try:
        moved: Tensor = transform(ends)
    except RuntimeError:  # its own tensors are float32
        moved = transform(ends.float())
    return moved.double()


def _guess_from_draws(support: Constraint, whole: Distribution) -> Constraint:
    """A flow on a box, such as one on angles, most often maps that box onto itself."""
    if isinstance(support, Box):
        with seeded(0, support.lower_bound.device), torch.no_grad():
            draws = whole.sample(torch.Size([64]))
        if draws.shape[-1:] == support.lower_bound.shape[-1:] and support.check(draws).all():
            return Box(support.lower_bound, support.upper_bound)
    raise _unknown(whole)


def _flattened(transforms: Any) -> Iterator[Any]:
    for transform in transforms:
        forward = _forward_of(transform)
        steps = ask_libraries(_STEPS, forward)
        if steps is None:
            yield transform
        else:
            yield from _flattened(steps if forward is transform else [s.inv for s in steps[::-1]])


def _forward_of(transform: Any) -> Any:
    return transform.inv if type(transform).__name__ == "_InverseTransform" else transform


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _shaped(box: Box, shape: torch.Size) -> Box:
    if box.lower_bound.numel() == shape.numel():
        parts = (part.reshape(shape) for part in (box.lower_bound, box.upper_bound, box.periodic))
        return Box(*parts, moving=box.moving)  # type: ignore[misc]
    try:
        return box.expand(shape)
    except RuntimeError:  # a flow may change the shape of its base
        if box.is_real():
            return Box().expand(shape)
        raise


def _unknown(distribution: Distribution) -> UnhandledSupportError:
    return UnhandledSupportError(
        f"This {type(distribution).__name__} is built on a bounded distribution, and its support "
        "cannot be worked out. If it is a box, state it: LogDensity(model, support=...)."
    )
