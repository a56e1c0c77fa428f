"""Model families: their scores, and the scores' derivatives in θ."""

from ._base import Family
from ._distribution import DistributionFamily
from ._exponential import ExponentialFamily, KernelExponentialFamily
from ._gaussian import Gaussian
from ._mixture import GaussianMixture
from ._sampler import Sampler
from ._wrappers import Energy, LogDensity, Score

__all__ = [
    "DistributionFamily",
    "Energy",
    "ExponentialFamily",
    "Family",
    "Gaussian",
    "GaussianMixture",
    "KernelExponentialFamily",
    "LogDensity",
    "Sampler",
    "Score",
]
