"""Faults that go with a step's past: its position, earlier errors, and earlier tokens.

Each feature is a step's error times a function of its past. Under the model these are martingale
differences, so the picks hold in the limit, though the steps are not independent.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from ...checks.check import Statistic
from ...findings.account import Account
from ...findings.labels import account_of
from ...findings.tilt import fit_change, strength_of, tilt_of
from ...findings.views import View, curve_view
from ...findings.words import number, two_shares
from ...pool.picks import Picks
from ...pool.points import Pool
from ...pool.scores import normal_scores
from .steps import Steps

_LONGEST_LAG = 64
_WINDOWS = (1, 4, 16)  # how many steps make up the recent past
_EARLY = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9)  # shares of the steps, at which positions are split
_POINTS = 12  # of a curve

Means = tuple[float, float]  # the data's and the model's
Feature = Callable[[int, slice], Tensor]  # a column and some rows, to (rows, slots, features)


class History:
    """For tokens, the one column is their surprise."""

    def __init__(self, pool: Pool, steps: Steps) -> None:
        self.pool = pool
        self.steps = steps
        self.of_tokens = steps.odds is not None
        centre, spread = steps.predicted[:, :, None].unbind(1)
        self.errors = pool.x - centre
        standard = (self.errors / spread).nan_to_num(0.0).flatten(0, 1)
        self.scores = normal_scores(standard.round(decimals=6)).view(pool.x.shape)
        self.sizes = self.scores if self.of_tokens else self.scores.abs()
        longest = min(_LONGEST_LAG, max(1, int(steps.step.max() - steps.step.min())))
        self.lags = torch.arange(1, longest + 1, device=pool.x.device)
        self._keys = steps.sequence * (int(steps.step.max()) + 1 + longest) + steps.step

    def statistics(self, picks: Picks) -> list[Statistic]:
        def largest(
            feature: Feature, explain: Callable[[int, int], Account], cost: Tensor | float = 0.0
        ) -> Statistic:
            width = feature(0, slice(0, 1)).shape[-1]
            best = [
                (picks.z_scores(partial(feature, column), width).square() - cost).max(1)
                for column in range(self.pool.dim)
            ]
            values, columns = torch.stack([each.values for each in best]).max(0)
            column = int(columns[0])
            return Statistic(values, 0.5, partial(explain, column, int(best[column].indices[0])))

        by_lag = (self._same_token, self._explain_copies)
        if not self.of_tokens:
            by_lag = (self._lagged, self._explain_lag)
        found = [
            largest(*by_lag, cost=self.lags.log()),  # a short lag is the likelier fault
            largest(self._after_recent, self._explain_spread),
            largest(self._by_position, self._explain_position),
        ]
        if self.of_tokens:
            found.append(largest(self._repeats, lambda *_: self.explain_repetition()))
        return found

    def overview(self) -> list[View]:
        by_lag = self._copies_view() if self.of_tokens else self._lags_view(0)
        return [self._position_view(0, about_size=False), by_lag]

    def summary(self) -> Tensor:
        """(n, c): the position; for numbers, also the first column's last errors and their size."""
        parts = [self.steps.position[:, None]]
        if not self.of_tokens:
            scores, slices = self._centred[:, 0], self.pool.row_slices(len(self.lags))
            last = [self._earlier(scores, rows, 0.0)[:, :3].clone() for rows in slices]
            parts += [torch.cat(last), self._recent[:, 0, 1:2]]
        return torch.cat([part.double() for part in parts], 1)

    def _earlier(self, values: Tensor, rows: slice, absent: float) -> Tensor:
        """(rows, lags), from a value for each step. `absent` stands for one that does not count."""
        wanted = self._keys[rows, None] - self.lags
        places = torch.searchsorted(self._keys, wanted)
        return values[places].where(self._keys[places] == wanted, absent)

    # Lags

    @cached_property
    def _centred(self) -> Tensor:
        """The data's scores, less their mean: a bias in all steps alike is no lag."""
        return self.scores[:, 0] - self.scores[:, 0].mean(0)

    def _lagged(self, column: int, rows: slice) -> Tensor:
        earlier = self._earlier(self._centred[:, column], rows, 0.0)
        return self.scores[rows, :, column, None] * earlier[:, None]

    def _correlations(self, column: int) -> tuple[Tensor, Tensor]:
        """At each lag, and its standard error under the model."""
        now = self._centred[:, column].double()
        sums = now.new_zeros(4, len(self.lags))
        for rows in self.pool.row_slices(len(self.lags)):
            before = self._earlier(now, rows, torch.nan)
            after = now[rows, None].where(before.isfinite(), torch.nan)
            sums += torch.stack([before * after, before**2, after**2, before.isfinite()]).nansum(1)
        return (sums[0] / (sums[1] * sums[2]).sqrt()).nan_to_num(0.0), sums[3].clamp_min(1).rsqrt()

    def _lags_view(self, column: int) -> View:
        correlations, error = self._correlations(column)
        label = f"correlation of the errors{self._of(column)}"
        return curve_view("lag", label, self.lags, correlations, 0 * error, error)

    def _explain_lag(self, column: int, index: int) -> Account:
        observed = float(self._correlations(column)[0][index])
        text = (
            f"The model misses a lag of {index + 1}: the error{self._of(column)} has a correlation "
            f"of {number(observed)} with the error {_steps(index + 1)} before, where it expects 0."
        )
        feature = self._whole(self._lagged, column, index)
        return self._account(text, self._lags_view(column), column, (observed, 0.0), "lag", feature)

    # Repeated tokens

    def _same_token(self, column: int, rows: slice) -> Tensor:
        assert self.steps.odds is not None
        tokens = self.steps.odds.labels
        return (tokens[rows, :, None] == self._earlier(tokens[:, 0], rows, -1)[:, None]).float()

    def _repeats(self, column: int, rows: slice) -> Tensor:
        assert self.steps.repeats is not None
        return self.steps.repeats[rows, :, None].float()

    def _copies_view(self) -> View:
        parts = [self._same_token(0, rows).sum(0) for rows in self.pool.row_slices(len(self.lags))]
        counts = torch.stack(parts).sum(0)
        curves = counts[0], counts[1:].mean(0), counts[1:].mean(0).sqrt()
        label = "% of tokens that equal the one so far back"
        return curve_view("lag", label, self.lags, *(100 * each / self.pool.n for each in curves))

    def explain_repetition(self) -> Account:
        repeats = self._repeats(0, slice(None))[..., 0]
        change = fit_change(repeats)
        data, model = two_shares(change.observed, change.expected)
        fault = "too often" if change.beta > 0 else "too seldom, as under a repetition penalty"
        text = (
            f"Tokens repeat {fault}: {data} of them came earlier in their sequence, where the "
            f"model expects {model}."
        )
        return account_of(self.pool, repeats, change, text, self._copies_view(), "repetition")

    def _explain_copies(self, column: int, index: int) -> Account:
        copies = self._whole(self._same_token, column, index)
        change = fit_change(copies)
        data, model = two_shares(change.observed, change.expected)
        text = (
            f"The model misses a lag of {index + 1}: {data} of tokens repeat the one "
            f"{_steps(index + 1)} before, where it expects {model}."
        )
        at_lag = account_of(self.pool, copies, change, text, self._copies_view(), "lag")
        return max(at_lag, self.explain_repetition(), key=lambda account: account.strength)

    # The spread after earlier errors

    @cached_property
    def _recent(self) -> Tensor:
        """(n, d, windows): the sum of the last few sizes, each less the mean size."""
        sizes = self.sizes[:, 0] - self.sizes[:, 0].mean(0)
        ends = [min(window, len(self.lags)) - 1 for window in _WINDOWS]
        slices = self.pool.row_slices(len(self.lags))
        sums = [
            torch.cat([self._earlier(column, rows, 0.0).cumsum(1)[:, ends] for rows in slices])
            for column in sizes.T
        ]
        return torch.stack(sums, 1)

    def _after_recent(self, column: int, rows: slice) -> Tensor:
        return self.sizes[rows, :, column, None] * self._recent[rows, None, column]

    def _explain_spread(self, column: int, index: int) -> Account:
        recent = self._recent[:, column, index]
        ordered = recent.sort().values
        quarter = len(recent) // 4
        high, low = (
            self._means(column, inside, about_size=True)
            for inside in (recent >= ordered[-1 - quarter], recent <= ordered[quarter])
        )
        window = _steps(min(_WINDOWS[index], len(self.lags)))
        start, kinds = "The spread follows earlier errors", ("large errors", "small ones")
        if self.of_tokens:
            start, kinds = "Surprise follows earlier surprise", ("improbable tokens", "likely ones")
        text = (
            f"{start}. After {kinds[0]} in the last {window}, the {self._measure(column, True)} is "
            f"{_beside(*high)}. After {kinds[1]} it is {_beside(*low)}."
        )
        label = f"{kinds[0]} in the last {window} (percentile)"
        place = torch.searchsorted(ordered, recent.contiguous()) * 100 / len(recent)
        view = self._curve(label, place, column, about_size=True)
        feature = self._whole(self._after_recent, column, index)
        return self._account(text, view, column, high, "volatility", feature)

    # Positions

    @cached_property
    def _is_early(self) -> Tensor:
        """(n, splits)."""
        positions = self.steps.position
        lasts = positions.sort().values[[int(share * len(positions)) for share in _EARLY]]
        return positions[:, None] <= lasts

    @cached_property
    def _earliness(self) -> Tensor:
        return self._is_early.float() - self._is_early.float().mean(0)

    def _by_position(self, column: int, rows: slice) -> Tensor:
        responses = [self.scores] if self.of_tokens else [self.scores, self.sizes]
        early = self._earliness[rows, None]
        return torch.cat([each[rows, :, column, None] * early for each in responses], -1)

    def _position_view(self, column: int, about_size: bool) -> View:
        return self._curve("position", self.steps.position, column, about_size)

    def _explain_position(self, column: int, index: int) -> Account:
        about_size = index >= len(_EARLY)
        early = self._is_early[:, index % len(_EARLY)]
        last = int(self.steps.position[early].max())
        sides = [
            (f"Up to position {last}", self._means(column, early, about_size)),
            (f"From position {last + 1} on", self._means(column, ~early, about_size)),
        ]
        (where, worse), (_, better) = sorted(sides, key=lambda side: -abs(side[1][0] - side[1][1]))
        text = (
            f"{where}, the {self._measure(column, about_size)} is {_beside(*worse)}. At the other "
            f"positions it is {_beside(*better)}."
        )
        inside = early if where == sides[0][0] else ~early
        feature = (self.sizes if about_size else self.scores)[..., column] * inside[:, None]
        view = self._position_view(column, about_size)
        return self._account(text, view, column, worse, "position", feature)

    # What the findings share

    def _account(
        self, text: str, view: View, column: int, figures: Means, fault: str, feature: Tensor
    ) -> Account:
        names = () if self.of_tokens else (self.pool.names[column],)
        tilt = tilt_of(self.pool, feature)
        return Account(text, view, names, (), *figures, fault, strength_of(self.pool, tilt), tilt)

    def _whole(self, feature: Feature, column: int, index: int) -> Tensor:
        slices = self.pool.row_slices(len(self.lags))
        return torch.cat([feature(column, rows)[..., index].clone() for rows in slices])

    def _values(self, column: int, about_size: bool) -> Tensor:
        """(n, slots), in the data's units."""
        if self.of_tokens:
            return self.pool.x[..., column]
        return self.errors[..., column].abs() if about_size else self.errors[..., column]

    def _measure(self, column: int, about_size: bool) -> str:
        if self.of_tokens:
            return "mean log loss in nats"
        return f"mean {'absolute ' if about_size else ''}error{self._of(column)}"

    def _means(self, column: int, inside: Tensor, about_size: bool) -> Means:
        values = self._values(column, about_size)[inside]
        return float(values[:, 0].mean()), float(values[:, 1:].mean())

    def _curve(self, label: str, along: Tensor, column: int, about_size: bool) -> View:
        """The means in bins of about equal size."""
        values = self._values(column, about_size)
        along = along.double()
        edges = along.sort().values[len(along) // _POINTS :: -(-len(along) // _POINTS)]
        place = torch.bucketize(along, edges.contiguous()).unique(return_inverse=True)[1]
        parts = along, values[:, 0], values[:, 1:].mean(1), values[:, 1:].var(1)
        counts = place.bincount()
        x, data, model, variance = (place.bincount(part) / counts for part in parts)
        measure = self._measure(column, about_size)
        return curve_view(label, measure, x, data, model, (variance / counts).sqrt())

    def _of(self, column: int) -> str:
        return f" in {self.pool.names[column]}" if self.pool.dim > 1 else ""


def _steps(count: int) -> str:
    return f"{count} step{'s' if count > 1 else ''}"


def _beside(data: float, model: float) -> str:
    scale = abs(data - model)
    return f"{number(data, scale)}, where the model expects {number(model, scale)}"
