"""The table of the checks. Each is one way to look for a fault."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ..._predictors.density import Density
from ..._runtime.errors import DoesNotApply, Skip
from ..pool.null import Evidence, Randomization, Statistic
from ..pool.points import Pool
from .columns import check_columns, check_context, check_density, check_ripples, check_values
from .coverage import QuantileCells, check_coverage, check_coverage_by_context
from .denoising import DenoisingInput, check_denoising
from .dependence import check_dependence
from .direction import check_direction
from .events import CensoredColumns, check_events
from .labels import History, Labels, check_confidence, check_history, check_tokens
from .outliers import StepEvidence, check_outliers, check_single_steps
from .stein import STEIN_SHARE, SteinInput, check_stein
from .tables import TableSearch, check_tables

_DRAWS = (Pool, Randomization)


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
        allows_for_groups: whether it holds for dependent rows.
    """

    name: str
    looks_at: str
    ways: Mapping[tuple[type, ...], Callable[..., list[Statistic] | Evidence]]
    weight: float
    sees: tuple[str, ...] = ()
    otherwise: Skip | None = None
    allows_for_groups: bool = True

    @property
    def sees_features(self) -> bool:
        """Whether it needs only draws, and so also runs on the user's features."""
        return _DRAWS in self.ways


# The plainest first, as a report lists them.
_TABLE = (
    Check(
        "denoising",
        "the network's errors at each noise level",
        {(DenoisingInput,): check_denoising},
        weight=20.0,  # with sample=, about as much as the checks of the draws together
        sees=("denoising", "setup"),
        otherwise=DoesNotApply("the model is not a Denoiser"),
    ),
    Check(
        "events",
        "how many values were observed before their limits",
        {(CensoredColumns, Randomization): check_events},
        weight=30.0,  # if all were censored. The filled-in values dilute every other check
        sees=("events", "place"),
        otherwise=DoesNotApply("no value is censored"),
    ),
    Check(
        "confidence",
        "whether the probabilities of the labels are too sure or too cautious",
        {(Labels, Randomization): check_confidence},
        weight=3.0,
        sees=("confidence", "decoder", "ranks"),
        otherwise=DoesNotApply("a row is not one label with known probabilities"),
    ),
    Check(
        "values",
        "how often each label, count and missing cell occurs",
        {(History, Labels, Randomization): check_tokens, _DRAWS: check_values},
        weight=2.5,
        sees=("value",),
    ),
    Check(
        "column",
        "each column's centre, width and shape",
        {(QuantileCells,): check_coverage, _DRAWS: check_columns},
        weight=3.0,
        sees=("location", "scale", "skew", "tails", "coverage", "range", "modes"),
    ),
    Check(
        "context",
        "faults that change with the context",
        {
            (QuantileCells,): check_coverage_by_context,
            (History, Randomization): check_history,
            _DRAWS: check_context,
        },
        weight=2.5,
        sees=("place", "lag", "repetition"),
    ),
    Check(
        "ripples",
        "bumps and gaps in a column",
        {_DRAWS: check_ripples},
        weight=1.0,
        sees=("range",),
    ),
    Check(
        "dependence",
        "how the columns vary together",
        {_DRAWS: check_dependence},
        weight=1.0,
        sees=("dependence",),
    ),
    Check(
        "tables",
        "fine patterns in a column or a pair",
        {(TableSearch, Randomization): check_tables},
        weight=0.4,
        sees=("heaps", "pattern"),
    ),
    Check(
        "direction",
        "the shape of the data along a learned direction",
        {_DRAWS: check_direction},
        weight=0.4,
        sees=("direction",),
    ),
    Check(
        "density",
        "whether the rows are as probable as the model's draws",
        {_DRAWS: check_density},
        weight=1.5,
        sees=("density",),
    ),
    Check(
        "stein",
        "the slope of the density near the rows",
        {(SteinInput,): check_stein},
        weight=STEIN_SHARE,
        sees=("slope",),
        allows_for_groups=False,
        otherwise=Skip("the model has no gradient in x"),
    ),
    Check(
        "outliers",
        "single rows far outside the model",
        {(StepEvidence,): check_single_steps, (Pool, Density): check_outliers},
        weight=0.02,
        sees=("outliers",),
        otherwise=Skip("the model has no density"),
    ),
)
CHECKS = {check.name: check for check in _TABLE}
