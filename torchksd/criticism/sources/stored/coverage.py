"""Findings on quantiles: which of them covers too much or too little, and where."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._data import Column, Sample, flatten_rows
from ...findings.account import Account
from ...findings.views import View, curve_view
from ...findings.words import exact, two_shares
from .bins import Bins
from .steps import has_steps, name_steps

_PARTS = 8  # into which a context is cut
_MOST_RUNS = 64  # longer forecasts are searched in runs of several steps
_PLAINER = 1.1  # a fault at all steps is worth a slightly smaller z-score


class Part(NamedTuple):
    """Some of the values."""

    where: str  # starts a sentence
    counts: Tensor  # of each state
    columns: tuple[int, ...] = ()  # all of them, if none is named


@dataclass(frozen=True)
class Coverage:
    """Each tensor has one entry for each cell that counts."""

    sample: Sample
    bins: Bins
    places: Tensor  # (cells, 2): the row and the column
    predicted: Tensor  # (cells, 2): the quantiles' mean, and their range
    unused: frozenset[str] = frozenset()  # the names of some covariates

    def contexts(self, cells: Tensor | slice) -> Iterator[tuple[Column, Tensor]]:
        """All that coverage must not depend on."""
        if self.sample.x[0].numel() > 1:
            yield Column("column", "count"), self.places[cells, 1].double()
        yield from self.covariates(cells)

    def covariates(self, cells: Tensor | slice) -> Iterator[tuple[Column, Tensor]]:
        """The prediction's own centre and width, and the user's context."""
        own = [Column("the predicted value"), Column("the predicted width")]
        for column, values in zip(own[: len(self.bins.levels)], self.predicted.T, strict=False):
            if column.name not in self.unused:
                yield column, values[cells]
        context = () if self.sample.context is None else flatten_rows(self.sample.context).T
        for column, values in zip(self.sample.context_columns(), context, strict=True):
            if column.name not in self.unused:
                yield column, values[self.places[cells, 0]].double()

    def explain_overall(self) -> Account:
        whole = self._whole()
        parts = [whole, *self._runs_of_columns()]
        merits = self._z_scores(parts)
        merits[0] *= _PLAINER
        return self._account(parts, merits)

    def explain_by_context(self) -> Account:
        """The part that is far both from what was claimed and from the other values."""
        parts = list(self._runs_of_columns())
        for column, values in self.covariates(slice(None)):
            parts += self._ranges(column, values)
        total = self._whole().counts
        parts = [part for part in parts if 0 < part.counts.sum() < total.sum()]
        if not parts:
            return self.explain_overall()
        counts = torch.stack([part.counts for part in parts])
        middle = sum(self.bins.claims()) / 2
        sizes = counts.sum(1, keepdim=True)
        gaps = counts @ middle / sizes - (total - counts) @ middle / (total.sum() - sizes)
        variance = self.bins.claimed * (1 - self.bins.claimed)
        contrasts = gaps.abs() / (variance * (1 / sizes + 1 / (total.sum() - sizes))).sqrt()
        z = self._z_scores(parts)
        return self._account(parts, z.minimum(contrasts) + 0.01 * z)

    def view(self, part: Part | None = None) -> View:
        """The share of values below each quantile, against its level."""
        counts = (part or self._whole()).counts
        below = self.bins.spans[:, 0] == 0
        claimed = self.bins.claimed[below]
        found = self._nearest(counts[None])[0, below]
        error = (claimed * (1 - claimed) / counts.sum()).sqrt()
        labels = "the quantile's level, in %", "% of values below it"
        return curve_view(*labels, 100 * claimed, 100 * found, 100 * claimed, 100 * error)

    def _account(self, parts: list[Part], merits: Tensor) -> Account:
        index, span = divmod(int(merits.argmax()), merits.shape[1])
        part = parts[index]
        observed = float(self._nearest(part.counts[None])[0, span])
        expected = round(float(self.bins.claimed[span]), 12)
        found, due = two_shares(observed, expected)
        first, last = self.bins.spans[span].tolist()
        ends = [f"{100 * float(self.bins.edges[edge]):.6g}%" for edge in (first, last + 1)]
        if first:
            subject = f"the interval from the {ends[0]} to the {ends[1]} quantile"
            verdict = "too wide" if observed > expected else self._why_missed(part, first, last)
        else:
            subject = f"the {ends[1]} quantile"
            verdict = "too high" if observed > expected else "too low"
        text = (
            f"{part.where}{subject} is {verdict}: its coverage is {found} of the values, where it "
            f"should be {due}."
        )
        columns = self.sample.x_columns()
        return Account(
            text[0].upper() + text[1:],
            self.view(part),
            tuple(columns[i].name for i in part.columns or range(len(columns))),
            observed=observed,
            expected=expected,
            fault=f"coverage {part.where}",
            strength=float(self._z_scores([part])[0, span]) ** 2,
        )

    def _why_missed(self, part: Part, first: int, last: int) -> str:
        shares = part.counts / part.counts.sum()
        below = shares[self.bins.highest < first].sum() - self.bins.edges[first]
        above = shares[self.bins.lowest > last].sum() - (1 - self.bins.edges[last + 1])
        if min(below, above) > 0:
            return "too narrow"
        return "too high" if below > above else "too low"

    def _nearest(self, counts: Tensor) -> Tensor:
        """(parts, spans): the coverage, with ties on the side that brings it nearest the claim."""
        least, most = (counts @ end / counts.sum(1, keepdim=True) for end in self.bins.claims())
        return self.bins.claimed.clamp(least, most)

    def _z_scores(self, parts: list[Part]) -> Tensor:
        """(parts, spans), from the binomial deviance, which a few rare values do not inflate."""
        counts = torch.stack([part.counts for part in parts])
        found, claimed = self._nearest(counts).clamp(0, 1), self.bins.claimed
        divergence = torch.xlogy(found, found / claimed)
        divergence += torch.xlogy(1 - found, (1 - found) / (1 - claimed))
        return (2 * counts.sum(1, keepdim=True) * divergence).nan_to_num(0.0).clamp_min(0).sqrt()

    def _whole(self) -> Part:
        counts = self._counts(torch.zeros_like(self.bins.states), 1)[0]
        return Part("Over all steps, " if has_steps(self.sample) else "", counts)

    def _counts(self, codes: Tensor, size: int) -> Tensor:
        """(size, states): how many values with each code are in each state."""
        states = len(self.bins.lowest)
        counts = torch.bincount(codes * states + self.bins.states, minlength=size * states)
        return counts.view(size, states).double()

    def _runs_of_columns(self) -> Iterator[Part]:
        """Each run of a forecast's steps; or else each column."""
        columns = self.sample.x_columns()
        counts = self._counts(self.places[:, 1], len(columns))
        if not has_steps(self.sample):
            for index, column in enumerate(columns if len(columns) > 1 else ()):
                yield Part(f"For {column.name}, ", counts[index], (index,))
            return
        steps = self.sample.x.shape[1]
        width = len(columns) // steps
        cuts = [*range(0, steps, -(-steps // _MOST_RUNS)), steps]
        for start, stop in ((a, b) for a in cuts for b in cuts if 0 < b - a < steps):
            inside = range(start * width, stop * width)
            where = f"At {name_steps(range(start, stop))}, counting from 0, "
            yield Part(where, counts[inside.start : inside.stop].sum(0), tuple(inside))

    def _ranges(self, column: Column, values: Tensor) -> Iterator[Part]:
        """Each label or missing value of a context; or each range between its octiles."""
        missing = values.isnan()
        yield Part(f"Where {column.name} is missing, ", self._counts(missing.long(), 2)[1])
        distinct = values[~missing].unique()
        if column.kind == "label" or (column.kind != "real" and len(distinct) <= 4 * _PARTS):
            codes = torch.bucketize(values.nan_to_num(torch.inf, torch.inf), distinct)
            counts = self._counts(codes, len(distinct) + 1)
            for value, own in zip(distinct.tolist(), counts, strict=False):
                yield Part(f"Where {column.name} is {_value(column, value)}, ", own)
        if column.kind == "label" or len(distinct) < 2:
            return
        ordered = values[~missing].sort().values
        inner = ordered[[len(ordered) * step // _PARTS for step in range(1, _PARTS)]].tolist()
        scale = inner[-1] - inner[0] or 1.0
        digits = 1 - math.floor(math.log10(scale))
        cuts = sorted({round(edge, digits) for edge in inner})
        codes = torch.bucketize(values.contiguous(), values.new_tensor(cuts))
        counts = self._counts(codes.masked_fill(missing, len(cuts) + 1), len(cuts) + 2)
        lower = ["", *(f"above {_value(column, cut)}" for cut in cuts)]
        upper = [*(f"at most {_value(column, cut)}" for cut in cuts), ""]
        for start in range(len(lower)):
            for stop in range(start, len(upper)):
                phrase = " and ".join(filter(None, (lower[start], upper[stop])))
                if phrase:
                    own = counts[start : stop + 1].sum(0)
                    yield Part(f"Where {column.name} is {phrase}, ", own)


def _value(column: Column, value: float) -> str:
    if column.labels:
        return repr(column.labels[int(value)])
    if column.kind == "date":
        return str(np.datetime64(round(value * 86400), "s")).removesuffix("T00:00:00")
    return exact(float(f"{value:.12g}"))
