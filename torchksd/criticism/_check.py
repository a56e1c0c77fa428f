"""What a check hands back."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ._views import View


@dataclass(frozen=True)
class Account:
    """What is wrong, in words and as a picture."""

    text: str
    view: View
    columns: tuple[str, ...] = ()
    rows: tuple[int, ...] = ()


@dataclass(frozen=True)
class Statistic:
    """One statistic of a companion check. It is large where the model is wrong."""

    values: Tensor  # (1 + B,), the data's first
    weight: float  # its share of the level, relative to the other statistics
    explain: Callable[[], Account]  # called only for a finding


@dataclass(frozen=True)
class Evidence:
    """A check's own p-value, before it is joined with the others'."""

    pvalue: float
    explain: Callable[[], Account]


class Skip(Exception):
    """A check cannot run. The message says why."""
