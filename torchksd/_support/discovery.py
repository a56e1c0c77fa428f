"""The true support of a `Distribution`, followed through the distributions that it is built from.

torch reports a mixture's or a transform's declared range, which is too wide for a shifted Gamma.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint

from .._runtime.objects import ask_libraries, device_of
from .._runtime.seeds import seeded
from .constraints import (
    CIRCLE,
    Box,
    NoDensityError,
    OneOf,
    Scattered,
    UnhandledSupportError,
    is_discrete,
    side_by_side,
    simplified,
)


class KnownSupport(NamedTuple):
    """A support. It is `certain` if no class on the way was taken at its word."""

    constraint: Constraint | None  # None if the class does not say
    certain: bool


def support_of(distribution: Distribution) -> KnownSupport:
    """A `Box` comes with the distribution's whole shape: batch, then event."""
    constraint, certain = ask_libraries(_LIBRARIES, distribution) or _declared(distribution)
    if isinstance(constraint, Box):
        constraint = _shaped(constraint, distribution.batch_shape + distribution.event_shape)
    return KnownSupport(constraint, certain and _library(distribution) in _LIBRARIES)


def _declared(distribution: Distribution) -> KnownSupport:
    """What the class itself says."""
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


def _in_torch(name: str, law: Any) -> KnownSupport | None:
    """The support of a class that is built from other laws, or that states a wrong one."""
    if name == "Independent":
        return support_of(law.base_dist)
    if name == "MixtureSameFamily":
        return _of_mixture(law.component_distribution)
    if name == "VonMises":
        return KnownSupport(CIRCLE, True)
    if type(law).support is TransformedDistribution.support:
        return _transformed(law.base_dist, law.transforms, law)
    return None


def _in_pyro(name: str, law: Any) -> KnownSupport | None:
    if name in ("Empirical", "Delta"):
        raise NoDensityError("The model is a list of points, so it has no density.")
    if name == "ZeroInflatedDistribution" and not is_discrete(_declared(law.base_dist).constraint):
        raise NoDensityError("The model puts mass on exactly 0, so it has no density.")
    if name in ("MaskedDistribution", "ExpandedDistribution", "ZeroInflatedDistribution"):
        return support_of(law.base_dist)
    return KnownSupport(CIRCLE, True) if name in ("SineBivariateVonMises", "SineSkewed") else None


def _in_zuko(name: str, law: Any) -> KnownSupport | None:
    if name == "NormalizingFlow":  # its transform runs from the data to the base
        return _transformed(law.base, [law.transform.inv], law)
    if name == "Mixture":
        return _of_mixture(law.base)
    if name == "Joint":
        return _of_marginals(law.marginals, law)
    if name == "Truncated":
        return _truncated(law)
    return support_of(law.base) if name in ("Minimum", "Maximum") else None


def _steps_of(name: str, transform: Any) -> Sequence[Any] | None:
    """The transforms that one of torch's or zuko's is made of."""
    if name in ("ComposeTransform", "ComposedTransform"):
        return list(transform.parts if name == "ComposeTransform" else transform.transforms)
    if name == "IndependentTransform":
        return [transform.base_transform]
    return [transform.base] if name == "DependentTransform" else None


_LIBRARIES = {"torch": _in_torch, "zuko": _in_zuko, "pyro": _in_pyro}
_STEPS = {"torch": _steps_of, "zuko": _steps_of}


def _truncated(law: Any) -> KnownSupport:
    try:  # zuko keeps the ends only as probabilities
        lower, upper = map(law.base.icdf, (law.uniform.low, law.uniform.high))
    except NotImplementedError as error:
        raise _unknown(law) from error
    base, certain = support_of(law.base)
    box = base if isinstance(base, Box) else Box()
    lower = lower.double().maximum(box.lower_bound.to(lower.device))
    upper = upper.double().minimum(box.upper_bound.to(upper.device))
    return KnownSupport(Box(lower, upper), certain)


def _of_marginals(marginals: Sequence[Distribution], whole: Distribution) -> KnownSupport:
    """The product of their supports."""
    regions = [support_of(marginal) for marginal in marginals]
    if any(is_discrete(region.constraint) for region in regions):
        parts = [region.constraint or Box() for region in regions]
        lengths = [marginal.event_shape.numel() for marginal in marginals]
        return KnownSupport(constraints.cat(parts, -1, lengths), False)
    boxes = []
    for marginal, (constraint, _) in zip(marginals, regions, strict=True):
        if not isinstance(box := constraint or Box(), Box):
            raise _unknown(whole)
        width = marginal.event_shape.numel()
        boxes.append(_shaped(box, torch.Size([*marginal.batch_shape, width])))
    widths = [box.lower_bound.shape[-1] for box in boxes]
    return KnownSupport(side_by_side(boxes, widths), all(region.certain for region in regions))


def _of_mixture(components: Distribution) -> KnownSupport:
    """The last axis of the batch numbers the components."""
    box, certain = support_of(components)
    axis = len(components.batch_shape) - 1
    if isinstance(box, constraints.integer_interval):  # such as binomials with different totals
        shape = components.batch_shape + components.event_shape
        ends = Box(box.lower_bound, box.upper_bound).expand(shape)
        box = constraints.integer_interval(ends.lower_bound.amin(axis), ends.upper_bound.amax(axis))
        certain = False  # with validation on, torch refuses a value that any component lacks
    if not isinstance(box, Box):
        return KnownSupport(box, certain)
    lower, upper, periodic = (part.narrow(axis, 0, 1) for part in box.parts)
    # Circles of one length are the same, wherever each starts.
    shift = torch.where(box.periodic & periodic, box.lower_bound - lower, 0.0)
    if not box.has_ends_of(Box(lower + shift, upper + shift)):
        raise UnhandledSupportError(
            "The support's bounds differ between the mixture's components, so its density is not "
            "smooth where one of them ends."
        )
    first = Box(lower.squeeze(axis), upper.squeeze(axis), box.periodic.all(axis), box.moving)
    return KnownSupport(first, certain)


def _transformed(start: Distribution, transforms: Any, whole: Distribution) -> KnownSupport:
    """The image of a law's support, under transforms that run from it towards the data."""
    base, certain = support_of(start)
    if is_discrete(base):
        return KnownSupport(base if not transforms else Scattered(), certain)
    support = base or Box()
    for transform in _flattened(transforms):
        certain &= _library(_forward_of(transform)) in _LIBRARIES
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
    """The elementary transforms that these are made of, in order."""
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
    """The box with a bound for each entry of `shape`."""
    if box.lower_bound.numel() == shape.numel():
        lower, upper, periodic = (part.reshape(shape) for part in box.parts)
        return Box(lower, upper, periodic, box.moving)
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
