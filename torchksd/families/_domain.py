"""Where a model lives, and the data as points in ℝᵈ."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.distributions.constraints import Constraint

from .._base.sample import Sample
from .._base.tables import flatten_rows
from ._base import Family
from ._convention import Convention
from ._shapes import dimension_error, row_shape
from ._support import SupportMap, is_discrete, parse_support, support_map, support_of


@dataclass(frozen=True)
class Domain:
    points: Tensor  # (n, d)
    support: SupportMap | None = None  # None if the points are the data as they are
    discrete: Constraint | None = None
    is_known: bool = True

    @property
    def no_score(self) -> str | None:
        return None if self.discrete is None else "it is discrete"


def find_domain(
    convention: Convention, sample: Sample, context: Tensor | None, count: int, fitted: bool
) -> Domain:
    """`context` is that of the first `count` rows."""
    x = flatten_rows(sample.x)
    # Only fitted parameters require grad, so a bound that does too moves with θ.
    parameters = convention.family.named_parameters()
    free = {name for name, parameter in parameters if fitted and parameter.requires_grad}
    state = convention.state.items()
    marked = {name: value.detach().requires_grad_(name in free) for name, value in state}
    constraint = convention.run(lambda family: _constraint(family, context, count, x), marked)
    if is_discrete(constraint):
        return Domain(x, discrete=constraint)
    support = support_map(constraint, sample.x)
    if support is None:
        return Domain(x, is_known=constraint is not None)
    _require_inside(support.contains(x), support.description, sample)
    return Domain(support.unconstrain(x), support)


def require_possible_counts(domain: Domain, sample: Sample) -> None:
    """Refuse rows outside a discrete support, unless that depends on the context."""
    if domain.discrete is None or sample.context is not None:
        return
    possible = flatten_rows(domain.discrete.check(sample.x)).all(1)
    _require_inside(possible, str(domain.discrete), sample)


def _constraint(family: Family, context: Tensor | None, count: int, x: Tensor) -> Constraint | None:
    distribution = family._distribution(context)
    if distribution is not None:
        dim = math.prod(row_shape(distribution, count, context is not None))
        if dim != x.shape[1]:
            raise dimension_error(dim, *x.shape)
        if family.support is None:
            return support_of(distribution)
    return parse_support(family.support)


def _require_inside(inside: Tensor, description: str, sample: Sample) -> None:
    x = flatten_rows(sample.x)
    positions = sample.positions()
    outside = ~inside
    if outside.any():
        raise ValueError(
            f"In x, row {int(positions[outside][0])} is {x[outside][0].tolist()}, outside the "
            f"model's support ({description}); {int(outside.sum())} of {len(x)} rows are. "
            "The model cannot have produced them: correct them or choose another family."
        )
