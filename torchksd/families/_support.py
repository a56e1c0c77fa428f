"""Maps from ℝᵈ onto a support, since Stein's identity fails at a boundary."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    TransformedDistribution,
    VonMises,
    constraints,
)
from torch.distributions.constraints import Constraint
from torch.nn.functional import logsigmoid, pad

from .._base.options import one_of
from .._base.tables import flatten_rows

_SIMPLEX_TOLERANCE = 1e-4
_NAMED: dict[str, Constraint] = {
    "real": constraints.real,
    "positive": constraints.positive,
    "unit_interval": constraints.unit_interval,
    "simplex": constraints.simplex,
    "binary": constraints.boolean,
    "counts": constraints.nonnegative_integer,
}


def parse_support(support: Constraint | str | None) -> Constraint | None:
    if support is None or isinstance(support, Constraint):
        return support
    return _NAMED[one_of("support", support, _NAMED)]


def support_of(distribution: Distribution) -> Constraint | None:
    """The true support, also where torch states a wider one; None if the class does not say."""
    if isinstance(distribution, Independent):
        return support_of(distribution.base_dist)
    if isinstance(distribution, VonMises):
        return constraints.interval(-math.pi, math.pi)
    if type(distribution).support is TransformedDistribution.support:
        return _transformed_support(distribution)
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    if support is None:
        base = getattr(distribution, "base", None)  # zuko's flows
        if not isinstance(base, Distribution):
            return None
        if not _is_real(support_of(base) or constraints.real):
            raise _unknown_support(distribution)
        return constraints.real
    return _innermost(support)


def is_discrete(support: Constraint | None) -> bool:
    return support is not None and not constraints.is_dependent(support) and support.is_discrete


def _transformed_support(distribution: Any) -> Constraint:
    """torch reports the last transform's range, which is too wide for a shifted Gamma, say."""
    support = support_of(distribution.base_dist) or constraints.real
    for transform in distribution.transforms:
        if _is_real(support):
            support = _innermost(transform.codomain)
        elif transform.domain.event_dim == 0 and (bounds := _bounds(support)) is not None:
            ends = torch.broadcast_tensors(*(transform(bound) for bound in bounds))
            support = constraints.interval(torch.minimum(*ends), torch.maximum(*ends))
        else:
            raise _unknown_support(distribution)
    return support


def _unknown_support(distribution: Distribution) -> ValueError:
    return ValueError(
        f"This {type(distribution).__name__} transforms a bounded distribution, and its support "
        "cannot be worked out. State it: LogDensity(model, support=...)."
    )


def _innermost(support: Constraint) -> Constraint:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _is_real(support: Constraint) -> bool:
    return isinstance(support, type(constraints.real))


def _bounds(support: Constraint) -> tuple[Tensor, Tensor] | None:
    if not (hasattr(support, "lower_bound") or hasattr(support, "upper_bound")):
        return None
    lower, upper = (
        bound.double()
        if isinstance(bound, Tensor)
        else torch.tensor(bound, dtype=torch.float64, device="cpu")
        for bound in (
            getattr(support, "lower_bound", -math.inf),
            getattr(support, "upper_bound", math.inf),
        )
    )
    return lower, upper


class SupportMap:
    """A smooth bijection between flat rows u in ℝᵈ and the inside of a support."""

    description: str

    def contains(self, x: Tensor) -> Tensor:
        """Which rows lie strictly inside."""
        raise NotImplementedError

    def unconstrain(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the log-Jacobian of each row."""
        raise NotImplementedError


class _Box(SupportMap):
    """By column: a logit between two bounds, a logarithm beyond one, and else no change."""

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        below, above = lower.isfinite(), upper.isfinite()
        self.both, self.one = below & above, below ^ above
        self.origin = torch.where(below, lower, torch.where(above, upper, 0.0))
        self.width = torch.where(self.both, upper - lower, torch.where(below, 1.0, -1.0))
        self.only_half_lines = bool(self.one.all())
        ends = (", ".join(f"{v:g}" for v in bound.unique().tolist()) for bound in (lower, upper))
        self.description = "strictly between {} and {}".format(*ends)

    def contains(self, x: Tensor) -> Tensor:
        return ((x > self.lower) & (x < self.upper)).all(-1)

    def unconstrain(self, x: Tensor) -> Tensor:
        log_gap = torch.where(self.both | self.one, (x - self.origin).abs(), 1.0).log()
        log_rest = torch.where(self.both, self.upper - x, 1.0).log()
        return torch.where(self.both | self.one, log_gap - log_rest, x)

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if self.only_half_lines:
            return self.origin + self.width * u.exp(), u.sum(-1)
        exponent = torch.where(self.one, u, 0.0)
        unit = torch.where(self.both, u.sigmoid(), exponent.exp())
        slope = torch.where(self.both, logsigmoid(u) + logsigmoid(-u), exponent)
        x = torch.where(self.both | self.one, self.origin + self.width * unit, u)
        return x, (slope + self.width.abs().log()).sum(-1)


class _Simplex(SupportMap):
    """Log-ratios to the last part, which keep their precision when a part is tiny."""

    description = "positive parts that sum to 1"

    def __init__(self, parts: int) -> None:
        self.parts = parts

    def contains(self, x: Tensor) -> Tensor:
        sums = x.unflatten(-1, (-1, self.parts)).sum(-1)
        return (x > 0).all(-1) & ((sums - 1).abs() < _SIMPLEX_TOLERANCE).all(-1)

    def unconstrain(self, x: Tensor) -> Tensor:
        logs = x.unflatten(-1, (-1, self.parts)).log()
        return (logs[..., :-1] - logs[..., -1:]).flatten(-2)

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        logs = pad(u.unflatten(-1, (-1, self.parts - 1)), (0, 1)).log_softmax(-1).flatten(-2)
        return logs.exp(), logs.sum(-1)


def support_map(support: Constraint | None, x: Tensor) -> SupportMap | None:
    """The map for rows like x; None if the support is all of ℝᵈ."""
    if support is None or _is_real(support := _innermost(support)):
        return None
    if isinstance(support, type(constraints.simplex)) and x.ndim > 1 and x.shape[-1] > 1:
        return _Simplex(x.shape[-1])
    bounds = _bounds(support)
    if bounds is None or support.is_discrete:
        raise ValueError(
            f"The support {support} is not handled for rows of shape {tuple(x.shape[1:])}. Use a "
            "continuous model on the line, a half-line, an interval or the simplex."
        )
    if any(bound.requires_grad for bound in bounds):
        raise ValueError(
            "The model's support moves with a fitted parameter, which is outside the test's "
            "theory. Keep that parameter at a known value (fixed= in DistributionFamily)."
        )
    d = flatten_rows(x).shape[1]
    flat = (bound.to(x.device).flatten() for bound in bounds)
    lower, upper = (bound[:1] if (bound == bound[0]).all() else bound for bound in flat)
    if {len(lower), len(upper)} - {1, d}:
        raise ValueError(
            "The support's bounds differ between rows or components, or do not match x's "
            f"dimension of {d}. The test needs one support for all rows."
        )
    return _Box(lower.expand(d), upper.expand(d))
