"""Where `torch.distributions` declares a wider support than a distribution has."""

from collections.abc import Sequence
from typing import Any

from torch.distributions import TransformedDistribution

from .nesting import Angles, Mixed, Nesting, Same, Transformed


def nesting(name: str, distribution: Any) -> Nesting | None:
    if name == "Independent":
        return Same(distribution.base_dist)
    if name == "MixtureSameFamily":
        return Mixed(distribution.component_distribution)
    if name == "VonMises":
        return Angles()
    if type(distribution).support is TransformedDistribution.support:
        return Transformed(distribution.base_dist, distribution.transforms)
    return None


def steps(name: str, transform: Any) -> Sequence[Any] | None:
    """The transforms that one is made of."""
    if name == "ComposeTransform":
        return list(transform.parts)
    return [transform.base_transform] if name == "IndependentTransform" else None
