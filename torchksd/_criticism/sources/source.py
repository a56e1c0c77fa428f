"""Where a row's companions come from. Each kind of model, or of output, is one source."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._data.checks import dominant_weights
from ..._data.reading import read_groups
from ..._data.recording import Grid
from ..._data.repeats import Records, row_keys
from ..._data.sample import Sample
from ..._data.tables import flatten_rows
from ..._predictors.base import FEWEST_COMPANIONS, MOST_COMPANIONS, MOST_NUMBERS, Request, Skip
from ..._report.numbers import Estimate, listing
from ..._runtime.memory import Workspace
from ..findings.fault import Fault
from ..findings.search import Case, find_faults
from ..findings.views import View
from ..misfit.measure import UNKNOWN, misfit_of
from ..pool.points import Pool
from ..pool.sides import match_precision, round_to_fine_grid

Offers = Mapping[type, Any]  # by type: the thing, a function that makes it, or a `Skip`
_POINTS = 2**18  # above this many in all, or this many numbers, rows get fewer companions
_MOST_NAMED = 4
SEEN_ROWS = (
    "The rows are nearer the centres of their predictions than they should be. That also happens "
    "if the model has seen these rows, as a posterior predictive on its own data has. If so, "
    "predict rows, or whole groups, that were held out."
)


class Source:
    """A subclass reads the request in its `__init__`, and gives `pool` or other `offers`.

    Attributes:
        runs_apart: whether it takes `Batches`, and runs the model on those alone.
        holds_outputs: whether it has only predictions, which were made on who knows what rows.
        refuses: the error for each option of `criticize` that it cannot use.
        skips: for each check that has nothing to do here, the reason.
        is_conditional: whether each row has a prediction of its own, though there is no pool.
    """

    runs_apart: ClassVar[bool] = False
    holds_outputs: ClassVar[bool] = False
    refuses: ClassVar[dict[str, str]] = {}
    skips: Mapping[str, Skip] = {}
    is_conditional = False
    assumed_grid: Grid | None = None  # one that the user did not state, and that was allowed for
    n_left_out = 0  # of the sample's rows, for lack of outputs
    excess_loss = math.nan
    excess_loss_error = math.nan

    def __init__(self, request: Request, sample: Sample, method: str) -> None:
        """`method` starts the report: the model's name, and whether it was fitted."""
        self.request = request
        self.sample = sample
        self.method = method
        self.workspace: Workspace = request.workspace(sample.x.device)
        self.workspace.keep(sample.advice)
        self.model: Any = request.model
        self.parameters: dict[str, Tensor] = {}
        self.notes: list[str] = _notes_on_rows(sample)
        self.given_rows = sample  # before any censored values were completed
        self.workspace.advise(dominant_weights(sample))

    @classmethod
    def refuse_options(cls, request: Request) -> None:
        for option, message in cls.refuses.items():
            value = getattr(request, option)
            if value is not None and value is not False:
                raise ValueError(message)

    def pool(self) -> Pool:
        """The rows beside their companions. It is called once, and may raise `Skip`."""
        raise Skip("the model cannot be sampled")

    def offers(self, pool: Pool | None) -> Offers:
        """What else the checks may need, such as the model's density."""
        return {}

    def faults(self, case: Case) -> list[Fault]:
        """What is wrong, once some check has rejected. A source may add topics, or records."""
        return find_faults(case)

    def misfit(self, pool: Pool | None, features: Pool | None, failed: Sequence[str]) -> Estimate:
        return UNKNOWN if pool is None else misfit_of(pool, features, failed, self.request.alpha)

    def remarks(self, failed: Sequence[str]) -> list[str]:
        """The first notes of the report, given the names of the checks that reject."""
        return []

    def records(self) -> Records:
        """The units that are taken to be independent, to be searched for copies."""
        context = self.sample.context
        given = self.sample if self.given_rows.censored is None else self.given_rows
        return Records(flatten_rows(given.x), None if context is None else row_keys(context))

    def overview(self) -> list[View] | None:
        """What to plot when nothing is wrong, if not the first few columns."""
        return None

    def count_companions(self, n: int, d: int) -> int:
        """m companions keep the share m / (m + 1) of the information in the rows."""
        most = FEWEST_COMPANIONS if self.request.monitoring else MOST_COMPANIONS
        return max(FEWEST_COMPANIONS, min(most, _POINTS // n - 1, MOST_NUMBERS // (n * d) - 1))

    def pool_of(self, x: Tensor, **own: Any) -> Pool:
        """From (n, slots, d) points, with all else taken from the sample unless `own` gives it.

        The pool takes x over, and blanks the cells that do not count.
        """
        sample = self.sample
        usual: dict[str, Any] = {
            "columns": sample.x_columns(),
            "event_shape": tuple(sample.x.shape[1:]) or (1,),
            "positions": sample.positions(),
            "numbers": torch.arange(len(x), device=x.device),
            "weights": sample.weights,
            "conditional": sample.context is not None,
            "context": None if sample.context is None else flatten_rows(sample.context).double(),
            "context_columns": sample.context_columns(),
        }
        if "mask" not in own and sample.mask is not None:
            usual["mask"] = flatten_rows(sample.mask)
        if "groups" not in own and self.request.groups is not None:
            usual["groups"] = read_groups(self.request.groups, sample, self.workspace.advise)
        pool = Pool(x=x, seed=self.request.seed, workspace=self.workspace, **usual | own)
        if pool.mask is not None:
            x.masked_fill_(~pool.mask[:, None], math.nan)
        # A density tells points of one cell apart, and it has been evaluated already.
        if pool.log_density is None and pool.unit == "rows" and sample.grid is None:
            self.assumed_grid = round_to_fine_grid(x, pool.columns)
            self.notes += grid_notes(self.assumed_grid, pool.names, "the draws were rounded to it")
        match_precision(x, sample.given_dtype)
        return pool


def _notes_on_rows(sample: Sample) -> list[str]:
    notes = []
    if sample.weights is not None:
        notes.append(
            f"The weighted rows are worth about {sample.effective_rows:,.0f} of equal weight."
        )
    if sample.censored is not None:
        counts = {
            "above": int((sample.censored > 0).sum()),
            "below": int((sample.censored < 0).sum()),
        }
        sides = " and ".join(f"{count:,} lie {side}" for side, count in counts.items() if count)
        notes.append(
            f"Of the {sample.censored.numel():,} values, {sides} what was recorded. The model's "
            "own draws stood in for those, so faults and the misfit are understated."
        )
    return notes


def grid_notes(grid: Grid | None, names: Sequence[str], outcome: str) -> list[str]:
    """What the report says of a grid that it has taken for granted."""
    steps = [] if grid is None else zip(names, grid.step.tolist(), strict=True)
    found = [f"{name} in steps of {step:.4g}" for name, step in steps if step]
    if len(found) > _MOST_NAMED:
        found[_MOST_NAMED - 1 :] = [f"{len(found) - _MOST_NAMED + 1:,} more columns"]
    return [
        f"The data lie on a grid, with {listing(found)}. The model's outputs do not, which was "
        f"not counted as a fault: {outcome}."
    ] * bool(found)
