"""What a check is, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..findings.account import Account

Explain = Callable[[], Account]  # called only for a finding


@dataclass(frozen=True)
class Statistic:
    """One statistic under the picks. It is large where the model is wrong."""

    values: Tensor  # (1 + B,), the data's first
    weight: float  # relative to its check's other statistics
    explain: Explain


@dataclass(frozen=True)
class Evidence:
    """A check's own p-value, before it is joined with the others'."""

    pvalue: float
    explain: Explain


class Skip(Exception):
    """A check cannot run. The message says why."""


class DoesNotApply(Skip):
    """A check is for another kind of model or data, so the report need not mention it."""


@dataclass(frozen=True)
class Check:
    """One way to look for a fault.

    Attributes:
        looks_at: what a report that passes says of it.
        needs: the types of the arguments of `run`, which the source must offer.
        run: gives statistics, which are ranked together with those of the other checks; or
            evidence, if the check has a p-value of its own.
        weight: of its statistics beside the other checks'; or, for evidence, its share of α.
        otherwise: why it is skipped, if the source neither offers those nor says why not.
        sees_features: whether it also runs on the user's features.
        allows_for_groups: whether its own p-value holds for dependent rows.
    """

    name: str
    looks_at: str
    needs: tuple[type, ...]
    run: Callable[..., list[Statistic] | Evidence]
    weight: float
    otherwise: Skip | None = None
    sees_features: bool = False
    allows_for_groups: bool = False
