"""How one distribution is built from others, as far as its support goes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor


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
