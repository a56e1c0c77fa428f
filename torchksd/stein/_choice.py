"""Which term evaluates each structure that a kernel can have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .._base import Workspace
from ..kernels import Fourier, General, Radial, Structure
from ._features import FeatureTerm
from ._general import GeneralTerm
from ._radial import RadialTerm
from ._term import Term
from ._values import Locations


class Setting(NamedTuple):
    """What the terms of one form share."""

    locations: Locations
    dtype: torch.dtype
    workspace: Workspace
    differentiable: bool


def _radial(part: Radial, setting: Setting) -> Term:
    return RadialTerm(part, setting.locations, setting.dtype, setting.workspace)


def _fourier(part: Fourier, setting: Setting) -> Term:
    return FeatureTerm(part, setting.locations, setting.dtype, setting.workspace)


def _general(part: General, setting: Setting) -> Term:
    return GeneralTerm(part, setting.locations, setting.workspace, setting.differentiable)


_BUILDERS: dict[type, Callable[[Any, Setting], Term]] = {
    Radial: _radial,
    Fourier: _fourier,
    General: _general,
}


def build_term(part: Structure, setting: Setting) -> Term:
    return _BUILDERS[type(part)](part, setting)
