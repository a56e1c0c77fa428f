"""One number for each point, and its shapes: location, scale, skew, tails and ranges."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from ..._data.places import best_runs, bins_of, cuts, quantiles, sums_by_bin
from ..._data.ranks import nan_moments, normal_scores
from ..._data.sample import Column
from ..pool.points import Domain, sides
from .fault import Fault
from .selector import Scope, Search, Shape, is_strong, squared_z
from .sizes import RATIO, Figure, deviation, deviation_of, kurtosis, share_of, skewness, terms_of
from .views import (
    MOST_BARS,
    Interval,
    View,
    curve_view,
    make_view,
    quantile_view,
    rootogram_view,
    shown_rows,
)

_CLIPPED = 5  # standard deviations; a few rows must not decide that a shape is wrong
_MOST_SHOWN = 2**15  # rows
_TAILS = (0.002, 0.01, 0.025)
_LEVELS = (*_TAILS, *(step / 20 for step in range(1, 20)), *(1 - tail for tail in _TAILS))
_RANGES = ((0.6, 20), (0.4, 300))  # at an end and in the middle: their prior, and their number
_MANY_VALUES = 25  # with fewer distinct ones, quantiles are too coarse to move
# Which of a shift, a stretch, a square and a cube move the quantiles for each kind.
_MOVES = {"location": [0], "scale": [0, 1], "skew": [0, 1, 2], "tails": [0, 1, 3]}
_FEW = 0.05  # of the rows; so few in a tail, and far too many, are named
_MOST_NAMED = 1000


@dataclass(frozen=True, eq=False)
class Variable:
    """One number for each point of a pool: a column, or something made from the columns."""

    scope: Scope
    column: Column
    columns: tuple[str, ...]  # those that it is made from
    x: Tensor  # (n, slots), in the data's units
    u: Tensor  # its normal scores
    conditional: bool = False
    is_discrete: bool = False
    predicted: Tensor | None = None  # (n, 2): each law's centre and spread
    exact: bool = False  # whether those are its own mean and standard deviation
    domain: Domain = "real"
    is_log: bool = False  # x holds the logs of the column's values

    @classmethod
    def of_column(cls, scope: Scope, index: int) -> "Variable":
        pool = scope.pool
        column, x, u = pool.columns[index], pool.x[..., index], pool.u[..., index]
        plain = cls(scope, column, (column.name,), x, u, pool.conditional, pool.is_discrete(index))
        plain = replace(plain, domain=pool.domain_of(index))
        known = pool.predicted if pool.moments is None else pool.moments
        if known is None:
            return plain
        return replace(plain, predicted=known[..., index].double(), exact=pool.moments is not None)

    @classmethod
    def derived(cls, scope: Scope, name: str, columns: tuple[str, ...], x: Tensor) -> "Variable":
        return cls(scope, Column(name), columns, x.double(), normal_scores(x[..., None])[..., 0])

    def on_its_scale(self) -> "Variable":
        """The logs of positive data, and anything else as it is. Zeros are a value of their own."""
        if self.domain != "positive" or (self.is_discrete and (self.x <= 0).any()):
            return self
        predicted = None
        if self.predicted is not None and self.conditional:  # those of a log-normal like each law
            means, deviations = self.predicted.unbind(1)
            variances = (deviations / means).square().log1p()
            predicted = torch.stack([means.log() - variances / 2, variances.sqrt()], 1)
        logs = replace(
            self, x=log_of_positive(self.x), predicted=predicted, exact=False, is_log=True
        )
        return replace(logs, u=normal_scores(logs.errors[..., None])[..., 0])

    @property
    def name(self) -> str:
        return f"the log of {self.column.name}" if self.is_log else self.column.name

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
            return f"the standardised error in {self.name}"
        return f"the error in {self.name}" if self.conditional else self.name

    def mean(self) -> Figure:
        """Of the values; on the model's side, of each law's exact mean if that is known.

        Of logs it is the geometric mean.
        """

        def terms() -> Tensor:
            found = terms_of(self.x)
            if self.exact and self.predicted is not None:
                found[:, 1, 1] = self.predicted[:, 0] * found[:, 1, 0]
            # Rows that have a value on one side alone would make their laws differ.
            return found * found[..., :1].amin(1, True).sign() if self.conditional else found

        return Figure(terms, torch.exp, RATIO) if self.is_log else Figure(terms)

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
                variances = (draws - centres[:, None]).square().nanmean(1)
                # That in the mean of random companions is no fault.
                noise = 0 * variances if self.scope.pool.is_stratified else variances / (counts - 1)
                variances = variances + noise
            errors = self.x[:, 0] - centres
            squares = torch.stack([errors.square() - noise, variances], 1)
            gaps = torch.stack([errors, 0 * errors], 1)
            return terms_of(gaps, squares + 0 * squares.sum(1, True))

        return Figure(terms, deviation, RATIO)

    def powers(self, limit: float) -> Tensor:
        """The terms of the first four moments of the errors, standardised on each side alone."""
        parts = []
        for side in (self.errors[:, :1], self.errors[:, 1:]):
            mean, variance = nan_moments(side, (0, 1))
            parts.append(((side - mean) / variance.sqrt()).clamp(-limit, limit))
        t = torch.cat(parts, 1)
        return terms_of(t, t**2, t**3, t**4)

    def scatter(self, other: "Variable") -> View:
        """Its errors against another's."""
        points = torch.stack([self.errors, other.errors], -1)[shown_rows(self.scope.pool)]
        return make_view((self.errors_name, other.errors_name), points[:, 0], points[:, 1:])

    def view(self, *region: Interval, raw: bool = False, marked: Tensor | None = None) -> View:
        """A rootogram of few counts, a Q–Q plot of many or of positive data, or else a histogram.

        `marked` are some rows.
        """
        if self.is_log:
            centres = self.predicted[:, :1] if self.predicted is not None else self.x - self.errors
            label = self.column.name + " over its typical prediction" * self.conditional
            ratios = (self.x - centres).exp()[shown_rows(self.scope.pool, _MOST_SHOWN)]
            return quantile_view(label, ratios[:, 0], ratios[:, 1:])
        raw = raw or (self.is_discrete and not region)
        x, label = (self.x, self.column.name) if raw else (self.errors, self.errors_name)
        values, draws = (side[~side.isnan()] for side in (x[:, 0], x[:, 1:]))
        if marked is not None:
            return make_view((label,), values, draws, region, x[marked, 0])
        weights = self.scope.pool.weights
        if weights is not None:  # they may be negative, so no histogram
            at = cuts([x[:, 0], x[:, 1:]], [step / 16 for step in range(1, 16)])
            below = torch.stack([weights @ sides((x <= edge).double()) for edge in at[1:]])
            data, model = (100 * below[:-1] / below[-1]).T
            labels = label, "weighted % at or below it"
            return curve_view(labels, at[1:-1], (data, model, ()), *region)
        are_whole = all(len(side) and not side.frac().any() for side in (values, draws))
        is_bump = any(math.isfinite(high - low) for low, high in region)  # which needs bars
        is_short = are_whole and bool(quantiles(x, [0.998]) <= MOST_BARS)
        if x is self.x and self.domain in ("positive", "counts") and not (is_bump or is_short):
            return quantile_view(label, values, draws, *region)
        if self.is_discrete and are_whole and self.column.kind != "date":
            return rootogram_view(label, values, draws, *region)
        return make_view((label,), values, draws, region)


