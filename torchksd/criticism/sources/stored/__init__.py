"""The sources for a model's outputs: stored draws, quantiles, generated rows, and rows' laws."""

from .ensemble import EnsembleSource
from .generated import GeneratedSource
from .quantiles import QuantileSource
