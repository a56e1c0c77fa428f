"""The checks on the data.

`check_data` runs those that hold whatever the model is, and every entry point calls it. The rest
are about values that no density can produce, and `_model.suitability` runs them before a fit.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._report.numbers import listing
from .._runtime.errors import Advice
from .._runtime.seeds import derive, generator
from .._runtime.tensors import median, spaced, thin
from .._runtime.workspace import AdviceLog
from .ranks import normal_scores
from .recording import apparent_steps, blurred_grid
from .sample import Sample
from .tables import column_label, flatten_rows

GRID = "grid"  # the code of all advice on rounding, of which one piece is enough
HALF_PRECISION = (torch.float16, torch.bfloat16)
_AMPLE_ROWS = 300
_EVEN = 0.8  # weights that keep this share of the rows' worth are as good as none
_MOST_FROM_ONE_ROW = 0.5  # of the sum of the squared weights, and so of a mean's variance
_FULL_TABLE = 0.7  # of its cells; those with a count of 0 are omitted
_PASS_GROUPS = (
    "Pass groups=, with one label for all the rows that depend on each other, such as a subject's, "
    "or a long block of a series."
)
_FEWEST_GROUPS = 20
_ROWS_COMPARED = 512
_FEWEST_UNUSUAL = 10  # rows that differ from a column's median; fewer may agree by chance
REPEATED_ROWS = "repeated rows"
TIES = "ties"  # in one column, where rounding cannot be told from copying
_MOST_NUMBERS = 2**21  # that are searched
_MOST_GRIDDED = 64  # columns along which neighbours are looked for
_HARMFUL = 0.1  # as a share of the rows
_ROWS_COUNTED = 4096
_FEWEST_REPEATED = 6
_ODD = 0x2545F4914F6CDD1D  # a multiplier that mixes the bits of a number
_FEWEST_COPIED = 5
# The share of independent samples in which a search finds something. Groups with a shared effect
# show less than a chain does, so after a rejection the search of residuals asks for less.
_FALSE_ALARMS = 1e-6
_FALSE_ALARMS_IN_RESIDUALS = 1e-4
_FOR_KSD_TESTS = (
    "For a chain, thin it, or use KSDTest with flip_probability='auto', or with chains=True for "
    "several. For groups, use criticize with groups=."
)
_MOST_ROWS = 20_000


class Records(NamedTuple):
    """The units that are taken to be independent."""

    x: Tensor  # (n, d)
    given: Tensor | None = None  # (n,): a key for each row's context, and for its prediction
    unit: str = "rows"
    steps: Tensor | None = None  # (d,): of the grid, if the user has stated one
    is_discrete: bool = False  # by the model, so that even one column repeats by nature

    @classmethod
    def of(cls, sample: Sample, predictions: Tensor | None = None) -> "Records":
        """`predictions` are some numbers for each row, which agree where the rows' laws do."""
        parts = [flatten_rows(p).double() for p in (sample.context, predictions) if p is not None]
        given = row_keys(torch.cat(parts, 1)) if parts else None
        steps = None if sample.grid is None else sample.grid.step
        return cls(flatten_rows(sample.x), given, steps=steps)


@dataclass(frozen=True)
class Observed:
    """What an entry point knows of its rows, once it has its result."""

    sample: Sample
    seed: int
    _: KW_ONLY
    rejected: bool = False
    takes_groups: bool = False  # whether the user can pass groups= to this call
    are_chains: bool = False  # the call has allowed for dependence between neighbours
    records: Callable[[], Records] | None = None  # to be searched for copies, if not the rows
    draws: Tensor | None = None  # one of the model's for each of the records
    is_discrete: bool = False  # whether the model gives single values a probability
    series: Tensor | None = None  # (n, d), to be searched for dependence; None skips that
    residuals: Tensor | None = None  # of the series, if it may follow a context

    @property
    def are_independent(self) -> bool:
        """Whether the call took them to be."""
        return self.sample.groups is None and not self.are_chains


def check_data(data: Observed, log: AdviceLog) -> None:
    """Warn of all that makes a result doubtful, but for what has been warned of already."""
    sample = data.sample
    of_design = counts_as_weights(sample) or dominant_weights(sample), few_groups(sample.groups)
    for advice in (*of_design, _copies(data) or dependent_rows(data), target_in_context(data)):
        if advice is not None and advice.code not in log.codes:
            log.advise(advice)


