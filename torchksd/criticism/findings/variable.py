"""One number for each point: a column, or something made from several. And its figures."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._data import Column
from ..features.places import cuts, quantiles
from ..pool.scores import normal_scores
from ..pool.sides import sides
from .sizes import RATIO, Figure, deviation, deviation_of, terms_of
from .terms import Scope
from .views import Interval, View, curve_view, make_view, rootogram_view

_MOST_BARS = 60
_CLIPPED = 5  # standard deviations; a few rows must not decide a skewness or a kurtosis


@dataclass(frozen=True, eq=False)
class Variable:
    column: Column
    columns: tuple[str, ...]  # those that it is made from
    x: Tensor  # (n, slots), in the data's units
    u: Tensor  # its normal scores
    conditional: bool = False
    is_discrete: bool = False
    predicted: Tensor | None = None  # (n, 2): each law's centre and spread
    exact: bool = False  # whether those are its own mean and standard deviation
    weights: Tensor | None = None

    @classmethod
    def of_column(cls, scope: Scope, index: int) -> "Variable":
        pool = scope.pool
        known = pool.predicted if pool.moments is None else pool.moments
        predicted = None if known is None else known[..., index].double()
        return cls(
            pool.columns[index],
            (pool.names[index],),
            pool.x[..., index],
            pool.u[..., index],
            pool.conditional,
            pool.is_discrete(index),
            predicted,
            pool.moments is not None,
            pool.weights,
        )

    @classmethod
    def derived(
        cls, name: str, columns: tuple[str, ...], x: Tensor, weights: Tensor | None
    ) -> "Variable":
        u = normal_scores(x.reshape(-1, 1)).view(x.shape)
        return cls(Column(name), columns, x.double(), u, weights=weights)

    @property
    def has_spreads(self) -> bool:
        return self.conditional and self.predicted is not None

    @cached_property
    def errors(self) -> Tensor:
        """x; if rows have laws of their own, less their means, and over any known spreads."""
        if not self.conditional:
            return self.x
        if self.predicted is None:  # each point less the mean of the others
            count = (~self.x.isnan()).sum(1, keepdim=True)
            return (self.x - self.x.nanmean(1, keepdim=True)) * count / (count - 1)
        centres, spreads = self.predicted[:, :1], self.predicted[:, 1:]
        return (self.x - centres) / spreads.maximum(1e-3 * spreads.nanmean().clamp_min(1e-30))

    @property
    def errors_name(self) -> str:
        if self.has_spreads:
            return f"the standardised error in {self.column.name}"
        return f"the error in {self.column.name}" if self.conditional else self.column.name

    def mean(self) -> Figure:
        def terms() -> Tensor:
            found = terms_of(self.x)
            if self.exact and self.predicted is not None:
                found[:, 1, 1] = self.predicted[:, 0] * found[:, 1, 0]
            # Rows that have a value on one side alone would make their laws differ.
            return found * found[..., :1].amin(1, True).sign() if self.conditional else found

        return Figure(terms)

    def deviation(self) -> Figure:
        """Of the values round each law's own mean, less any shift that they share."""
        if not (self.conditional or self.exact):
            return deviation_of(lambda: self.x)

        def terms() -> Tensor:
            if self.exact and self.predicted is not None:
                centres, variances = self.predicted[:, 0], self.predicted[:, 1].square()
                noise = torch.zeros_like(variances)
            else:
                draws = self.x[:, 1:]
                counts, centres = (~draws.isnan()).sum(1), draws.nanmean(1)
                variances = (draws - centres[:, None]).square().nansum(1) / (counts - 1)
                noise = variances / counts  # in the companions' mean, which is no fault
            errors = self.x[:, 0] - centres
            squares = torch.stack([errors.square() - noise, variances], 1)
            gaps = torch.stack([errors, 0 * errors], 1)
            return terms_of(gaps, squares + 0 * squares.sum(1, True))

        return Figure(terms, deviation, RATIO)

    def skewness(self) -> Figure:
        def of_means(m1: Tensor, m2: Tensor, m3: Tensor, m4: Tensor) -> Tensor:
            return (m3 - 3 * m1 * m2 + 2 * m1**3) / deviation(m1, m2) ** 3

        return Figure(lambda: self._powers, of_means)

    def kurtosis(self) -> Figure:
        def of_means(m1: Tensor, m2: Tensor, m3: Tensor, m4: Tensor) -> Tensor:
            return (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / deviation(m1, m2) ** 4

        return Figure(lambda: self._powers, of_means, RATIO)

    @cached_property
    def _powers(self) -> Tensor:
        parts = []
        for side in (self.errors[:, :1], self.errors[:, 1:]):
            gaps = side - side.nanmean()
            parts.append((gaps / gaps.square().nanmean().sqrt()).clamp(-_CLIPPED, _CLIPPED))
        t = torch.cat(parts, 1)
        return terms_of(t, t**2, t**3, t**4)

    def view(self, *region: Interval, raw: bool = False, marked: Tensor | None = None) -> View:
        """A rootogram of counts, and a histogram of anything else. `marked` are some rows."""
        raw = raw or (self.is_discrete and not region)
        x, label = (self.x, self.column.name) if raw else (self.errors, self.errors_name)
        if self.weights is not None and marked is None:  # a histogram cannot hold negative ones
            at = cuts([x[:, 0], x[:, 1:]], [step / 16 for step in range(1, 16)])
            below = torch.stack([self.weights @ sides((x <= edge).double()) for edge in at[1:]])
            shares = (100 * below[:-1] / below[-1]).T
            return curve_view(
                label, "weighted % at or below it", at[1:-1], shares[0], shares[1], region=region
            )
        values, draws = (side[~side.isnan()] for side in (x[:, 0], x[:, 1:]))
        are_whole = all(len(side) and not side.frac().any() for side in (values, draws))
        if not (self.is_discrete and are_whole) or self.column.kind == "date" or marked is not None:
            return make_view(
                (label,), values, draws, region, None if marked is None else x[marked, 0]
            )
        ends = torch.cat([quantiles(side, [0.002, 0.998]) for side in (values, draws)])
        lowest, highest = float(ends.min()), float(ends.max())
        width = max(1, math.ceil((highest - lowest) / _MOST_BARS))
        count = int(highest - lowest) // width + 2
        edges = lowest - 0.5 + width * torch.arange(count, dtype=x.dtype, device=x.device)
        data, model = (
            torch.bucketize(side, edges).bincount(minlength=count + 1)[1:-1]
            for side in (values, draws)
        )
        middles = (edges[1:] + edges[:-1]) / 2
        return rootogram_view(label, middles, data, model * len(values) / len(draws), region)
