"""Pyro's wrappers pass on the support that torch declares, which may be too wide."""

from typing import Any

from .nesting import Angles, Nesting, Same


def nesting(name: str, distribution: Any) -> Nesting | None:
    if name in ("MaskedDistribution", "ExpandedDistribution"):
        return Same(distribution.base_dist)
    if name in ("SineBivariateVonMises", "SineSkewed"):
        return Angles()
    return None
