"""What a check says of a fault."""

import math
from dataclasses import dataclass

from torch import Tensor

from .views import View


@dataclass(frozen=True)
class Account:
    """What is wrong, in words and as a picture."""

    text: str
    view: View
    columns: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()
    observed: float = math.nan  # the data's figure, which stands in the text
    expected: float = math.nan  # the model's, likewise
    fault: str = ""  # its kind. Findings of one kind, in the same first column, are printed as one
    strength: float = 0.0  # a squared z-score, or a gain as in `tilt.py`. The largest leads
    tilt: Tensor | None = None  # the features that it is about, to tell whether another explains it
