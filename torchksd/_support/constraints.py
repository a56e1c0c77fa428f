"""Where a distribution lives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint

from .._data.sample import Kind
from .._runtime.devices import dtype_on, in_float64, moved, working_device
from .._runtime.errors import one_of, raise_if_out_of_memory, trial
from .._runtime.objects import ask_libraries, device_of
from .._runtime.seeds import seeded

# --------------------------------------------------------------------------------------------------
# Supports as `torch.distributions` constraints, the kinds that torch lacks, and lattices.
# --------------------------------------------------------------------------------------------------


class Box(Constraint):
    """A product of intervals, whose ends may be infinite. A `periodic` one is a circle.

    `moving` says that the density also ends at a place that moves with θ, and vanishes there.
    """

    is_open = False  # known to exclude its ends

    def __init__(
        self,
        lower: Tensor | float = -math.inf,
        upper: Tensor | float = math.inf,
        periodic: Tensor | bool = False,
        moving: bool = False,
    ) -> None:
        given = (lower, upper, periodic)
        device = working_device(device_of(given))
        parts = [in_float64(part, device) for part in given]
        self.lower_bound, self.upper_bound, flags = torch.broadcast_tensors(*parts)
        self.periodic = flags.bool()
        self.moving = moving

    def check(self, value: Tensor) -> Tensor:
        inside = (self.lower_bound.to(value) <= value) & (value <= self.upper_bound.to(value))
        return inside | self.periodic.to(value.device)

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.lower_bound, self.upper_bound, self.periodic

    def expand(self, shape: torch.Size) -> "Box":
        lower, upper, periodic = (part.expand(shape) for part in self.parts)
        return Box(lower, upper, periodic, self.moving)

    def to(self, device: torch.device) -> "Box":
        lower = self.lower_bound.to(working_device(device))
        return Box(lower, self.upper_bound, self.periodic, self.moving)

    def is_real(self) -> bool:
        return bool((self.lower_bound.isinf() & self.upper_bound.isinf()).all())

    def has_ends_of(self, other: "Box") -> bool:
        ends = (self.lower_bound, other.lower_bound), (self.upper_bound, other.upper_bound)
        return all(torch.allclose(mine, theirs.to(mine), 1e-5, 1e-7) for mine, theirs in ends)


class OneOf(Constraint):
    """A list of values that have no order, such as a classifier's labels."""

    is_discrete = True

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def check(self, value: Tensor) -> Tensor:
        device = working_device(value.device)
        found = torch.isin(in_float64(value, device), in_float64(self.values, device))
        return found.to(value.device)

    def __repr__(self) -> str:
        texts = [f"{value:g}" for value in self.values.tolist()]
        return "one of " + ", ".join(texts if len(texts) < 9 else [*texts[:3], "…", texts[-1]])


class Scattered(Constraint):
    """Separate values, though we do not know which."""

    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite()


CIRCLE = Box(-math.pi, math.pi, periodic=True)
_NAMED: dict[str, Constraint] = {
    "real": constraints.real,
    "positive": constraints.positive,
    "unit_interval": constraints.unit_interval,
    "circle": CIRCLE,
    "simplex": constraints.simplex,
    "binary": constraints.boolean,
    "counts": constraints.nonnegative_integer,
}


class UnhandledSupportError(ValueError):
    """No smooth map takes ℝᵈ onto this support, so a Stein test cannot run."""


class NoDensityError(UnhandledSupportError):
    """The distribution's `log_prob` cannot be used at all, so only its draws are."""


def parse_support(support: Constraint | str | None) -> Constraint | None:
    """The `support=` argument as a constraint."""
    if support is None or isinstance(support, Constraint):
        return support
    return _NAMED[one_of("support", support, _NAMED)]


def is_discrete(support: Constraint | None) -> bool:
    """Whether any column is."""
    return support is not None and not constraints.is_dependent(support) and support.is_discrete