def log_of_positive(x: Tensor) -> Tensor:
    return x.where(x > 0, math.nan).log()


def smooth_shapes(variable: Variable) -> list[Shape]:
    """Location, scale, skew and tails.

    Each has a plain form, which has the most power, and may have others that fit better.
    """
    scope = variable.scope
    u, errors = variable.u[scope.rows], variable.errors[scope.rows]
    bounded = u.clamp(-3, 3)
    forms = {
        "location": [u],
        "scale": [bounded**2],
        "skew": [bounded * (1 - (-(bounded**2) / 4).exp())],
        "tails": [(1.5 * bounded).cos()],
    }
    if scope.pool.weights is None and is_strong(*(each[0] for each in forms.values())):
        if variable.has_spreads:  # the same shift in every row, and the same factor on every rate
            spreads = variable.predicted[scope.rows, 1:]  # type: ignore[index]
            relative = (spreads / spreads.nanmean()).clamp_min(0.1)
            forms["location"] += [u * relative, u / relative] if relative.std() > 0.05 else []
        if variable.is_discrete:
            forms["scale"].append(u.abs())
        if not variable.is_discrete or len(variable.x[:2000].unique()) > _MANY_VALUES:
            for kind, moved in _log_density_ratios(errors).items():
                forms[kind].append(moved)
            # Wrong weights of two modes move the mean, and are no shift.
            shift = forms["location"][-1]
            if not variable.conditional and is_strong(u) and squared_z(shift) < squared_z(u) / 2:
                forms["location"] = [shift]
    clipped = cache(partial(variable.powers, _CLIPPED))
    figures = {
        "location": variable.mean(),
        "scale": variable.deviation(),
        "skew": Figure(clipped, skewness),
        "tails": Figure(clipped, kurtosis, RATIO),
    }
    shapes: list[Shape] = []
    for kind, figure in figures.items():
        details = {"column": variable.column, "is_log": variable.is_log, "clipped": ""}
        subject, form = variable.errors_name, ""
        if kind == "location":
            subject, form = variable.column.name, "factor" if variable.is_log else ""
        elif kind == "scale" and variable.conditional:
            subject = f"the error in {variable.name}"
        fault = Fault(kind, variable.columns, subject, form, details)
        first, *more = forms[kind]
        shape = Shape(fault, first, figure, variable.view, forms=tuple(more))
        if kind in ("skew", "tails"):
            shape = replace(shape, finish=partial(_unclipped, variable, figure))
        plainer = tuple(shapes[:2])  # the location and the scale
        shapes.append(replace(shape, adjust_for=plainer, has_places=kind in ("location", "scale")))
    return shapes


