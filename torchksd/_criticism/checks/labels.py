"""The checks on labels or tokens with known probabilities, and on the steps of sequences.

A step's feature is its error times a function of its past. Under the model these are martingale
differences, so the randomisation holds in the limit, though the steps are not independent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..._data.ranks import normal_scores
from ..._predictors.odds import LabelProbabilities
from ..._predictors.sequences.steps import Steps
from ..._runtime.tensors import running_sum
from ..pool.null import Randomization, Statistic
from ..pool.points import Pool
from .columns import check_context

_TOP_P = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.92, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998)
_JUNK = (0.999, 0.9999, 0.99999)
_ROUND_NUMBERS = (10, 12, 15, 20, 25, 30, 40, 50, 64, 80)
_TOP_K = (*range(1, 9), *(k * 10**e for e in range(4) for k in _ROUND_NUMBERS))
_MOST_COMMON = 256
_LOWEST_LOG_P = -20.0  # one wild row must not drown the rest
_LONGEST_LAG = 64
_WINDOWS = (1, 4, 16)  # how many steps make up the recent past
_EARLY = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9)  # shares of the steps, at which positions are split


@dataclass(frozen=True)
class Labels:
    """A pool whose points are single labels, with the words for them."""

    pool: Pool
    odds: LabelProbabilities
    name: Callable[[int], str]

    @cached_property
    def cuts(self) -> tuple[float, ...]:
        """Values of p for top-p, which are below 1, and then values of k for top-k."""
        largest = int(self.odds.rank.max())
        return (*_TOP_P, *_JUNK, *(k for k in _TOP_K if k <= largest))

    def beyond_cuts(self, rows: slice, which: slice = slice(None)) -> Tensor:
        """(rows, slots, cuts): whether a decoder with that cut could not have drawn the point."""
        cuts = self.odds.tail.new_tensor(self.cuts[which])
        tail, rank = self.odds.tail[rows, :, None], self.odds.rank[rows, :, None]
        return torch.cat([tail <= 1 - cuts[cuts < 1], rank >= cuts[cuts >= 1]], -1)

    @cached_property
    def common(self) -> Tensor:
        """The labels that are most frequent among all points."""
        labels, counts = self.odds.labels.unique(return_counts=True)
        return labels[counts.argsort(descending=True, stable=True)[:_MOST_COMMON]]


def check_confidence(labels: Labels, null: Randomization) -> list[Statistic]:
    """The score test of a temperature, whose score is log p; and the largest z² over the cuts."""
    log_p = labels.odds.log_p.clamp_min(_LOWEST_LOG_P).float()
    score = null.z_scores(lambda rows: log_p[rows, :, None])[:, 0]
    tails = null.z_scores(lambda rows: labels.beyond_cuts(rows).float())
    return [Statistic(score.square(), 1.0), Statistic(tails.square().amax(1), 0.5)]


class History:
    """The pool's rows are steps, and its positions their sequences.

    For tokens, its one column is their surprise. `repeats` says of each point whether it came
    earlier in its sequence.
    """

    def __init__(self, pool: Pool, steps: Steps) -> None:
        self.pool = pool
        self.position = steps.position
        self.tokens = None if steps.odds is None else steps.odds.labels
        self.repeats = steps.repeats
        centre, spread = steps.predicted[:, :, None].unbind(1)
        self.scores = normal_scores(((pool.x - centre) / spread).nan_to_num(0.0).round(decimals=6))
        self.sizes = self.scores.abs() if self.tokens is None else self.scores
        longest = min(_LONGEST_LAG, max(1, int(steps.step.max() - steps.step.min())))
        self.lags = torch.arange(1, longest + 1, device=pool.x.device)
        self.windows = [min(window, longest) for window in _WINDOWS]
        self._keys = pool.positions * (int(steps.step.max()) + 1 + longest) + steps.step

    def summary(self) -> Tensor:
        """(n, c): the position; for numbers, also the first column's last errors and their size."""
        parts = [self.position[:, None]]
        if self.tokens is None:
            scores, slices = self.centred[:, 0], self.pool.row_slices(len(self.lags))
            last = [self.earlier(scores, rows, 0.0)[:, :3].clone() for rows in slices]
            parts += [torch.cat(last), self.recent[:, 0, 1:2]]
        return torch.cat([part.double() for part in parts], 1)

    def earlier(
        self, values: Tensor, rows: slice, absent: float, lags: slice = slice(None)
    ) -> Tensor:
        """(rows, lags), from a value for each step. `absent` stands for one that does not count."""
        wanted = self._keys[rows, None] - self.lags[lags]
        places = torch.searchsorted(self._keys, wanted)
        return values[places].where(self._keys[places] == wanted, absent)

    @cached_property
    def centred(self) -> Tensor:
        """The data's scores, less their mean: a bias in all steps alike is no lag."""
        return self.scores[:, 0] - self.scores[:, 0].mean(0)

    def lagged(self, column: int, rows: slice, lags: slice = slice(None)) -> Tensor:
        """(rows, slots, lags): whether a token equals the one so far back; or errors' products."""
        if self.tokens is not None:
            before = self.earlier(self.tokens[:, 0], rows, -1, lags)
            return (self.tokens[rows, :, None] == before[:, None]).float()
        before = self.earlier(self.centred[:, column], rows, 0.0, lags)
        return self.scores[rows, :, column, None] * before[:, None]

    @cached_property
    def recent(self) -> Tensor:
        """(n, d, windows): the sum of the last few sizes, each less the mean size."""
        sizes = self.sizes[:, 0] - self.sizes[:, 0].mean(0)
        ends = [window - 1 for window in self.windows]
        slices = self.pool.row_slices(len(self.lags))
        sums = [
            torch.cat([running_sum(self.earlier(column, rows, 0.0), 1)[:, ends] for rows in slices])
            for column in sizes.T
        ]
        return torch.stack(sums, 1)

    def after_recent(self, column: int, rows: slice) -> Tensor:
        """(rows, slots, windows): each size times the recent ones, as in a test for ARCH."""
        return self.sizes[rows, :, column, None] * self.recent[rows, None, column]

    def by_position(self, column: int, rows: slice) -> Tensor:
        """Each error, and for numbers its size, times whether the step comes early."""
        responses = [self.scores, self.sizes] if self.tokens is None else [self.scores]
        early = self._earliness[rows, None]
        return torch.cat([each[rows, :, column, None] * early for each in responses], -1)

    @cached_property
    def _earliness(self) -> Tensor:
        """(n, splits): whether a step is at or before each split, centred."""
        places = [int(share * len(self.position)) for share in _EARLY]
        is_early = (self.position[:, None] <= self.position.sort().values[places]).float()
        return is_early - is_early.mean(0)


def check_tokens(history: History, labels: Labels, null: Randomization) -> list[Statistic]:
    """The largest z² of the count of a common token."""
    z = null.z_scores(lambda rows: (labels.odds.labels[rows, :, None] == labels.common).float())
    return [Statistic(z.square().amax(1), 0.5)]


def check_history(history: History, null: Randomization) -> list[Statistic]:
    """For the steps of sequences, the past is a context too."""

    def largest(features: Callable[[int, slice], Tensor], cost: Tensor | float = 0.0) -> Statistic:
        z = [null.z_scores(partial(features, column)) for column in range(history.pool.dim)]
        return Statistic((torch.stack(z).square() - cost).amax((0, 2)), 0.5)

    # A short lag is the likelier fault.
    found = [largest(history.lagged, history.lags.log())]
    found += [largest(history.after_recent), largest(history.by_position)]
    if (repeats := history.repeats) is not None:
        found.append(largest(lambda column, rows: repeats[rows, :, None].float()))
    usual = check_context(history.pool, null)
    return found + [Statistic(values, weight / 2) for values, weight in usual]
