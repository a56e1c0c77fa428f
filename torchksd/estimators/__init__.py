"""Estimators: from weights on the rows to θ, for a whole batch of weights at once."""

from ._base import Estimator, can_refit, changes_buffers, fit_model
from ._fit import Fit, Refits, UnchangedFit
from ._function import fit_in_place, refit_one_by_one, repeated_rows
from ._public import (
    FunctionEstimator,
    MaximumLikelihood,
    MinimumKSD,
    MinimumMMD,
    Prefitted,
    ScoreMatching,
    as_estimator,
)
from ._rounded import fit_on_grid

__all__ = [
    "Estimator",
    "MaximumLikelihood",
    "MinimumKSD",
    "MinimumMMD",
    "Prefitted",
    "ScoreMatching",
]
