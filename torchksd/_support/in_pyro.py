"""Pyro's wrappers pass on the support that torch declares, which may be too wide."""

from typing import Any

from .constraints import NoDensityError
from .nesting import Angles, Nesting, Same


def nesting(name: str, distribution: Any) -> Nesting | None:
    if name in ("MaskedDistribution", "ExpandedDistribution"):
        return Same(distribution.base_dist)
    if name in ("SineBivariateVonMises", "SineSkewed"):
        return Angles()
    if name == "ZeroInflatedDistribution":
        if not distribution.base_dist.support.is_discrete:
            raise NoDensityError("The model puts mass on exactly 0, so it has no density.")
        return Same(distribution.base_dist)
    if name in ("Empirical", "Delta"):
        raise NoDensityError("The model is a list of points, so it has no density.")
    return None
