"""What a check is, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from ..._predictors.base import Skip


@dataclass(frozen=True)
class Statistic:
    """One statistic under the picks. It is large where the model is wrong."""

    values: Tensor  # (1 + B,), the data's first
    weight: float  # relative to its check's other statistics


@dataclass(frozen=True)
class Evidence:
    """A check's own p-value, before it is joined with the others'."""

    pvalue: float
    by_row: Tensor | None = None  # (n,): the log of each row's e-value, if it has those


@dataclass(frozen=True)
class Check:
    """One way to look for a fault.

    Attributes:
        looks_at: what a report that passes says of it.
        ways: functions, by the types of their arguments. The first whose types the source offers
            is run. It gives statistics, which are ranked together with those of the other checks;
            or evidence, if the check has a p-value of its own.
        weight: of its statistics beside the other checks'; or, for evidence, its share of α.
        sees: the kinds of fault that it is made for. "place" is any fault that has a `where`.
        otherwise: why it is skipped, if the source offers none of those types.
        sees_features: whether it also runs on the user's features.
        allows_for_groups: whether it holds for dependent rows.
    """

    name: str
    looks_at: str
    ways: Mapping[tuple[type, ...], Callable[..., list[Statistic] | Evidence]]
    weight: float
    sees: tuple[str, ...] = ()
    otherwise: Skip | None = None
    sees_features: bool = False
    allows_for_groups: bool = True
