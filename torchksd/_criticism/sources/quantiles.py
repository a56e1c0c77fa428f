"""Quantiles as a source. They give no draws, so `column` and `context` look at coverage."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..._data.checks import Observed, Records, few_groups
from ..._data.places import sums_by_bin, without_echoes
from ..._data.ranks import sorted_columns
from ..._data.recording import ROUNDING_ERROR, Grid, evident_grid
from ..._data.sample import Column
from ..._data.tables import flatten_rows
from ..._predictors.stored import QuantilePredictor
from ..._report.numbers import Estimate, listing
from ..._runtime.errors import Skip
from ..checks.coverage import MANY_TIES, Bins, QuantileCells
from ..checks.tables import TableSearch
from ..findings.fault import Fault
from ..findings.search import Case, find_faults
from ..findings.selector import Scope, Shape, Topic, offering
from ..findings.sizes import SHARE, Figure
from ..findings.views import View, curve_view
from ..misfit import misfit_of_quantiles
from ..pool.null import Randomization
from ..pool.points import Pool, drift_notes, drifts_with_errors, share_off_grid
from .source import SEEN_ROWS, Offers, Source, grid_notes

PREDICTED = ("the predicted value", "the predicted width")
_MOST_CELLS = 2**18
_FEWEST_STEPS = 4  # that the values span, for a grid to be taken for rounding


def coverage_topics(
    bins: Bins, names: tuple[str, ...], cells_each: float, scope: Scope
) -> list[Topic]:
    """The pool's points are states of the bins. A tie counts on whichever side suits the model."""
    states = scope.pool.x[..., 0].long()
    surely, possibly = bins.claims()

    def shape(span: int) -> Shape:
        first, last = bins.spans[span].tolist()
        ends = [f"{100 * float(bins.edges[edge]):.6g}%" for edge in (first, last + 1)]
        start = f"interval from the {ends[0]} to the " if first else ""
        subject = f"{start}{ends[1]} quantile"
        fault = Fault("coverage", names, subject, details={"is_interval": first > 0}, unit="values")
        least, most = surely[states[:, 0], span], possibly[states[:, 0], span]
        claimed = torch.full_like(least, float(bins.claimed[span]))
        # All the ties lean one way, by just enough to bring the coverage nearest its claim.
        lean = ((claimed - least).sum() / (most - least).sum().clamp_min(1e-9)).clamp(0, 1)
        values = surely[states[scope.rows], span]
        values[:, 0] = least.lerp(most, lean)[scope.rows]
        ones = torch.ones_like(least)
        data = torch.stack([ones, least, most, claimed], 1)
        model = torch.stack([ones, claimed, claimed, claimed], 1)
        terms = partial(torch.stack, [data, model], 1)
        figure = Figure(terms, lambda low, high, due: due.clamp(low, high), SHARE)
        view = partial(coverage_view, bins, scope.pool)
        return Shape(fault, values, figure, view, has_places=True)

    # The outer quantiles and intervals, the median, and some between them.
    below = (bins.spans[:, 0] == 0).nonzero()[:, 0].tolist()
    between = (bins.spans[:, 0] > 0).nonzero()[:, 0].tolist()
    chosen = [below[len(below) // 2], below[0], below[-1]]
    if between:
        chosen += [between[0], between[len(between) // 2]]
    gaps = (surely + possibly)[states[:, 0]].mean(0) / 2 - bins.claimed
    chosen.append(int((gaps.square() / (bins.claimed * (1 - bins.claimed))).argmax()))
    shapes = [shape(span) for span in dict.fromkeys(chosen)]
    own = [each for each in scope.pool.covariates if each.column.name in PREDICTED]
    given = [each for each in scope.pool.covariates if each not in own]
    return [Topic(offering(shapes), 1.0, given + without_echoes(own, given), cells_each)]


def coverage_view(bins: Bins, cells: Pool) -> View:
    """The share of values below each quantile, against its level."""
    below = bins.spans[:, 0] == 0
    states, weights = cells.x[:, 0, 0].long(), cells.weighted(cells.x.new_ones(cells.n))
    shares = sums_by_bin(weights, states, len(bins.lowest)) / weights.sum()
    claimed = bins.claimed[below]
    found = claimed.clamp(*(shares @ end[:, below] for end in bins.claims()))
    error = (claimed * (1 - claimed) * weights.square().sum()).sqrt() / weights.sum()
    labels = "the quantile's level, in %", "% of values below it"
    return curve_view(labels, 100 * claimed, (100 * found, 100 * claimed, 100 * error))


class QuantileSource(Source):
    """Each cell is a row of an inner pool, whose companions are bins drawn by their known shares.

    The cells of one row form a group, since quantiles do not say how they depend on each other.
    """

    is_conditional = True

    predictor: QuantilePredictor

    def __init__(self, predictor: QuantilePredictor) -> None:
        super().__init__(predictor)
        if any(column.kind == "label" for column in self.sample.x_columns):
            raise TypeError("Labels have no quantiles. Pass their draws, as Ensemble(draws).")
        self.bins, self.places, self.predicted = self._read()
        self.errors = self._errors()
        drifting = self._drifting_contexts()
        self.notes += drift_notes(drifting)
        pool = self._pool_of_cells(unused=drifting)
        self.cells = QuantileCells(pool, self.bins, Randomization(pool, self.request.n_resamples))

    def observed(self, pool: Pool | None, rejected: bool) -> Observed:
        records = partial(Records.of, self.sample, self.summaries)
        found = super().observed(pool, rejected)
        series = flatten_rows(self.sample.x)
        return replace(found, records=records, series=series, residuals=self.errors)

    def pool(self) -> Pool:
        raise Skip("quantiles give no draws")

    def offers(self, pool: Pool | None) -> Offers:
        return {QuantileCells: self.cells}

    def remarks(self, failed: Sequence[str]) -> list[str]:
        sizes = self.errors.abs().mean(1) - 0.25
        are_near = sizes.mean() < -2.5 * sizes.std() / len(sizes) ** 0.5
        remarks = [SEEN_ROWS] * bool(failed and are_near)
        if failed and self.assumed_grid is not None:
            remarks.append("If the values were rounded up or down, pass resolution= and rounding=.")
        return remarks

    def overview(self) -> list[View]:
        return [coverage_view(self.bins, self.cells.pool)]

    def misfit(self, search: TableSearch | None, failed: Sequence[str]) -> Estimate:
        found = misfit_of_quantiles(self.cells, self.request.alpha)
        # Where most values tie, quantiles can show a misfit but not rule one out.
        return found if self.bins.tied_share <= 0.5 else found._replace(high=torch.nan)

    def faults(self, case: Case) -> list[Fault]:
        names = tuple(column.name for column in self.sample.x_columns)
        cells_each = len(self.places) / len(self.sample)
        topics = partial(coverage_topics, self.bins, names, cells_each)
        faults = find_faults(replace(case, pool=self.cells.pool), topics)
        return [_in_its_columns(fault, self.cells.pool, names) for fault in faults]

    def _read(self) -> tuple[Bins, Tensor, Tensor]:
        """The cells that count: their bins, row and column, and quantiles' mean and range."""
        data = flatten_rows(self.sample.x)
        n, d = data.shape
        counts = ~data.isnan()  # a missing target says nothing of coverage
        levels = data.new_tensor(self.request.model.levels)
        ends = data.new_empty(n, 2, d, dtype=torch.int64)
        self.summaries = summaries = data.new_empty(n, 2, d)
        crossed = 0
        lower, upper = self._stands_for(data)
        off_grid = data.new_zeros(d, dtype=torch.bool)
        for rows, given in self.predictor.as_given():
            quantiles = given.mT
            crossed += int(((quantiles.diff() < 0).any(-1) & counts[rows]).sum())
            quantiles = quantiles.sort().values
            summaries[rows] = _centre_and_width(quantiles)
            ends[rows, 0] = (quantiles < lower[rows, :, None]).sum(-1)
            ends[rows, 1] = (quantiles <= upper[rows, :, None]).sum(-1)
            if self._rounding is not None:
                off_grid |= share_off_grid(quantiles.mT.flatten(0, 1), self._rounding) > 0.02
        if self._rounding is not None and off_grid.any():
            self.assumed_grid = replace(self._rounding, step=self._rounding.step * off_grid)
            names = [column.name for column in self.sample.x_columns]
            outcome = "each value stands for all that rounds to it"
            self.notes += grid_notes(self.assumed_grid, names, outcome)
        if crossed:
            share = f"{crossed:,} of {int(counts.sum()):,} values"
            self.notes.append(f"The quantiles cross for {share}, and were sorted.")
        centres = summaries[:, :1].nan_to_num(torch.inf)  # a missing quantile is never "kept"
        counts &= self.predictor.usable(centres, "The quantiles", counts, "NaN")[:, None]
        bins = Bins(levels.sort().values, ends[:, 0][counts], ends[:, 1][counts])
        self.notes += _notes_on_ties(bins)
        predicted = summaries.mT[counts]
        is_open = predicted[:, 1].isinf()
        if is_open.any():
            self.notes.append(
                f"{int(is_open.sum()):,} of the {len(is_open):,} values have an infinite quantile, "
                "which counts as it stands: an open interval covers its value."
            )
            # It is meant to cover too often, so it takes a random closed one's centre and width.
            closed = predicted[~is_open]
            predicted[is_open, 1] = 0.0
            if len(closed):
                size, source = (int(is_open.sum()),), self.predictor.generator("open")
                stand_ins = torch.randint(len(closed), size, generator=source, device=closed.device)
                predicted[is_open] = closed[stand_ins]
        return bins, counts.nonzero(), predicted

    def _covariates(self, cells: Tensor) -> Iterator[tuple[Column, Tensor]]:
        """At these cells: the prediction's own centre and width, and the user's context."""
        for name, values in zip(PREDICTED[: len(self.bins.levels)], self.predicted.T, strict=False):
            yield Column(name), values[cells]
        context = () if self.sample.context is None else flatten_rows(self.sample.context).T
        for column, values in zip(self.sample.context_columns, context, strict=True):
            yield column, values[self.places[cells, 0]].double()

    @cached_property
    def _rounding(self) -> Grid | None:
        """A grid that the values lie on, though the user has not said so. Counts need none."""
        data = flatten_rows(self.sample.x)
        grid = evident_grid(data) if self.sample.grid is None else None
        if grid is None:
            return None
        offsets = (data - grid.origin).nan_to_num(0.0)
        span = offsets.amax(0) - offsets.amin(0)
        are_counts = (grid.step == 1) & (grid.origin.frac() == 0)
        return replace(grid, step=grid.step * ((span >= _FEWEST_STEPS * grid.step) & ~are_counts))

    def _stands_for(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of the range in which a quantile ties with each of the (n, d) values.

        A count stands for all that rounds to it, since a learned quantile is never exactly whole.
        """
        are_whole = [column.kind in ("count", "rounded") for column in self.sample.x_columns]
        steps = y.new_tensor(are_whole)
        steps = steps if self._rounding is None else steps.maximum(self._rounding.step)
        eps = max(map(_precision_of, (self.request.model.values.dtype, self.sample.given_dtype)))
        # Quantiles may have been floored just above 0, or have passed through a scaler.
        spread = (y - y.nanmean(0)).abs().nanmean(0)
        noise = (ROUNDING_ERROR * y.abs().maximum(spread)).minimum(1e-4 * spread)
        slack = (eps / 2 * y.abs()).maximum(0.499 * steps).maximum(noise * _is_repeated(y))
        lower, upper = y - slack, y + slack
        grid = self.sample.grid
        if grid is None:
            return lower, upper
        start, end = self.sample.intervals()
        return torch.where(grid.step > 0, start, lower), torch.where(grid.step > 0, end, upper)

    def _errors(self) -> Tensor:
        """(n, d): a random level in each value's bins, less ½. Right quantiles make it uniform."""
        levels = torch.empty_like(flatten_rows(self.sample.x))
        levels.uniform_(generator=self.predictor.generator("levels"))
        cells = tuple(self.places.T)
        levels[cells] = self.bins.levels_within(levels[cells])
        return levels - 0.5

    def _drifting_contexts(self) -> list[str]:
        """Judged by the first cell of each row, which for a forecast is the nearest step."""
        firsts = self.places[:, 0].diff(prepend=self.places.new_full((1,), -1)).nonzero()[:, 0]
        columns, values = zip(*self._covariates(firsts), strict=True)
        errors = self.errors[tuple(self.places[firsts].T)]
        drifts = drifts_with_errors(torch.stack(values, 1), errors[:, None])
        return [c.name for c, drift in zip(columns, drifts.tolist(), strict=True) if drift]

    def _pool_of_cells(self, unused: Sequence[str]) -> Pool:
        """Its context is all that coverage must not depend on, but for the `unused` covariates."""
        sample, device = self.sample, self.sample.x.device
        source = self.predictor.generator("cells")
        shuffled = torch.randperm(len(self.places), generator=source, device=device)
        chosen = shuffled[:_MOST_CELLS].sort().values
        rows, columns = self.places[chosen].T.contiguous()
        groups = rows if sample.groups is None else sample.groups[rows]
        self.workspace.advise(few_groups(groups))
        count = self.request.count_companions(len(chosen), 1)
        draws = self.bins.draw((len(chosen), count), self.predictor.generator("bins"))
        contexts = [(c, values) for c, values in self._covariates(chosen) if c.name not in unused]
        if sample.x[0].numel() > 1:
            contexts.insert(0, (Column("column", "count"), columns.double()))
        return self.pool_of(
            torch.cat([self.bins.states[chosen, None], draws], 1)[..., None].double(),
            columns=(Column("bin"),),
            event_shape=(1,),
            positions=sample.positions()[rows],
            conditional=False,
            context=torch.stack([values for _, values in contexts], 1) if contexts else None,
            context_columns=tuple(column for column, _ in contexts),
            mask=None,
            weights=None if sample.weights is None else sample.weights[rows],
            groups=groups,
        )


def _centre_and_width(quantiles: Tensor) -> Tensor:
    """(rows, 2, d), from sorted (rows, d, Q) quantiles. Only a NaN among them gives a NaN."""
    centres = quantiles.where(quantiles.isfinite(), torch.nan).nanmean(-1).nan_to_num(0.0)
    widths = (quantiles[..., -1] - quantiles[..., 0]).nan_to_num(0.0, torch.inf)
    return torch.stack([centres.masked_fill(quantiles.isnan().any(-1), torch.nan), widths], 1)


def _is_repeated(y: Tensor) -> Tensor:
    """Whether another of the (n, d) values in its column equals each."""
    ordered, columns = sorted_columns(y.nan_to_num(torch.inf))[0], y.T.contiguous()
    first, last = (torch.searchsorted(ordered, columns, right=side) for side in (False, True))
    return (last - first > 1).T


def _notes_on_ties(bins: Bins) -> list[str]:
    """If many values tie with a quantile, how large a fault that may hide."""
    if bins.tied_share <= MANY_TIES:
        return []
    below = bins.spans[bins.spans[:, 0] == 0]
    least, most = (end[bins.states].mean(0) for end in bins.claims(below))
    worst = int((most - least).argmax())
    level = 100 * float(bins.levels[below[worst, 1]])
    return [
        f"{bins.tied_share:.0%} of the values tie with a quantile, and a tie counts on whichever "
        f"side suits the model. So the share below the {level:g}% quantile is known only to lie "
        f"between {float(least[worst]):.0%} and {float(most[worst]):.0%}, and a fault within that "
        "range cannot be seen. Draws show more: pass Ensemble(draws), or each row's law."
    ]


def _in_its_columns(fault: Fault, cells: Pool, names: tuple[str, ...]) -> Fault:
    """A fault that has a place, naming only the columns whose cells lie in that place."""
    if fault.place is None or len(names) == 1 or cells.context is None:
        return fault
    columns = cells.context[fault.place.inside, 0].unique().tolist()
    named = [names[int(index)] for index in columns]
    if [limit.covariate.column.name for limit in fault.place.limits] == ["column"]:
        given = f"the column is {listing(named, 'or')}"
        fault = replace(fault, details={**fault.details, "given": given})
    return replace(fault, columns=tuple(named))


def _precision_of(dtype: Any) -> float:
    """The relative step of a NumPy or torch dtype. What is not a float is read as float64."""
    name = str(dtype).removeprefix("torch.")
    is_narrow = name in ("float16", "bfloat16", "float32")
    return torch.finfo(getattr(torch, name) if is_narrow else torch.float64).eps