def side_by_side_parts(support: Constraint) -> list[tuple[Constraint, int]] | None:
    """The parts of a `cat` or a `stack`, each with its number of columns on the last axis."""
    if not isinstance(support, constraints.cat | constraints.stack):
        return None
    widths = getattr(support, "lengths", [1] * len(support.cseq))
    return [(simplified(part), width) for part, width in zip(support.cseq, widths, strict=True)]


def holds(support: Constraint, rows: Tensor) -> Tensor:
    """Which of the (m, *shape) rows lie in a simplified support, wherever its bounds are kept."""
    parts = side_by_side_parts(support)
    if parts is not None:
        pieces = rows.split([width for _, width in parts], -1)
        each = [holds(part, piece) for (part, _), piece in zip(parts, pieces, strict=True)]
        return torch.stack(each).all(0)
    if isinstance(support, constraints.integer_interval):
        inside = Box(support.lower_bound, support.upper_bound).check(rows) & (rows % 1 == 0)
    elif isinstance(support, Box) and support.is_open:
        inside = (support.lower_bound.to(rows) < rows) & (rows < support.upper_bound.to(rows))
    elif isinstance(support, constraints.multinomial):  # whose own check lets much else through
        inside = ((rows >= 0) & (rows % 1 == 0)).all(-1) & support.check(rows)
    else:
        inside = support.check(rows)
        if support.event_dim and not is_discrete(support):
            # An equation, such as a row's norm being 1, may have been solved in float32.
            inside = inside | support.check(rows.float())
    return inside.reshape(len(rows), -1).all(1)


def has_tensors(support: Constraint) -> bool:
    """Whether a simplified support may have been computed from a context."""
    parts = side_by_side_parts(support)
    if parts is not None:
        return any(has_tensors(part) for part, _ in parts)
    tensors = (isinstance(value, Tensor) for value in vars(support).values())
    return not isinstance(support, OneOf) and any(tensors)


