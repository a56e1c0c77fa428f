"""What all plots share. The colours are Okabe and Ito's, which colour-blind readers tell apart."""

from typing import Any

from .._runtime.objects import optional_import

DATA_COLOUR = "#0072B2"
MODEL_COLOUR = "#999999"
FAULT_COLOUR = "#D55E00"


def pyplot() -> Any:
    return optional_import("matplotlib.pyplot", "Plotting")