def counts_as_weights(sample: Sample) -> Advice | None:
    """Weighted rows that list nearly every cell of an even table just once, as no draws would."""
    if sample.weights is None or (sample.weights < 0).any() or not sample.gaps.any():
        return None
    gaps = sample.gaps.where(sample.gaps > 0, math.inf)
    is_even = 2 * (gaps < 1.01 * gaps.amin(1, keepdim=True)).sum() > gaps.isfinite().sum()
    if not is_even:
        return None
    x, given = Records.of(sample)[:2]
    cells = math.prod(len(part.unique()) for part in [*x.T, *([] if given is None else [given])])
    distinct = len((row_keys(x) + (0 if given is None else given * _ODD)).unique())
    if distinct < len(x) or len(x) / cells < _FULL_TABLE:
        return None
    return Advice(
        "counts as weights",
        f"The {len(x):,} rows list each value once, so the weights look like counts. Weights only "
        f"give each row's share, and the result rests on just {len(x):,} rows. Repeat each row by "
        "its count, as in x.repeat_interleave(counts, 0), and leave weights= out.",
    )


def dominant_weights(sample: Sample) -> Advice | None:
    if sample.weights is None:
        return None
    worth = sample.effective_rows
    squares = sample.weights.square()
    share, row = (squares / squares.sum()).max(0)
    if worth >= min(_AMPLE_ROWS, _EVEN * len(sample)) and share <= _MOST_FROM_ONE_ROW:
        return None
    return Advice(
        "weights",
        f"A few weights dominate, or they cancel: the {len(sample):,} rows are worth about "
        f"{worth:,.0f} of equal weight, and row {int(sample.positions()[row])} alone makes up "
        f"{float(share):.0%} of the squared weights. So the result is rough. Use more "
        "rows, or a design or proposal that gives more even weights.",
    )


def few_groups(groups: Tensor | None) -> Advice | None:
    if groups is None:
        return None
    sizes = groups.unique(return_counts=True)[1].double()
    count = len(sizes)
    worth = float(sizes.sum() ** 2 / sizes.square().sum())  # as groups of equal size
    if count == len(groups) or (count >= _FEWEST_GROUPS and worth >= _FEWEST_GROUPS / 2):
        return None
    if count < _FEWEST_GROUPS:
        cause = "There is only one group" if count == 1 else f"There are only {count} groups"
    else:
        cause = f"A few of the {count:,} groups hold most of the rows"
    return Advice(
        "few groups",
        f"{cause}, so the result is rough. Use {_FEWEST_GROUPS} or more groups of similar size, or "
        "keep one row of each and leave groups= out.",
    )


def _copies(data: Observed) -> Advice | None:
    sample = data.sample
    is_blurred = sample.x[0].numel() == 1 and sample.given_dtype in HALF_PRECISION
    if not data.are_independent or (is_blurred and data.draws is None):
        return None
    # Many rows may share a limit.
    exact = slice(None) if sample.censored is None else ~flatten_rows(sample.censored).any(1)
    # The steps of sequences have no `series`, and only their records can show copies.
    if data.series is not None and _are_nearly_distinct(sample.x[exact]):
        return None
    x, given, unit, steps, _ = data.records() if data.records else Records.of(sample)
    given = None if given is None else given[exact]
    records = Records(x[exact], given, unit, steps, data.is_discrete)
    remedy = "Keep one of each."
    if unit == "rows":
        how = "pass" if data.takes_groups else "give criticize"
        remedy = f"Keep one of each, or {how} groups=, with one label for all the copies of a row."
    return repeated_rows(records, remedy, None if data.draws is None else data.draws[exact])


def _are_nearly_distinct(x: Tensor) -> bool:
    """A quick look. Of many rows it counts only some, picked by their hash so that copies agree."""
    keys, one_in = row_keys(x), 1 + len(x) // _ROWS_COUNTED
    return one_in * len(keys[keys % one_in == 0].unique()) >= (1 - _HARMFUL / 2) * len(x)