def _unclipped(variable: Variable, clipped: Figure, fault: Fault) -> Fault:
    """With the plain skewness or kurtosis, unless a few wild values leave that too unsure."""
    size = variable.scope.size(replace(clipped, terms=partial(variable.powers, math.inf)))
    low, high = size.interval(variable.scope.alpha)
    if min(low * fault.interval[1], high * fault.interval[0]) > 0:  # it is clear, and the same way
        return replace(fault, observed=size.observed, expected=size.expected, interval=(low, high))
    words = f"with values clipped at {_CLIPPED} standard deviations, "
    return replace(fault, details={**fault.details, "clipped": words})


def range_shapes(variable: Variable, *more_edges: float, raw: bool = False) -> Search:
    """The ranges whose shares are furthest off, given each point's chance so far."""
    scope, x = variable.scope, variable.x if raw else variable.errors
    edges = sorted({*cuts([x[:, 0], x[:, 1:]], _LEVELS), *more_edges})
    bins = bins_of(x[scope.rows], edges)
    subject = variable.column.name if raw else variable.errors_name
    column = variable.column if x is variable.x else None

    def shape(run: range, share: float, searched: int) -> Shape:
        ends = edges[run.start], edges[run.stop]
        figure = share_of(lambda: (x > ends[0]) & (x <= ends[1]), ~x.isnan())
        details = {"ends": ends, "column": column}
        fault = Fault("range", variable.columns, subject, details=details)
        inside = (bins >= run.start) & (bins < run.stop)
        view = partial(variable.view, ends, raw=raw)
        found = Shape(fault, inside.float(), figure, view, share, searched)
        if math.isfinite(ends[1] - ends[0]):
            return found
        distances = x[:, 0] if ends[1] == math.inf else -x[:, 0]
        return replace(found, finish=partial(with_far_rows, distances, scope))

    def is_one_value(inside: Tensor) -> bool:
        """That is for the factors to tell."""
        data, points = x[scope.rows][:, 0][inside[:, 0]], x[scope.rows][inside]
        return len((data if len(data) > 2 else points)[:256].unique()) == 1

    def shapes(chances: Tensor) -> list[Shape]:
        counts = counts_by_bin(bins, chances, len(edges) - 1)

        def merit(totals: Tensor) -> Tensor:
            is_smaller = totals.sum(-1) <= counts.sum() / 2 + 1  # of a tail and the rest
            return deviance(totals, counts.sum(0)) * is_smaller

        runs = zip(best_runs(counts, merit), _RANGES, strict=True)
        found = [shape(run, *prior) for (_, run), prior in runs if run]
        return [each for each in found if not is_one_value(each.values > 0)]

    return shapes


