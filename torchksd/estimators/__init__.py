"""Estimators: from weights on the rows to θ, for a whole batch of weights at once."""

from ._base import Estimator
from ._public import MaximumLikelihood, MinimumKSD, MinimumMMD, Prefitted, ScoreMatching

__all__ = [
    "Estimator",
    "MaximumLikelihood",
    "MinimumKSD",
    "MinimumMMD",
    "Prefitted",
    "ScoreMatching",
]
