"""Where a model lives: constraints, a `Distribution`'s true support, and maps to ℝᵈ."""

from .constraints import CIRCLE, Box, UnhandledSupportError, is_discrete, parse_support, simplified
from .discovery import KnownSupport, support_of
from .maps import SupportMap, support_map
