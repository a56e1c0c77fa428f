"""What `criticize` makes of a predictor: a pool for the checks, and findings after them.

`Source` serves any predictor that has companions. A subclass adds checks or faults of its own.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._data.checks import Observed, inspected
from ..._data.recording import Grid
from ..._data.tables import flatten_rows
from ..._predictors.base import Predictor
from ..._report.numbers import Estimate, listing
from ..._runtime.errors import Skip
from ..checks.events import CensoredColumns, censored_columns
from ..checks.tables import TableSearch
from ..findings.fault import Fault
from ..findings.search import Case, find_faults
from ..findings.views import View
from ..misfit import UNKNOWN, misfit_of
from ..pool.points import Pool, match_precision, record_alike, round_to_fine_grid

Offers = Mapping[type, Any]  # by type: the thing, a function that makes it, or a `Skip`
_MOST_NAMED = 4
SEEN_ROWS = (
    "The rows are nearer the centres of their predictions than they should be. That also happens "
    "if the model has seen these rows, as a posterior predictive on its own data has. If so, "
    "predict rows, or whole groups, that were held out."
)


class Source:
    """A predictor under criticism.

    Attributes:
        skips: for each check that has nothing to do here, the reason.
        is_conditional: whether each row has a prediction of its own, though there is no pool.
        assumed_grid: one that the user did not state, and that was allowed for.
        sample: the rows as the checks see them, with any censored values completed.
    """

    skips: Mapping[str, Skip] = {}
    is_conditional = False
    assumed_grid: Grid | None = None
    excess_loss = math.nan
    excess_loss_error = math.nan

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.request = predictor.request
        self.sample = predictor.sample
        self.workspace = predictor.workspace
        self.notes = predictor.notes
        self.parameters: dict[str, Tensor] = {}
        self.fitted: Any = None  # a copy of the model, if one was fitted

    def pool(self) -> Pool:
        """The rows beside their companions. It is called once, and may raise `Skip`."""
        x, conditional, predicted, kept = self.predictor.companions()
        record_alike(x, self.sample.grid)
        columns = self.predictor.codebook.columns()  # with any labels that the draws add
        pool = self.pool_of(x, columns=columns, conditional=conditional, predicted=predicted)
        subset = pool if kept is None else pool.subset(kept)
        return pool if subset.n == pool.n else subset

    def observed(self, pool: Pool | None, rejected: bool) -> Observed:
        """What the checks on the data need to know."""
        sample, seed, records = self.predictor.sample, self.request.seed, self.predictor.records
        found = Observed(sample, seed, rejected=rejected, takes_groups=True, records=records)
        if pool is None or pool.unit != "rows":  # the steps of a sequence have their own checks
            return found
        draws = pool.x[:, 1] if pool.x[:, 1].shape == flatten_rows(sample.x).shape else None
        residuals = _places_among_companions(pool) if pool.conditional else None
        return replace(found, draws=draws, series=pool.x[:, 0], residuals=residuals)

    def offers(self, pool: Pool | None) -> Offers:
        """What else the checks may need, such as the model's density."""
        given = self.predictor.sample
        if pool is None or given.censored is None:
            return {}
        return {CensoredColumns: partial(censored_columns, given, pool)}

    def sharpened(self, pool: Pool) -> Pool:
        """The pool for the findings, whose companions need not be random."""
        return pool

    def faults(self, case: Case) -> list[Fault]:
        """What is wrong, once some check has rejected. A source may add topics, or records."""
        return find_faults(case)

    def misfit(self, search: TableSearch | None, failed: Sequence[str]) -> Estimate:
        return UNKNOWN if search is None else misfit_of(search, failed, self.request.alpha)

    def remarks(self, failed: Sequence[str]) -> list[str]:
        """The first notes of the report, given the names of the checks that reject."""
        return []

    def overview(self) -> list[View] | None:
        """What to plot when nothing is wrong, if not the first few columns."""
        return None

    def pool_of(self, x: Tensor, **own: Any) -> Pool:
        """From (n, slots, d) points, with all else taken from the sample unless `own` gives it.

        The pool takes x over, and blanks the cells that do not count.
        """
        sample = self.sample
        usual: dict[str, Any] = {
            "columns": sample.x_columns,
            "event_shape": tuple(sample.x.shape[1:]) or (1,),
            "positions": sample.positions(),
            "numbers": torch.arange(len(x), device=x.device),
            "weights": sample.weights,
            "groups": sample.groups,
            "mask": None if sample.mask is None else flatten_rows(sample.mask),
            "conditional": sample.context is not None,
            "context": None if sample.context is None else flatten_rows(sample.context).double(),
            "context_columns": sample.context_columns,
        }
        pool = Pool(x=x, seed=self.request.seed, workspace=self.workspace, **usual | own)
        if pool.mask is not None:
            x.masked_fill_(~pool.mask[:, None], math.nan)
        # A density tells points of one cell apart, and it has been evaluated already.
        if pool.log_density is None and pool.unit == "rows" and sample.grid is None:
            self.assumed_grid = round_to_fine_grid(x, pool.columns)
            self.notes += grid_notes(self.assumed_grid, pool.names, "the draws were rounded to it")
        match_precision(x, sample.given_dtype)
        return pool


def _places_among_companions(pool: Pool) -> Tensor:
    """With ties broken at random, these are uniform whatever each row's law, even for counts."""
    x = inspected(pool.x).nan_to_num(math.inf)
    below = (x < x[:, :1]).sum(1)
    tied = (x == x[:, :1]).sum(1)
    return below + tied * torch.special.ndtr(pool.normal("places", *tied.shape))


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
