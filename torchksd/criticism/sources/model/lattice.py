"""Counts, bits and spins."""

import copy

from torch import Tensor
from torch.distributions import constraints

from ...._base import Workspace
from ...._data import Sample
from ...._model import Model, traits_of
from ....families import Family
from ....gof import Plan


class _Spins(constraints.Constraint):
    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return value.abs() == 1

    def __repr__(self) -> str:
        return "{-1, 1}"


def on_two_values(plan: Plan, sample: Sample, workspace: Workspace) -> tuple[Family, list[str]]:
    """The plan's family, as a model on bits or spins if the data are so and it names no support.

    No density on the line gives such data, so nothing else can be meant. A note says so.
    """
    family = plan.family
    if plan.resolution is not None or not len(sample):
        return family, []
    for support, values in ((constraints.boolean, "0 or 1"), (_Spins(), "−1 or 1")):
        if support.check(sample.x).all() and _is_open(family, sample, workspace):
            declared = copy.copy(family)
            declared.support = support
            return declared, [f"Every value is {values}, so the model was taken to be on those."]
    return family, []


def _is_open(family: Family, sample: Sample, workspace: Workspace) -> bool:
    """Whether the family is a density that does not say where it lives."""
    traits = traits_of(family)
    if family.support is not None or traits.gives_score or not traits.has_density:
        return False
    try:
        domain = Model(family, sample, workspace, needs_score=False).domain
        return not domain.certain and domain.discrete is None and domain.support is None
    except ValueError as error:
        return "gradient" in str(error)  # such as one that casts its input to integers


def two_values(support: constraints.Constraint, like: Tensor) -> tuple[float, float] | None:
    """The two values of a support that has just two near 0."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.event_dim:
        return None
    candidates = like.new_tensor([-2.0, -1.0, 0.0, 1.0, 2.0, 3.0])
    allowed = support.check(candidates.view(-1, *[1] * like.ndim))
    values = candidates[allowed.reshape(len(candidates), -1).any(1)].tolist()
    return (values[0], values[1]) if values in ([0, 1], [-1, 1]) else None
