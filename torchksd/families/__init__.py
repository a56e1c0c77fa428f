"""Model families: their scores, and the scores' derivatives in θ."""

from ._adapters import Energy, LogDensity, Score
from ._base import Family
from ._distribution import DistributionFamily
from ._exponential import ExponentialFamily, KernelExponentialFamily
from ._gaussian import Gaussian
from ._mixture import GaussianMixture

__all__ = [
    "DistributionFamily",
    "Energy",
    "ExponentialFamily",
    "Family",
    "Gaussian",
    "GaussianMixture",
    "KernelExponentialFamily",
    "LogDensity",
    "Score",
]
