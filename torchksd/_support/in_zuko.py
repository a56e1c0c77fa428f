"""zuko's distributions state no support, so it is read from their parts."""

from collections.abc import Sequence
from typing import Any

from .nesting import Joined, Mixed, Nesting, Same, Transformed, Truncated


def nesting(name: str, distribution: Any) -> Nesting | None:
    if name == "NormalizingFlow":  # its transform runs from the data to the base
        return Transformed(distribution.base, [distribution.transform.inv])
    if name == "Mixture":
        return Mixed(distribution.base)
    if name == "Joint":
        return Joined(distribution.marginals)
    if name == "Truncated":  # it keeps its ends only as probabilities
        ends = (distribution.uniform.low, distribution.uniform.high)
        return Truncated(distribution.base, *map(distribution.base.icdf, ends))
    if name in ("Minimum", "Maximum"):
        return Same(distribution.base)
    return None


def steps(name: str, transform: Any) -> Sequence[Any] | None:
    """The transforms that one is made of."""
    if name == "ComposedTransform":
        return list(transform.transforms)
    return [transform.base] if name == "DependentTransform" else None
