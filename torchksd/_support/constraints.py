"""Supports as `torch.distributions` constraints, the kinds that torch lacks, and lattices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from .._data.columns import Kind
from .._runtime.objects import device_of
from .._runtime.options import one_of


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
        device = device_of(given)
        parts = [torch.as_tensor(part, dtype=torch.float64, device=device) for part in given]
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
        return Box(self.lower_bound.to(device), self.upper_bound, self.periodic, self.moving)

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
        return torch.isin(value.double(), self.values.to(value.device, torch.float64))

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
    values = _listed_values(support, shape, device)
    if values is not None:
        row = [values.min(), values.max(), True, True, len(values) == 2]
    else:
        whole = is_discrete(support) and not isinstance(support, Scattered)
        lower = -math.inf if varies else getattr(support, "lower_bound", -math.inf)
        upper = math.inf if varies else getattr(support, "upper_bound", math.inf)
        box = Box(lower, upper).to(device)
        binary = (box.upper_bound - box.lower_bound == 1) & whole
        row = [box.lower_bound, box.upper_bound, whole, binary, binary]
    tensors = [torch.as_tensor(entry, dtype=torch.float64, device=device) for entry in row]
    try:
        return torch.stack([tensor.detach().expand(shape) for tensor in tensors])
    except RuntimeError as error:
        raise ValueError(
            f"The support's bounds have shape {tuple(tensors[0].shape)}, and a row of x has shape "
            f"{shape}. For bounds that differ between rows, pass them as context= to a model "
            "that builds a Distribution."
        ) from error


def _listed_values(
    support: Constraint, shape: tuple[int, ...], device: torch.device
) -> Tensor | None:
    """The values of a support that has a list of them, or just two near 0."""
    if isinstance(support, OneOf):
        return support.values.to(device)
    candidates = torch.arange(-2.0, 4.0, dtype=torch.float64, device=device)
    if isinstance(support, type(constraints.one_hot)):
        return candidates[2:4]
    if not is_discrete(support) or support.event_dim or vars(support):
        return None
    allowed = support.check(candidates.view(-1, *[1] * len(shape)))
    values = candidates[allowed.reshape(len(candidates), -1).any(1)]
    return values if values.tolist() in ([0, 1], [-1, 1]) else None