def counts_by_bin(bins: Tensor, chances: Tensor, n_bins: int) -> Tensor:
    """(n_bins, 2): how many data are in each bin, and how many the (slots, rows) chances expect."""
    observed = sums_by_bin(chances.sum(0), bins[:, 0], n_bins)
    expected = sums_by_bin(chances.flatten(), bins.T.flatten(), n_bins)
    return torch.stack([observed, expected], 1).double()


def deviance(counts: Tensor, totals: Tensor) -> Tensor:
    """The binomial deviance, for (..., 2) observed and expected counts out of their totals.

    It is 2 Σ (O log(O/E) − O + E), over what is inside and what is outside.
    """
    parts = [
        torch.xlogy(part[..., 0], part[..., 0] / part[..., 1]) - part[..., 0] + part[..., 1]
        for part in (counts.clamp_min(1e-9), (totals - counts).clamp_min(1e-9))
    ]
    return 2 * (parts[0] + parts[1])


def _log_density_ratios(x: Tensor) -> dict[str, Tensor]:
    """For each kind, how much denser each point would be if the model were moved to fit the data.

    A tilt by u is a shift only for a normal. So the model's quantiles are moved towards the data's
    by a shift, a stretch, or those and a bend, and the shares of some bins are counted again.
    """
    levels = [(step + 0.5) / 2000 for step in range(2000)]
    data, model = quantiles(x[:, 0], levels), quantiles(x[:, 1:], levels)
    z = torch.special.ndtri(x.new_tensor(levels)).clamp(-2.5, 2.5)
    centred = (model - model[1000]) / (model[1900] - model[100])
    basis = torch.stack([torch.ones_like(z), centred, z**2, z**3], 1)
    if not (basis.isfinite().all() and data.isfinite().all()):
        return {}
    edges = [-math.inf, *torch.cat([q[[0, *range(100, 2000, 150), -1]] for q in (data, model)])]
    edges = sorted({*map(float, edges), math.inf})
    before = bins_of(model, edges).bincount(minlength=len(edges))
    bins, inner = bins_of(x, edges), slice(60, -60)
    moved = {}
    for kind, used in _MOVES.items():
        change = torch.linalg.pinv(basis[inner, used]) @ (data - model)[inner]
        after = bins_of(model + basis[:, used] @ change, edges).bincount(minlength=len(edges))
        moved[kind] = ((after + 2) / (before + 2)).log()[bins]
        before = after if kind in ("location", "scale") else before  # the rest adjust for those
    return moved


def with_far_rows(distances: Tensor, scope: Scope, fault: Fault) -> Fault:
    """For the share of a tail: if it holds few rows, and far too many, the furthest first."""
    if not 3 * fault.expected < fault.observed < _FEW:
        return fault
    count = min(round(fault.observed * fault.count), _MOST_NAMED)
    worst = distances.nan_to_num(-math.inf).topk(count).indices
    return replace(fault, rows=tuple(dict.fromkeys(scope.pool.positions[worst].tolist())))
