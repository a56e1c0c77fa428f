"""How the laws of torch, Pyro and zuko are built from others, as far as their support goes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import TransformedDistribution

from .constraints import NoDensityError


class Same(NamedTuple):
    """It has the support of `base`."""

    base: Any


class Transformed(NamedTuple):
    base: Any
    transforms: Sequence[Any]  # from the base towards the data


class Mixed(NamedTuple):
    components: Any  # the last axis of its batch numbers them


class Joined(NamedTuple):
    marginals: Sequence[Any]  # side by side


class Truncated(NamedTuple):
    base: Any
    lower: Tensor
    upper: Tensor


class Angles(NamedTuple):
    """Every coordinate is an angle in radians."""


Nesting = Same | Transformed | Mixed | Joined | Truncated | Angles


def torch_nesting(name: str, distribution: Any) -> Nesting | None:
    if name == "Independent":
        return Same(distribution.base_dist)
    if name == "MixtureSameFamily":
        return Mixed(distribution.component_distribution)
    if name == "VonMises":
        return Angles()
    if type(distribution).support is TransformedDistribution.support:
        return Transformed(distribution.base_dist, distribution.transforms)
    return None


def torch_steps(name: str, transform: Any) -> Sequence[Any] | None:
    """The transforms that one is made of."""
    if name == "ComposeTransform":
        return list(transform.parts)
    return [transform.base_transform] if name == "IndependentTransform" else None


def pyro_nesting(name: str, distribution: Any) -> Nesting | None:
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


def zuko_nesting(name: str, distribution: Any) -> Nesting | None:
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


def zuko_steps(name: str, transform: Any) -> Sequence[Any] | None:
    """The transforms that one is made of."""
    if name == "ComposedTransform":
        return list(transform.transforms)
    return [transform.base] if name == "DependentTransform" else None
