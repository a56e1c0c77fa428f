"""Model families: their scores, and the scores' derivatives in θ."""

from ._automatic import as_family, as_given, describe
from ._autoregressive import Autoregressive, decoder_of
from ._base import Family, depth, own_log_prob, score_of_log_prob
from ._by_row import by_row, can_take_by_row, law_means, law_of_rows
from ._counts import MANY_CLASSES, draws_by_inversion, draws_of
from ._denoiser import Denoiser
from ._distribution import DistributionFamily
from ._exponential import ExponentialFamily, KernelExponentialFamily
from ._gaussian import Gaussian
from ._mixture import GaussianMixture
from ._sampler import Sampler
from ._schedules import PREDICTIONS, Schedule, read_schedule
from ._shapes import dimension_error, row_shape
from ._stored import Ensemble, Generated, Quantiles, indexes_of
from ._wrappers import Energy, LogDensity, Score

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
