"""The sources for a model's outputs: stored draws, quantiles, generated rows, and rows' laws."""

from .by_row import has_members, source_of_members
from .ensemble import EnsembleSource
from .generated import GeneratedSource
from .quantiles import QuantileSource
