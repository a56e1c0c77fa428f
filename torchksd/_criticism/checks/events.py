"""Censored values: the events that were observed, against those that the model expects.

An event is an exact value. While a row is watched, each event among its points is the datum's with
chance 1/R, if R of them are left. Summed, that is the log-rank test with a stratum for each row.
With many companions it is the events less the model's cumulative hazard. The values that were
filled in beyond the limits have no part in it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.places import Covariate, Place, best_places, best_runs, bins_of, cuts, sums_by_bin
from ..._data.sample import Column, Sample
from ..._data.tables import flatten_rows
from ..pool.null import Randomization, Statistic
from ..pool.points import BLOCKS, Pool

ALWAYS = (-math.inf, math.inf)
_MOST_COLUMNS = 12
_LEVELS = [0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99]
# The shares of α: all the events, those in some place, and those in a window of values.
_OVERALL, _PLACES = 0.6, 0.2
_WINDOWS = ((0.16, 12), (0.04, 100))  # at an end and in the middle: their share, and their number


class Imbalance(NamedTuple):
    """Too many events, or too few, among some values and in some place."""

    pvalue: float  # that allows for the search
    window: tuple[float, float]  # above the first, and at most the second
    place: Place | None
    searched: int


@dataclass(frozen=True)
class Events:
    """Of one column. Values that are censored from below are mirrored, by their `side` of −1."""

    pool: Pool
    index: int
    side: int
    limits: Tensor  # (n,): up to which each row was watched; ∞ for an exact one
    start: float  # the last limit on the other side, before which a value may have been filled in

    @cached_property
    def x(self) -> Tensor:
        """(n, slots), mirrored."""
        return (self.side * self.pool.x[..., self.index]).contiguous()

    @cached_property
    def is_seen(self) -> Tensor:
        """(n, slots): the points that came while their row was still watched."""
        return (self.x > self.start) & (self.x <= self.x[:, :1].minimum(self.limits[:, None]))

    @cached_property
    def chances(self) -> Tensor:
        """(n, slots): 1/R at each point that was seen, and else 0."""
        n_passed = torch.searchsorted(self.x[:, 1:].nan_to_num().sort().values, self.x)
        return self.is_seen / (self.x.shape[1] - n_passed).to(self.x)

    @cached_property
    def errors(self) -> Tensor:
        """(n, slots): each point's part in the observed less the expected events."""
        errors = -self.chances
        errors[:, 0] += self.is_seen[:, 0]
        return errors

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The context; or with none, each law's centre, if no point of the row had a part in it."""
        pool = self.pool
        if not pool.conditional or pool.predicted is None:
            return self.pool.covariates
        column = Column(f"the predicted {pool.names[self.index]}")
        centres = Covariate(column, pool.predicted[:, 0, self.index].double())
        return self.pool.covariates or [centres]

    def within(self, window: tuple[float, float]) -> Tensor:
        x = self.side * self.x
        return (x > window[0]) & (x <= window[1])

    def worst(self, told: Sequence[Imbalance] = ()) -> Imbalance:
        """The surest excess, once the expected events are scaled to match each that is `told`."""
        weighted = self.pool.weighted
        errors, variances = self.errors.clone(), self.chances * (1 - self.chances)
        for each in told:
            rows = True if each.place is None else each.place.inside[:, None]
            inside = self.within(each.window) & rows
            sums = weighted(errors * inside).sum(0)
            ratio = (sums[0] / -sums[1:].sum().clamp_max(-1e-9)).clamp(0, 1e3)
            errors[:, 1:] *= torch.where(inside[:, 1:], ratio, 1.0)
            variances *= torch.where(inside, ratio.clamp_min(1), 1.0)
        errors, variances = weighted(errors), weighted(weighted(variances))
        found = []
        for window, place, prior, searched in self._candidates(errors, variances):
            part = self.within(window) * (1.0 if place is None else place.weights[:, None])
            log_p = self._log_pvalue((errors * part).sum(1), float((variances * part**2).sum()))
            found.append((log_p - math.log(prior), window, place, searched))
        log_p, *where = min(found, key=lambda each: each[0])
        return Imbalance(math.exp(min(0.0, log_p)), *where)  # type: ignore[arg-type]

    def _candidates(
        self, errors: Tensor, variances: Tensor
    ) -> Iterator[tuple[tuple[float, float], Place | None, float, int]]:
        """Each as a window, a place, its share of α, and how many like it were tried."""
        yield ALWAYS, None, _OVERALL + _PLACES * (not self.covariates), 1
        if self.covariates:
            for _, place in best_places(self.covariates, errors.sum(1), variances.sum(1))[:3]:
                yield ALWAYS, place, _PLACES * place.prior, place.searched
        values = (self.side * self.x)[self.is_seen]
        edges = cuts([values], _LEVELS)
        terms = torch.stack([errors[self.is_seen], variances[self.is_seen]], 1)
        sums = sums_by_bin(terms, bins_of(values, edges), len(edges) - 1)
        runs = best_runs(sums, lambda totals: totals[..., 0].square() / (totals[..., 1] + 1))
        for (_, run), (share, count) in zip(runs, _WINDOWS, strict=True):
            if run:
                yield (edges[run.start], edges[run.stop]), None, share / count, count

    def _log_pvalue(self, errors: Tensor, variance: float) -> float:
        """For the sum of each row's errors. An excess of rare events has Poisson's tail."""
        pool, error = self.pool, float(errors.sum())
        if pool.groups is not None or pool.weights is not None:
            by_block = sums_by_bin(errors - errors.mean(), self.pool.blocks, BLOCKS)
            variance = max(variance, float(by_block.square().sum()))
        variance += 1 / pool.slots
        square = error**2 / variance
        if error > 0:
            square = 2 * ((variance + error) * math.log1p(error / variance) - error)
        tail = torch.special.log_ndtr(torch.tensor(-math.sqrt(max(square, 0.0)), device="cpu"))
        return math.log(2) + float(tail)


class CensoredColumns(list[Events]):
    """The `Events` of the columns that have the most limits."""


def censored_columns(sample: Sample, pool: Pool) -> CensoredColumns:
    """Each by the side that has more limits."""
    assert sample.censored is not None
    sides, recorded = (flatten_rows(each)[pool.numbers] for each in (sample.censored, sample.x))
    counts, pool = sides.abs().sum(0), pool.with_moments()
    found = CensoredColumns()
    for index in counts.topk(max(1, min(_MOST_COLUMNS, int((counts > 0).sum())))).indices.tolist():
        side = 1 if sides[:, index].sum() >= 0 else -1
        limits = recorded
        if sample.grid is not None:  # a row is watched through the cell in which its limit lies
            limits = sample.grid.record(recorded - 1e-3 * side * sample.grid.step)
            limits = limits + 1e-3 * side * sample.grid.step
        limits = (side * limits[:, index]).where(sides[:, index] == side, math.inf)
        others = (side * recorded[:, index]).where(sides[:, index] == -side, -math.inf)
        found.append(Events(pool, index, side, limits, float(others.max())))
    return found


def check_events(columns: CensoredColumns, null: Randomization) -> list[Statistic]:
    """A weighted Bonferroni correction over the columns, the places and the windows."""
    pvalue = len(columns) * min(each.worst().pvalue for each in columns)
    censored_share = float(columns[0].limits.isfinite().double().mean())
    return [null.statistic_of(pvalue, "events", max(0.01, censored_share))]
