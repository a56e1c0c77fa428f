"""Model families: their scores, and the scores' derivatives in θ."""

from ._autoregressive import Autoregressive
from ._base import Family
from ._denoiser import Denoiser
from ._distribution import DistributionFamily
from ._exponential import ExponentialFamily, KernelExponentialFamily
from ._gaussian import Gaussian, GaussianMixture
from ._stored import Ensemble, Generated, Quantiles
from ._wrappers import Energy, LogDensity, Sampler, Score

__all__ = [
    "Autoregressive",
    "Denoiser",
    "DistributionFamily",
    "Energy",
    "Ensemble",
    "ExponentialFamily",
    "Family",
    "Gaussian",
    "GaussianMixture",
    "Generated",
    "KernelExponentialFamily",
    "LogDensity",
    "Quantiles",
    "Sampler",
    "Score",
]
