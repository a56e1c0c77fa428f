"""The checks on the data.

`check_data` runs those that hold whatever the model is, and every entry point calls it. The rest
are about values that no density can produce, and `_model.suitability` runs them before a fit.
"""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .._runtime.errors import Advice
from .._runtime.memory import Workspace
from .._runtime.tensors import median, spaced
from .dependence import dependent_rows
from .ranks import normal_scores
from .recording import apparent_steps
from .repeats import Records, repeated_rows, row_keys
from .sample import Sample
from .tables import column_label, flatten_rows

GRID = "grid"  # the code of all advice on rounding, of which one piece is enough
HALF_PRECISION = (torch.float16, torch.bfloat16)
_AMPLE_ROWS = 300
_EVEN = 0.8  # weights that keep this share of the rows' worth are as good as none
_MOST_FROM_ONE_ROW = 0.5  # of the sum of the squared weights, and so of a mean's variance
_PASS_GROUPS = (
    "Pass groups=, with one label for all the rows that depend on each other, such as a subject's, "
    "or a long block of a series."
)
_FEWEST_GROUPS = 20
_ROWS_COMPARED = 512
_FEWEST_UNUSUAL = 10  # rows that differ from a column's median; fewer may agree by chance


@dataclass(frozen=True)
class Observed:
    """What an entry point knows of its rows, once it has its result."""

    sample: Sample
    seed: int
    _: KW_ONLY
    rejected: bool = False
    takes_groups: bool = False  # whether the user can pass groups= to this call
    are_chains: bool = False  # the call has allowed for dependence between neighbours
    records: Records | None = None  # to be searched for copies, if not the sample's own rows
    draws: Tensor | None = None  # one of the model's for each of the records
    series: Tensor | None = None  # (n, d), to be searched for dependence; None skips that
    residuals: Tensor | None = None  # of the series, if it may follow a context

    @property
    def are_independent(self) -> bool:
        """Whether the call took them to be."""
        return self.sample.groups is None and not self.are_chains


def check_data(data: Observed, workspace: Workspace) -> None:
    """Warn of all that makes a result doubtful, but for what has been warned of already."""
    for check in (
        dominant_weights,
        lambda data: few_groups(data.sample.groups),
        lambda data: _copies(data) or _dependence(data),
        target_in_context,
    ):
        if (advice := check(data)) is not None and advice.code not in workspace.advised:
            workspace.advise(advice)


def dominant_weights(data: Observed) -> Advice | None:
    sample = data.sample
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
    sample, draws = data.sample, data.draws
    records = data.records or Records.of(sample)
    is_blurred = sample.x[0].numel() == 1 and sample.given_dtype in HALF_PRECISION
    if not data.are_independent or (is_blurred and draws is None):
        return None
    if sample.censored is not None:  # many rows may share a limit
        exact = ~flatten_rows(sample.censored).any(1)
        given = None if records.given is None else records.given[exact]
        records = records._replace(x=records.x[exact], given=given)
        draws = None if draws is None else draws[exact]
    remedy = "Keep one of each."
    if records.unit == "rows":
        how = "pass" if data.takes_groups else "give criticize"
        remedy = f"Keep one of each, or {how} groups=, with one label for all the copies of a row."
    return repeated_rows(records, remedy, draws)


def _dependence(data: Observed) -> Advice | None:
    if data.series is None or not data.are_independent:
        return None
    return dependent_rows(
        data.series,
        data.seed,
        residuals=data.residuals,
        rejected=data.rejected,
        remedy=_PASS_GROUPS if data.takes_groups else None,
    )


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
            name = sample.context_columns()[int((other == own[index]).nonzero()[0])].name
            return Advice(
                "target in context",
                f"The context's column {name!r} gives away {sample.x_columns()[index].name!r}, "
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
        return None
    column = int(coarser.nonzero()[0])
    return Advice(
        GRID,
        f"In x, {column_label(column, sample.columns)} seems to lie on a grid of "
        f"{float(steps[column]):g}, which is coarser than the resolution= given.",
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
        notes.append(
            f"The weighted rows are worth about {sample.effective_rows:,.0f} of equal weight."
        )
    if sample.censored is not None:
        counts = {"above": (sample.censored > 0).sum(), "below": (sample.censored < 0).sum()}
        sides = " and ".join(
            f"{int(count):,} lie {side}" for side, count in counts.items() if count
        )
        notes.append(f"Of the {sample.censored.numel():,} values, {sides} what was recorded.")
    return notes
