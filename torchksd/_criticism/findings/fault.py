"""A fault as a record. The renderer writes every sentence from one of these."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..._data.places import Place
from .views import View

_FIGURES = {
    "location": "mean of {subject}",
    "scale": "standard deviation of {subject}",
    "value": "share with {subject} {value}",
    "confidence": "mean log loss",
    "coverage": "coverage of {subject}",
}


@dataclass(frozen=True)
class Fault:
    """The fields that `Finding` also has are described there."""

    kind: str
    columns: tuple[str, ...] = ()
    subject: str = ""  # what the figures are of
    form: str = ""  # the sentence that tells it, if not that of its kind
    details: Mapping[str, Any] = field(default_factory=dict)  # what else that sentence needs
    unit: str = "rows"
    place: Place | None = None
    count: int = 0  # of the rows that the figures rest on
    observed: float = math.nan
    expected: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    gain: float = math.nan
    remedy: Mapping[str, float] = field(default_factory=dict)
    rows: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()  # if the rows are sequences, a step of each
    others: tuple["Fault", ...] = ()  # more values or labels with the same fault, or two guesses
    view: View | None = None


def figure_name(fault: Fault) -> str:
    """What `observed` and `expected` are, for the axis of a plot."""
    name = _FIGURES.get(fault.form or fault.kind, "{subject}")
    return name.format_map({"subject": fault.subject, **fault.details})
