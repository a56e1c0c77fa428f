"""Supports as `torch.distributions` constraints, and the one kind that torch lacks."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from .._base import one_of


class Box(Constraint):
    """A product of intervals, whose ends may be infinite. A `periodic` one is a circle.

    `moving` says that the density also ends at a place that moves with θ, and vanishes there.
    """

    def __init__(
        self,
        lower: Tensor | float = -math.inf,
        upper: Tensor | float = math.inf,
        periodic: Tensor | bool = False,
        moving: bool = False,
    ) -> None:
        given = (lower, upper, periodic)
        tensors = [part for part in given if isinstance(part, Tensor) and part.ndim]
        device = tensors[0].device if tensors else "cpu"
        parts = [torch.as_tensor(part, dtype=torch.float64, device=device) for part in given]
        self.lower_bound, self.upper_bound, flags = torch.broadcast_tensors(*parts)
        self.periodic = flags.bool()
        self.moving = moving

    def check(self, value: Tensor) -> Tensor:
        inside = (self.lower_bound.to(value) <= value) & (value <= self.upper_bound.to(value))
        return inside | self.periodic.to(value.device)

    def expand(self, shape: torch.Size) -> "Box":
        parts = (part.expand(shape) for part in (self.lower_bound, self.upper_bound, self.periodic))
        return Box(*parts, moving=self.moving)  # type: ignore[misc]

    def is_real(self) -> bool:
        return bool((self.lower_bound.isinf() & self.upper_bound.isinf()).all())

    def has_ends_of(self, other: "Box") -> bool:
        mine = (self.lower_bound, self.upper_bound)
        theirs = (other.lower_bound, other.upper_bound)
        return all(
            torch.allclose(a, b.to(a), 1e-5, 1e-7) for a, b in zip(mine, theirs, strict=True)
        )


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


def parse_support(support: Constraint | str | None) -> Constraint | None:
    if support is None or isinstance(support, Constraint):
        return support
    return _NAMED[one_of("support", support, _NAMED)]


def is_discrete(support: Constraint | None) -> bool:
    return support is not None and not constraints.is_dependent(support) and support.is_discrete


def is_simplex(support: Constraint) -> bool:
    return isinstance(support, type(constraints.simplex))


def simplified(support: Constraint) -> Constraint:
    """Without wrappers such as `independent`, and as a `Box` if it is one."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if isinstance(support, Box) or is_discrete(support):
        return support
    if isinstance(support, constraints.cat | constraints.stack):
        return _joined(support)
    lower = getattr(support, "lower_bound", None)
    upper = getattr(support, "upper_bound", None)
    if lower is None and upper is None and not isinstance(support, type(constraints.real)):
        return support
    return Box(-math.inf if lower is None else lower, math.inf if upper is None else upper)


def side_by_side(boxes: list[Box], widths: list[int]) -> Box:
    """Boxes that each take `width` columns of the last axis."""
    batch = torch.broadcast_shapes(*(box.lower_bound.shape[:-1] for box in boxes))
    wide = [box.expand(torch.Size([*batch, w])) for box, w in zip(boxes, widths, strict=True)]
    return Box(
        torch.cat([box.lower_bound.cpu() for box in wide], -1),
        torch.cat([box.upper_bound.cpu() for box in wide], -1),
        torch.cat([box.periodic.cpu() for box in wide], -1),
        any(box.moving for box in boxes),
    )


def _joined(support: constraints.cat | constraints.stack) -> Constraint:
    parts = [simplified(part) for part in support.cseq]
    boxes = [part for part in parts if isinstance(part, Box)]
    if len(boxes) < len(parts):
        return support
    return side_by_side(boxes, getattr(support, "lengths", [1] * len(boxes)))