def target_in_context(data: Observed) -> Advice | None:
    """A column of the context that is one of x, on whatever scale."""
    sample = data.sample
    if sample.context is None or not data.rejected:
        return None
    rows = spaced(len(sample), at_most=_ROWS_COMPARED)
    x, context = (flatten_rows(part[rows]).double() for part in (sample.x, sample.context))
    ours, theirs = normal_scores(x), normal_scores(context)
    varies = (ours != median(ours, 0)).sum(0) >= _FEWEST_UNUSUAL
    # A total that only grows has the ranks of the time, and is not the time.
    is_sorted = (x.diff(dim=0) >= 0).all(0) | (x.diff(dim=0) <= 0).all(0)
    for own, other, usable in [
        (x.float(), context.float(), varies),
        (ours, theirs, varies & ~is_sorted),
        (ours, -theirs, varies & ~is_sorted),
    ]:
        keys = row_keys(torch.cat([own, other], 1).T)
        own, other = keys[: x.shape[1]], keys[x.shape[1] :]
        for index in (torch.isin(own, other) & usable).nonzero()[:1, 0].tolist():
            name = sample.context_columns[int((other == own[index]).nonzero()[0])].name
            return Advice(
                "target in context",
                f"The context's column {name!r} gives away {sample.x_columns[index].name!r}, "
                "which the model predicts. Beside its own target even a true model looks wrong, "
                "so take that column out of context=.",
            )
    return None


def precision_note(dtype: torch.dtype) -> str:
    return (
        f"x came in {str(dtype).removeprefix('torch.')}, whose precision is too low for it: keep "
        "the data in a wider dtype from the start (in Lightning, a 'mixed' precision does), or "
        "centre them first."
    )


def understated_grid(sample: Sample) -> Advice | None:
    if sample.grid is None or not sample.has_ties:
        return None
    steps = apparent_steps(flatten_rows(sample.x))
    crowded = (sample.gaps == 0).double().mean(1) > 0.5
    coarser = crowded & (sample.grid.step > 0) & (steps > 1.9 * sample.grid.step)
    if not coarser.any():
        is_alone = len(steps) == 1 and bool(crowded)
        return _rounded_twice(sample.x, float(sample.grid.step)) if is_alone else None
    column = int(coarser.nonzero()[0])
    return Advice(
        GRID,
        f"In x, {column_label(column, sample.columns)} seems to lie on a grid of "
        f"{float(steps[column]):g}, which is coarser than the resolution= given.",
    )


def _rounded_twice(column: Tensor, finest: float = 0.0) -> Advice | None:
    if (found := blurred_grid(column.flatten(), finest)) is None:
        return None
    step, origin = f"{found[0]:.5g}", round(found[1], 3 - math.floor(math.log10(found[0])))
    return Advice(
        GRID,
        f"The values of x are rounded: they lie near a grid of {step}, as after a change of units. "
        "That alone may reject a true model. Put them back on it, with "
        f"x = {origin} + {step} * ((x - {origin}) / {step}).round(), and pass resolution={step}.",
    )


def low_precision(sample: Sample) -> Advice | None:
    """The dtype that x came in has steps of more than a tenth of a column's spread."""
    dtype = sample.given_dtype
    if dtype is None or not dtype.is_floating_point or not sample.has_ties:
        return None
    x = flatten_rows(sample.x).detach()
    sizes = median(x.abs(), 0)
    steps = torch.finfo(dtype).eps * sizes.log2().floor().exp2()
    coarse = (steps > 0.1 * x.std(0)) & (sample.gaps > 0).any(1)
    if sample.grid is not None:
        coarse &= sample.grid.step == 0
    if not coarse.any():
        return None
    column = int(coarse.nonzero()[0])
    return Advice(
        GRID,
        f"In x, {column_label(column, sample.columns)} lies near ±{float(sizes[column]):.3g}, "
        f"where its values move in steps of {float(steps[column]):g}. That alone can reject a true "
        f"model. {precision_note(dtype)}",
    )


def few_values(sample: Sample) -> Advice | None:
    counts = 1 + (sample.gaps > 0).sum(1)
    few = (counts > 1) & (counts < min(20, 0.6 * len(sample)))
    if not few.any():
        return None
    column = int(few.nonzero()[0])
    return Advice(
        GRID,
        f"In x, {column_label(column, sample.columns)} has only {int(counts[column])} distinct "
        "values, and the model is continuous, so it may be rejected for that alone. For rounded "
        "values pass resolution=, the step of the grid; for counts, criticize a discrete model.",
    )


