"""Where a model is wrong, and how far a test can be trusted. Plots need the `plot` extra."""

from ._diagnosis import Diagnosis, Witness, diagnose
from ._plots import plot_null, plot_witness, plot_worst_rows
from ._simulation import RejectionRate, ScaleChoice, select_scale, simulate_level

__all__ = [
    "Diagnosis",
    "RejectionRate",
    "ScaleChoice",
    "Witness",
    "diagnose",
    "plot_null",
    "plot_witness",
    "plot_worst_rows",
    "select_scale",
    "simulate_level",
]