def simplified(support: Constraint) -> Constraint:
    """Without wrappers such as `independent`, and as a `Box` if it is one."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if isinstance(support, Box) or is_discrete(support):
        return support
    parts = side_by_side_parts(support)
    if parts is not None:
        boxes = [part for part, _ in parts if isinstance(part, Box)]
        widths = [width for _, width in parts]
        return side_by_side(boxes, widths) if len(boxes) == len(parts) else support
    lower = getattr(support, "lower_bound", None)
    upper = getattr(support, "upper_bound", None)
    if lower is None and upper is None and not isinstance(support, type(constraints.real)):
        return support
    box = Box(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    box.is_open = isinstance(support, constraints.greater_than | constraints.less_than)
    return box


def side_by_side(boxes: list[Box], widths: Sequence[int]) -> Box:
    """Boxes that each take `width` columns of the last axis."""
    batch = torch.broadcast_shapes(*(box.lower_bound.shape[:-1] for box in boxes))
    device = device_of([box.lower_bound for box in boxes])
    shapes = [torch.Size([*batch, width]) for width in widths]
    wide = [box.to(device).expand(shape).parts for box, shape in zip(boxes, shapes, strict=True)]
    lower, upper, periodic = (torch.cat(pieces, -1) for pieces in zip(*wide, strict=True))
    return Box(lower, upper, periodic, any(box.moving for box in boxes))


@dataclass(frozen=True)
class Lattice:
    """The bounds and kind of each number in a row of a model that has discrete columns.

    A column that is not whole is real.
    """

    lower: Tensor
    upper: Tensor
    is_whole: Tensor
    is_label: Tensor  # its values have no order
    is_binary: Tensor  # it has only the values `lower` and `upper`
    is_coupled: bool = False  # the columns have a fixed sum, as one-hot columns do
    is_guessed: bool = False  # the density may be unable to take values that were not seen

    def kinds(self) -> list[Kind]:
        pairs = zip(self.is_label.tolist(), self.is_whole.tolist(), strict=True)
        return ["label" if label else "count" if whole else "real" for label, whole in pairs]

    def contains(self, x: Tensor) -> Tensor:
        """Which of the (m, D) rows lie within the bounds."""
        return ((x >= self.lower) & (x <= self.upper)).all(1)


def lattice_of(
    support: Constraint, shape: tuple[int, ...], device: torch.device, *, varies: bool
) -> Lattice:
    """For a simplified support and rows of this shape. One that `varies` by row has no bounds."""
    lower, upper, whole, label, binary = _columns(support, shape, device, varies).reshape(5, -1)
    parts = [part for part, _ in side_by_side_parts(support) or [(support, 1)]]
    is_coupled = any(is_discrete(part) and part.event_dim > 0 for part in parts)
    is_guessed = any(isinstance(part, Scattered) for part in parts)
    return Lattice(lower, upper, whole.bool(), label.bool(), binary.bool(), is_coupled, is_guessed)


def _columns(
    support: Constraint, shape: tuple[int, ...], device: torch.device, varies: bool
) -> Tensor:
    """(5, *shape): the tensors of a `Lattice`, in its order."""
    parts = side_by_side_parts(support)
    if parts is not None:
        if sum(width for _, width in parts) != shape[-1]:
            raise ValueError(
                f"The support has {sum(width for _, width in parts)} columns, and x has "
                f"{shape[-1]}. Give constraints.cat the lengths= of its parts, with dim=-1."
            )
        return torch.cat([_columns(p, (*shape[:-1], w), device, varies) for p, w in parts], -1)
    values = _listed_values(support, len(shape), device)
    if values is not None:
        row = [values.min(), values.max(), True, True, len(values) == 2]
    else:
        whole = is_discrete(support) and not isinstance(support, Scattered)
        lower = -math.inf if varies else getattr(support, "lower_bound", -math.inf)
        upper = math.inf if varies else getattr(support, "upper_bound", math.inf)
        box = Box(lower, upper).to(device)
        binary = (box.upper_bound - box.lower_bound == 1) & whole
        row = [box.lower_bound, box.upper_bound, whole, binary, binary]
    tensors = [in_float64(entry, device) for entry in row]
    try:
        return torch.stack([tensor.detach().expand(shape) for tensor in tensors])
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise ValueError(
            f"The support's bounds have shape {tuple(tensors[0].shape)}, and a row of x has shape "
            f"{shape}. For bounds that differ between rows, pass them as context= to a model "
            "that builds a Distribution."
        ) from error


def _listed_values(support: Constraint, ndim: int, device: torch.device) -> Tensor | None:
    """The values of a support that has a list of them, or just two near 0."""
    if isinstance(support, OneOf):
        return support.values.to(device)
    candidates = torch.arange(-2.0, 4.0, dtype=torch.float64, device=device)
    if isinstance(support, type(constraints.one_hot)):
        return candidates[2:4]
    if not is_discrete(support) or support.event_dim or vars(support):
        return None
    allowed = support.check(candidates.view(-1, *[1] * ndim))
    values = candidates[allowed.reshape(len(candidates), -1).any(1)]
    return values if values.tolist() in ([0, 1], [-1, 1]) else None


# --------------------------------------------------------------------------------------------------
# The true support of a `Distribution`, followed through the distributions that it is built from.
#
# torch reports a mixture's or a transform's declared range, which is too wide for a shifted Gamma.
# --------------------------------------------------------------------------------------------------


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
    parts = [region.constraint or Box() for region in regions]
    widths = [marginal.event_shape.numel() for marginal in marginals]
    if any(map(is_discrete, parts)):
        return KnownSupport(constraints.cat(parts, -1, widths), False)
    boxes = []
    for marginal, part, width in zip(marginals, parts, widths, strict=True):
        if not isinstance(part, Box):
            raise _unknown(whole)
        boxes.append(_shaped(part, torch.Size([*marginal.batch_shape, width])))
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
    dtype = dtype_on(device, torch.float64)
    lower, upper = (moved(end, device, dtype) for end in support.parts[:2])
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
    with trial(RuntimeError):  # its own tensors may be float32
        return transform(ends).to(ends.dtype)
    return transform(ends.float()).to(ends.dtype)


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
