"""Where a model lives: constraints, a `Distribution`'s true support, and maps to ℝᵈ."""

from .constraints import (
    CIRCLE,
    Box,
    NoDensityError,
    OneOf,
    Scattered,
    UnhandledSupportError,
    has_tensors,
    holds,
    is_discrete,
    parse_support,
    simplified,
)
from .discovery import KnownSupport, support_of
from .lattice import Lattice, lattice_of
from .maps import SupportMap, support_map