def few_distinct_rows(sample: Sample) -> Advice | None:
    """Unless whole rows were copied, which `check_data` reports."""
    x = flatten_rows(sample.x).detach()
    n, d = x.shape
    if (d == 1 and sample.given_dtype in HALF_PRECISION) or repeated_rows(Records(x), ""):
        return None
    mixture = torch.linspace(1, 2, d, dtype=x.dtype, device=x.device).log1p()
    gaps = ((x - x[0]) @ mixture).sort().values.diff()
    gaps = gaps[gaps > 0].sort().values
    share = (1 + len(gaps)) / n
    # In one column rounding makes ties too. Then the gaps are alike, unless the dtype rounded.
    uneven = share <= 0.5 and len(gaps) > 0 and gaps[len(gaps) // 4] < 0.6 * gaps[len(gaps) // 2]
    if share >= 0.7 or (d == 1 and not uneven):
        return None
    return Advice(
        GRID,
        f"Only {share:.0%} of the rows of x are distinct. The test takes the rows for independent "
        "draws, and repeats make it reject too often. If the values were rounded, pass "
        "resolution=, the step of their grid.",
    )


def notes_on_rows(sample: Sample) -> list[str]:
    """What every result says of weights and limits."""
    notes = []
    if sample.weights is not None:
        worth = sample.effective_rows
        notes.append(f"The weighted rows are worth about {worth:,.0f} of equal weight.")
    if sample.censored is not None:
        counts = {"above": (sample.censored > 0).sum(), "below": (sample.censored < 0).sum()}
        sides = listing([f"{int(count):,} lie {side}" for side, count in counts.items() if count])
        notes.append(f"Of the {sample.censored.numel():,} values, {sides} what was recorded.")
    return notes


# --------------------------------------------------------------------------------------------------
# Whole rows that repeat, as after resampling or a join, or that a generator has copied.
# --------------------------------------------------------------------------------------------------


def row_keys(values: Tensor) -> Tensor:
    """A hash of each of (n, ...) rows, in which equal rows agree."""
    return _cell_keys(_some_columns(flatten_rows(values))).sum(1)


def repeated_rows(records: Records, remedy: str, draws: Tensor | None = None) -> Advice | None:
    """`draws` has one row of the model's for each of x, and tells how many repeat by chance.

    Counts and rounded values repeat by nature. But then about as many rows have a neighbour, one
    step away in one column, as have a twin.
    """
    x = records.x
    if draws is None and x.shape[1] > 2 and ((x != 0).sum(1) <= 1).all():
        return None  # one label, spread over the columns
    records = records._replace(x=_some_columns(x))
    # Each copy may have a context of its own, so the rows are also searched without it.
    keys: list[Tensor | int] = [0] if records.given is None else [records.given * _ODD, 0]
    share = next(filter(None, (_share_if_copied(records, given, draws) for given in keys)), None)
    if share is None:
        return None
    # One column's ties show copies only if each value's context comes again with it.
    is_one_column = x.shape[1] == 1 and records.unit == "rows"
    if is_one_column and (records.given is None or not _share_if_copied(records, keys[0], None)):
        return _rounded_twice(x) or Advice(
            TIES,
            f"Values repeat: only {share:.0%} of those in x are distinct, which can make the "
            "result look surer than it is. If they were rounded, pass resolution=, on the scale "
            "where their steps are even. If one record fills several rows, keep it once, or give "
            "criticize or compare groups=, with one label for each record.",
        )
    return Advice(
        REPEATED_ROWS,
        f"Whole {records.unit} repeat: only {share:.0%} of the {records.unit} of x are distinct, "
        "as after resampling or a join. They are taken to be independent, so copies make the "
        f"result look surer than it is. {remedy}",
    )


def _share_if_copied(records: Records, given: Tensor | int, draws: Tensor | None) -> float | None:
    """The share of the rows that are distinct, if chance does not explain the others."""
    x, (n, d) = records.x, records.x.shape
    distinct, counts = (row_keys(x) + given).unique(return_counts=True)
    copies, repeated = n - len(distinct), int((counts > 1).sum())
    if copies < _HARMFUL * n or repeated < _FEWEST_REPEATED:
        return None
    if draws is None and (d > 1 or records.is_discrete or isinstance(given, Tensor)):
        noise = torch.rand(n, d, generator=generator(0, x.device), device=x.device)
        draws = x.gather(0, noise.argsort(0))
    chance = 0 if draws is None else n - len((row_keys(_some_columns(draws)) + given).unique())
    if copies - chance < max(_HARMFUL * n / 2, 4 * math.sqrt(min(chance, n - chance))):
        return None
    if repeated < 2 * _count_neighbours(records, given) + _FEWEST_REPEATED:
        return None
    return len(distinct) / n


def _count_neighbours(records: Records, given: Tensor | int) -> int:
    """How many distinct rows lie one step of a grid from another."""
    x, steps = records.x, apparent_steps(records.x)
    if records.steps is not None and len(records.steps) == len(steps):
        steps = steps.maximum(records.steps)
    lowest = x.nan_to_num(math.inf).amin(0)
    x = torch.where(steps > 0, ((x - lowest) / steps).round(), x)
    cells = _cell_keys(x)
    keys = cells.sum(1) + given
    columns = steps.nonzero()[:_MOST_GRIDDED, 0]
    moved = torch.cat([(_cell_keys(x + side) - cells)[:, columns] for side in (-1, 1)], 1)
    has_neighbour = (torch.isin(keys[:, None] + moved, keys) & (moved != 0)).any(1)
    return len(keys[has_neighbour].unique())


def _some_columns(x: Tensor) -> Tensor:
    most = max(_MOST_GRIDDED, _MOST_NUMBERS // max(len(x), 1))
    return thin(x.detach(), at_most=most, dim=1)


def _cell_keys(x: Tensor) -> Tensor:
    keys = (x.double() + 0.0).nan_to_num_(math.pi * 1e300).view(torch.int64)  # one 0, one NaN
    keys = keys + torch.arange(1, 1 + x.shape[1], device=x.device) * _ODD
    for _ in range(2):
        keys = keys.bitwise_xor_(keys >> 32).mul_(_ODD)
    return keys.bitwise_xor_(keys >> 32)


def copied_rows(real: Tensor, generated: Tensor) -> Advice | None:
    """For (n, d) and (N, d) rows. Only real rows that occur once can show that they were copied.

    A new row equals one of those about as often as a real row has just one twin (Good, 1953).
    """
    ours, theirs = point_keys(real), point_keys(generated)
    copies = theirs[count_matches(theirs, ours) == 1]
    if len(copies.unique()) < _FEWEST_COPIED:  # a count that the data have just once
        return None
    share = len(copies) / len(theirs)
    chance = float((count_matches(ours, ours) == 2).double().mean())
    variance = share / len(theirs) + 3 * chance / len(ours)
    if share - chance <= max(0.01, chance / 2, 3 * math.sqrt(variance)):
        return None
    return Advice(
        "copied rows",
        f"{share:.1%} of the generated rows are exact copies of real rows, where chance would "
        f"give {chance:.1%}. Copies pass every check, so they hide the generator's faults. "
        "Compare with real rows that it was not trained on, and check it for memorisation.",
    )


def point_keys(points: Tensor) -> Tensor:
    """A hash of the last axis, in which equal points agree."""
    return row_keys(points.flatten(0, -2)).view(points.shape[:-1])


def count_matches(keys: Tensor, among: Tensor) -> Tensor:
    """How many of `among` equal each key."""
    ordered, keys = among.flatten().sort().values, keys.contiguous()
    return torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)


# --------------------------------------------------------------------------------------------------
# Rows that depend on their neighbours, as in a chain or in groups with a shared effect.
# --------------------------------------------------------------------------------------------------


def dependent_rows(data: Observed) -> Advice | None:
    """With a context, the rows may follow it, and only their residuals must not."""
    x, residuals, rejected = data.series, data.residuals, data.rejected
    if x is None or not data.are_independent:
        return None
    remedy = _PASS_GROUPS if data.takes_groups else None
    series = _ranks(x if residuals is None else residuals, data.seed)
    n, d = series.shape
    if residuals is None:  # a chain that swings from side to side is slow only in the sizes
        series = torch.cat([series, series.abs()], 1)
    correlations = autocorrelations(series)
    is_keen = rejected and residuals is not None
    false_alarms = _FALSE_ALARMS_IN_RESIDUALS if is_keen else _FALSE_ALARMS
    column = _slowest_series(correlations, n, false_alarms)
    if column is None or correlations[0, column] < 0.1:
        peak = _later_peak(correlations[:, :d], n, remedy)
        if peak or column is None:
            return peak
    first, distant = correlations[[0, n // 20], column].tolist()
    # A correlation that outlasts a twentieth of the rows more often comes from their order.
    if (distant > 0.4 * first and not rejected) or _is_in_order(x[:n]):
        return None
    return Advice(
        "dependence",
        f"Neighbouring rows are correlated ({first:.2f} from one to the next), which can make the "
        f"result look surer than it is. {remedy or _FOR_KSD_TESTS} If the rows are independent and "
        "were only put in order, the result stands.",
    )


def interleaved_rows(x: Tensor, seed: int) -> Advice | None:
    """For rows that are taken to be chains, in which only neighbours may be correlated."""
    series = _ranks(x, seed)
    return _later_peak(autocorrelations(series), len(series), None)


def inspected(values: Tensor) -> Tensor:
    """The part of (n, ..., d) values that is searched: 5,000 rows of 64 evenly spaced columns."""
    return thin(values.detach()[:5000], at_most=64, dim=-1)


def autocorrelations(series: Tensor) -> Tensor:
    """Of each column, at lags 1 to n/2 − 1."""
    n = len(series)
    standard = normalize(series - series.mean(0), dim=0, eps=torch.finfo(series.dtype).tiny)
    spectrum = torch.fft.rfft(standard, 2 * n, dim=0)
    power = spectrum.real.square() + spectrum.imag.square()
    return torch.fft.irfft(power, dim=0)[1 : max(2, n // 2)]


def _ranks(values: Tensor, seed: int) -> Tensor:
    """Centred, with ties broken at random.

    Independent rows then give a random permutation, however rare or extreme their values are.
    """
    values = inspected(values)
    n = len(values)
    source = generator(derive(seed, "ties"), values.device)
    shuffle = torch.randperm(n, generator=source, device=values.device)
    order = shuffle[values[shuffle].T.contiguous().argsort(dim=1, stable=True)]
    places = torch.arange(n, dtype=torch.float64, device=values.device) - (n - 1) / 2
    return places.new_empty(order.shape).scatter_(1, order, places.expand_as(order)).T


def _slowest_series(correlations: Tensor, n: int, false_alarms: float) -> int | None:
    """The one in which the sums of 2, 8 or 32 successive rows vary most surely more than by chance.

    For w independent rows, the ratio of those variances is about χ²/ν, with ν = 3nw/(2w² − 3w + 1)
    (Lo and MacKinlay, 1988).
    """
    widths = correlations.new_tensor([w for w in (2, 8, 32) if w == 2 or 8 * w <= n])[:, None]
    nearest = correlations[:31]
    lags = torch.arange(1, len(nearest) + 1, device=nearest.device)
    ratios = 1 + 2 * (1 - lags / widths).clamp_min(0) @ nearest
    freedom = 3 * n * widths / (2 * widths**2 - 3 * widths + 1)
    pvalues = torch.special.gammaincc(freedom / 2, freedom / 2 * ratios.clamp_min(0))
    least, column = torch.where(ratios > 1.1, pvalues, 1.0).amin(0).min(0)
    return int(column) if least < false_alarms / pvalues.numel() else None


def _later_peak(correlations: Tensor, n: int, remedy: str | None) -> Advice | None:
    """K chains or groups that take turns are correlated at lag K, and not just before it."""
    sizes = correlations.abs()
    if len(sizes) < 2:
        return None
    peaks = torch.where(sizes[1:] > 2 * sizes[:-1], sizes[1:], 0.0).amax(1)
    largest = peaks.max()
    if largest < 0.1 or torch.erfc(largest * (n / 2) ** 0.5) > _FALSE_ALARMS / sizes.numel():
        return None
    lag = int((peaks > 0.8 * largest).nonzero()[0]) + 2
    remedy = remedy or (
        "Use KSDTest with chains=True, on shape (chains, draws, ...), such as "
        f"x.unflatten(0, (-1, {lag})).transpose(0, 1)."
    )
    return Advice(
        "dependence",
        f"Rows {lag} apart are correlated ({float(largest):.2f}), as when {lag} chains or groups "
        f"take turns, which can make the result look surer than it is. {remedy}",
    )


def _is_in_order(x: Tensor) -> bool:
    """Whether the rows are sorted by a column, or a label's values each fill one run of rows."""
    steps = x.diff(dim=0)
    runs = 1 + (steps != 0).sum(0)
    is_sorted = (steps >= 0).all(0) | (steps <= 0).all(0)
    distinct = 1 + (x.sort(0).values.diff(dim=0) != 0).sum(0)
    is_grouped = (x == x.round()).all(0) & (runs == distinct) & (runs < len(x) / 4)
    return bool(((is_sorted | is_grouped) & (runs > 1)).any())


def autocorrelation_time(points: Tensor) -> float:
    """That of the slowest column, summed up to the first lag whose correlation is not positive.

    A chain that swings from side to side, as HMC can, is slow only in its distance from the mean.
    """
    points = points[:_MOST_ROWS]
    correlations = autocorrelations(torch.cat([points, (points - points.mean(0)).abs()], 1))
    return 1 + 2 * float((correlations * (correlations > 0).cumprod(0)).sum(0).max())
