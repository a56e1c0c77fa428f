"""The source for a diffusion or flow-matching network, which is tested without sampling."""

from .excess import Excess, spread_by_chance
from .finding import explain_residuals
from .residuals import Residuals
from .source import DenoiserSource
