"""From resamples to a p-value: the loop and the decision of the paper's Algorithm 1."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._data.sample import Sample
from .._data.tables import as_rows
from .._model.fit import Refits
from .._runtime.blocks import RowBlocks
from .._runtime.errors import Advice, FitError, NotFiniteError
from .._runtime.seeds import derive, generator
from .._runtime.tensors import ceil_div
from .._runtime.workspace import Workspace, length
from .form import Forms

_BATCH_ENTRIES = 2**19
Draw = Callable[[int, int], Tensor]  # so many resamples, from a seed
Flips = Tensor | float | None  # the chance of a change of sign, for all rows or for each
Shares = list[float] | None  # of α, one for each kernel; None if all kernels count alike
MOST_UNSHARED_ROWS = 2000
_BLOCKS = 256  # with this many, sharing costs no power that can be measured
_MOST_FAILED = 0.1
_TINY = torch.finfo(torch.float64).tiny


# --------------------------------------------------------------------------------------------------
# The resamples, and the loop over them: lines 2 to 5 of the paper's Algorithm 1.
#
# They are drawn in batches whose size and seed depend only on n and the batch's number, so a
# resample is the same under any memory budget and any number of ranks.
# --------------------------------------------------------------------------------------------------


@dataclass(eq=False)
class Resamples:
    """`total` resamples of n rows; or, with `indices`, the user's own.

    With a `flip_probability`, one number or one for each row, a resample's sign changes from one
    row to the next with that chance: the wild bootstrap for dependent rows of Chwialkowski,
    Strathmann and Gretton (ICML 2016).
    """

    n: int
    total: int
    seed: int
    device: torch.device
    indices: Tensor | None = None
    flip_probability: Flips = None

    def __post_init__(self) -> None:
        self.total = self.total if self.indices is None else len(self.indices)
        self._last: dict[tuple[str, int], Tensor] = {}  # a batch that the next chunk may share

    @staticmethod
    def of(sample: Sample, total: int, seed: int, indices: Any, flips: Flips = None) -> "Resamples":
        """Of a sample's rows. `indices` are as the user gave them, or None."""
        given = None if indices is None else _read_indices(indices, sample)
        return Resamples(len(sample), total, seed, sample.x.device, given, flips)

    def counts(self, part: slice) -> Tensor:
        """How often each row is in each resample, as small integers of shape (b, n)."""
        if self.indices is not None:
            return _count(self.indices[part], torch.int32)

        def draw(size: int, seed: int) -> Tensor:
            source = generator(seed, self.device)
            indices = torch.randint(self.n, (size, self.n), generator=source, device=self.device)
            return _count(indices, torch.int8)  # a count of 128 has a chance below 1/128!

        return self.in_batches("counts", draw, part)

    def multipliers(self, part: slice) -> Tensor:
        """Signs of shape (b, n); for the user's indices, each row's count less 1."""
        if self.indices is not None:
            return self.counts(part) - 1
        return self.in_batches("signs", self._signs, part)

    def in_batches(self, stream: str, draw: Draw, part: slice, width: int = 1) -> Tensor:
        """Resamples `part` of what `draw(size, seed)` makes, with `width` numbers a row."""
        size = max(1, _BATCH_ENTRIES // (self.n * width))
        out = None
        for number in range(part.start // size, ceil_div(part.stop, size)):
            first = number * size
            if (stream, number) not in self._last:
                batch = draw(min(size, self.total - first), derive(self.seed, stream, number))
                self._last = {(stream, number): batch}
            wanted = self._last[stream, number][max(part.start - first, 0) : part.stop - first]
            if len(wanted) == length(part):
                return wanted
            out = wanted.new_empty(length(part), *wanted.shape[1:]) if out is None else out
            out.narrow(0, max(first - part.start, 0), len(wanted)).copy_(wanted)
        assert out is not None
        return out

    def suit_blocks(self, forms: Forms) -> bool:
        """Whether blocks of rows should share their multipliers.

        Whether low rank is found depends on the memory budget, so this asks only if it is likely.
        """
        own_rows = self.indices is not None or self.flip_probability is not None
        own_rows |= forms[0].weights is not None  # the blocks' totals are not weighted
        large = self.n > MOST_UNSHARED_ROWS
        return large and not own_rows and all(form.is_likely_linear for form in forms)

    def _signs(self, size: int, seed: int) -> Tensor:
        device = self.device
        source = generator(seed, device)
        if self.flip_probability is not None:
            uniform = torch.rand(size, self.n, generator=source, dtype=torch.float32, device=device)
            return (1 - 2 * ((uniform < self.flip_probability).cumsum(1) % 2)).to(torch.int8)
        # Eight signs a random byte: drawing them one by one would cost as much as the product.
        places = torch.arange(8, device=device)
        table = (torch.arange(256, device=device)[:, None] >> places & 1) * 2 - 1
        octets = torch.randint(256, (size * ceil_div(self.n, 8),), generator=source, device=device)
        return table.to(torch.int8).index_select(0, octets).view(size, -1)[:, : self.n]


def _read_indices(indices: Any, sample: Sample) -> Tensor:
    """The user's own resamples, as (B, n) row numbers."""
    rows = as_rows(indices, "indices")[0]
    n = len(sample)
    integers = not rows.is_floating_point() and rows.dtype != torch.bool
    if not integers or rows.ndim != 2 or rows.shape[1] != n or not len(rows):
        raise ValueError(
            f"indices must be integers of shape (B, {n}); got {rows.dtype} of shape "
            f"{tuple(rows.shape)}."
        )
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"indices must lie between 0 and {n - 1}.")
    return rows.to(sample.x.device, torch.int64)


def _count(indices: Tensor, dtype: torch.dtype) -> Tensor:
    counts = torch.zeros_like(indices, dtype=dtype)
    return counts.scatter_add_(1, indices, torch.ones_like(counts))


@dataclass(frozen=True)
class Replicates:
    """On the scale n·KSD², for K statistics (the rows of `Quadratics`) and b resamples."""

    statistics: Tensor  # (K,)
    values: Tensor  # (K, b); not finite where a refit failed
    refits: Refits | None = None
    v_statistics: Tensor | None = None  # both again in the V form, where that costs nothing
    v_values: Tensor | None = None

    @classmethod
    def of_refits(cls, statistics: Tensor, values: Tensor, refits: Refits) -> "Replicates":
        return cls(statistics, torch.where(refits.failed, torch.nan, values), refits)

    @property
    def failure(self) -> str:
        return "their replicate was not finite" if self.refits is None else self.refits.reason


class Replicator(Protocol):
    def replicates(self, draws: Resamples, part: slice) -> Replicates: ...

    def bytes_per_replicate(self) -> int: ...


def replicate(
    scheme: Replicator, draws: Resamples, share: slice, workspace: Workspace
) -> list[Replicates]:
    """The replicates of the resamples in `share`, in chunks that keep within the budget."""
    chunks = []
    parts = workspace.slices_to_hold(length(share), scheme.bytes_per_replicate(), share.start)
    with closing(workspace.progress):
        for part in parts:
            workspace.progress.begin(part, share.stop)
            chunks.append(scheme.replicates(draws, part))
            workspace.progress.reach(1.0)
    return chunks


def join_replicates(chunks: Sequence[Replicates]) -> Replicates:
    """The chunks end to end. They all have the same statistics."""
    refits = [chunk.refits for chunk in chunks if chunk.refits is not None]
    v_values = [chunk.v_values for chunk in chunks if chunk.v_values is not None]
    return Replicates(
        statistics=chunks[0].statistics.detach(),
        values=torch.cat([chunk.values.detach() for chunk in chunks], 1),
        refits=join_refits(refits) if refits else None,
        v_statistics=chunks[0].v_statistics,
        v_values=torch.cat(v_values, 1) if v_values else None,
    )


def join_refits(parts: Sequence[Refits]) -> Refits:
    """The parts end to end. A reason that quotes an error is preferred."""
    thetas = torch.cat([part.thetas for part in parts])
    failed = torch.cat([part.failed for part in parts])
    reason = next((part.reason for part in parts if "raised" in part.reason), parts[0].reason)
    return Refits(thetas, failed, reason)


class BlockResamples(Resamples):
    """Signs for blocks of rows; and counts of 1 + sign, so that a block is in twice or not at all.

    The pairs within a block add the same amount to the statistic and to every replicate. So the
    statistic stays as it is, and the test is a wild bootstrap of the blocks' totals.

    `balanced` signs are positive on exactly half of the blocks, for a scheme that centres its
    multipliers. Centring independent signs, or drawing blocks with replacement, would make the
    multipliers' mean square vary. That noise drowns a statistic that has many degrees of freedom.
    """

    def __init__(self, draws: Resamples, workspace: Workspace, *, balanced: bool) -> None:
        super().__init__(draws.n, draws.total, draws.seed, draws.device)
        self.row_blocks = RowBlocks(draws.n, _BLOCKS, derive(draws.seed, "blocks"), workspace)
        self._of_blocks = Resamples(_BLOCKS, draws.total, draws.seed, draws.device)
        self._balanced = balanced

    def signs(self, part: slice) -> Tensor:
        """Each block's sign, as small integers of shape (b, G)."""
        if self._balanced:
            return self._of_blocks.in_batches("halves", self._halves, part)
        return self._of_blocks.multipliers(part)

    def multipliers(self, part: slice) -> Tensor:
        return self.signs(part).index_select(1, self.row_blocks.of_row)

    def counts(self, part: slice) -> Tensor:
        return self.multipliers(part).add_(1)

    def _halves(self, size: int, seed: int) -> Tensor:
        source = generator(seed, self.device)
        keys = torch.rand(size, _BLOCKS, generator=source, dtype=torch.float64, device=self.device)
        return (keys.argsort(1) % 2 * 2 - 1).to(torch.int8)


@dataclass(frozen=True)
class BlockReplicator:
    """A scheme's replicates from the blocks' signs alone. They equal those from the rows."""

    draws: BlockResamples
    evaluate: Callable[[Tensor], Replicates]  # of (b, G) signs in float64
    bytes_each: int

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        return self.evaluate(self.draws.signs(part).double())

    def bytes_per_replicate(self) -> int:
        return 32 * _BLOCKS + self.bytes_each


# --------------------------------------------------------------------------------------------------
# From a statistic and its replicates to a p-value: the decision of the paper's Algorithm 1.
# --------------------------------------------------------------------------------------------------


class NonFiniteStatisticError(NotFiniteError):
    """The scores or the kernel overflowed."""


class Decision(NamedTuple):
    """The p-value of a statistic among its replicates, over one kernel or several."""

    kernel: int  # the one with the smallest p-value, for its share of α
    statistic: float
    pvalue: float
    alpha: float
    critical_value: float
    kernel_pvalues: list[float]
    null: Tensor  # (K, B), the replicates that it rests on
    needed_resamples: int | None  # to reject at α, if there are too few
    n_failed: int = 0
    failures: str = ""  # a sentence on the refits that failed
    column_pvalues: Sequence[float] = ()
    worst_column: int | None = None  # its row among the statistics


def judge(
    replicates: Replicates, alpha: float, forms: Forms | None = None, weights: Shares = None
) -> Decision:
    """`decide`, on the replicates whose refit did not fail. `forms` are those of a KSD test."""
    if not replicates.statistics.isfinite().all():
        raise NonFiniteStatisticError(
            "The statistic is not finite. Check the kernel, and whether the model's scores "
            "overflow: float64 data give more room."
        )
    null = replicates.values[:, replicates.values.isfinite().all(0)]
    total = replicates.values.shape[1]
    n_failed = total - null.shape[1]
    failures = f"{n_failed} of {total} refits failed: {replicates.failure}."
    if null.shape[1] < (1 - _MOST_FAILED) * total:
        raise FitError(
            f"{failures} With more than a tenth lost, no p-value can be trusted. Use more rows or "
            "a simpler model, or bootstrap='projected', which needs no refit."
        )
    if forms is None or len(forms) == len(null):
        decision = decide(replicates.statistics, null, alpha, weights)
    else:
        decision = _decide_with_columns(replicates.statistics, null, alpha, forms, weights)
    return decision._replace(n_failed=n_failed, failures=failures)


def failed_refits(decision: Decision) -> Advice | None:
    """A warning, if some replicates were left out."""
    text = f"{decision.failures} The p-value rests on the others, so it may be off."
    return Advice("refits", text) if decision.n_failed else None


def few_resamples(decision: Decision) -> Advice | None:
    """A warning, if there are too few replicates to reject at α."""
    if decision.needed_resamples is None:
        return None
    count, alpha = decision.null.shape[1], decision.alpha
    how = "never" if 1 / (1 + count) > alpha else "hardly"
    return Advice(
        "resamples",
        f"With {count} resamples the test can {how} reject at alpha={alpha:g}. Use "
        f"n_resamples={decision.needed_resamples} or more.",
    )


def decide(
    statistics: Tensor, replicates: Tensor, alpha: float, weights: Shares = None
) -> Decision:
    """p = (1 + #{replicates ≥ statistic}) / (1 + B), for one kernel.

    With several, it is the min-p test (Westfall and Young, 1993): the data and each replicate get
    their smallest p-value over the kernels, and the data's is ranked among the replicates'.
    `statistics` has shape (K,) and `replicates` (K, B). `weights` are the kernels' shares of α,
    as in KSDAgg (Schrab, Guedj and Gretton, NeurIPS 2022).
    """
    values = torch.cat([statistics[:, None], replicates], 1).cpu()  # column 0 is the data
    size = values.shape[1]
    ranks = _ranks(values)
    rivals = _most_rivals(size, alpha)
    weighted = None if weights is None else WeightedMinimum(values, ranks, weights)
    by_kernel = ranks if weighted is None else weighted.by_kernel
    best = by_kernel.amin(0)
    kernel = int(by_kernel[:, 0].argmin())
    descending = values[kernel, 1:].sort(descending=True).values
    to_beat = best[1:].sort().values[min(rivals, size - 2)]  # by data that are to be rejected
    if rivals < 0:
        critical = math.inf
    elif weighted is not None:
        critical = weighted.critical_value(descending, kernel, to_beat)
    else:
        critical = _value_at(descending, rivals + 1 if len(values) == 1 else int(to_beat) - 1)
    ties = len(values) if weighted is None else 1  # each kernel's largest value has the best rank
    needed = math.ceil(ties / alpha) - 1 if rivals + 1 < ties else None
    pvalue = int((best <= best[0]).sum()) / size
    own_pvalues = [rank / size for rank in ranks[:, 0].tolist()]
    statistic = float(values[kernel, 0])
    return Decision(kernel, statistic, pvalue, alpha, critical, own_pvalues, replicates, needed)


def _ranks(values: Tensor) -> Tensor:
    """How many in its row are at least as large as each value, whatever the rounding."""
    ascending = values.sort(1).values
    return values.shape[1] - torch.searchsorted(ascending, values - 1e-12 * values.abs())


def _most_rivals(size: int, alpha: float) -> int:
    """How many replicates may match or beat data that are rejected; −1 if none ever are."""
    return sum((1 + count) / size <= alpha for count in range(int(alpha * size) + 1)) - 1


def _value_at(descending: Tensor, rank: int) -> float:
    """The value above which a statistic has that rank among the replicates, or a better one."""
    return math.inf if rank < 1 else float(descending[min(rank, len(descending)) - 1])


def _upper_tail(descending: Tensor) -> tuple[Tensor, Tensor]:
    """Where each row's top fifth starts, and over what distance it thins by a factor of e."""
    size = descending.shape[1]
    near = min(size // 50 + 1, size - 1)
    far = min(max(size // 5, near + 1), size - 1)
    decay = (descending[:, near] - descending[:, far]) / math.log((far + 1.01) / (near + 1))
    return descending[:, far], decay.clamp_min(torch.finfo(descending.dtype).tiny)


class WeightedMinimum:
    """Gives the data and each replicate the least of its ranks, each over its kernel's weight.

    A rank cannot go below 1, so the largest value under each kernel would tie with those under
    the others. It gets the rank that an exponential tail would give its lead over the second
    largest. Every column is treated alike, so the p-value stays exact.
    """

    def __init__(self, values: Tensor, ranks: Tensor, weights: list[float]) -> None:
        """`values` and their `ranks` have shape (K, 1 + B), with the data in column 0."""
        self.weights = values.new_tensor(weights)
        descending = values.sort(1, descending=True).values
        _, self.decay = _upper_tail(descending)
        lead = (descending[:, 0] - descending[:, 1]) / self.decay
        # As logarithms, since a long lead would underflow.
        log_ranks = torch.where(ranks == 1, math.log(2) - lead[:, None], ranks.double().log())
        self.by_kernel = (log_ranks - self.weights.log()[:, None]).round(decimals=11)  # keeps ties

    def critical_value(self, descending: Tensor, kernel: int, to_beat: Tensor) -> float:
        """Above this, the statistic of `kernel` has a weighted log rank below `to_beat`."""
        log_rank = float(to_beat + self.weights[kernel].log())
        if log_rank <= math.log(2):
            return float(descending[0] + self.decay[kernel] * (math.log(2) - log_rank))
        return _value_at(descending, math.ceil(math.exp(log_rank) - 1e-6) - 1)


# --------------------------------------------------------------------------------------------------
# From each column's part of a statistic to the column that stands out most, and to p-values.
#
# It is the max-T test of Westfall and Young (1993). The data and the replicates are treated alike
# at every step, so the p-values are as exact as the bootstrap is.
# --------------------------------------------------------------------------------------------------


class WorstColumn(NamedTuple):
    """The one that counts most against the model, under any of the column kernels."""

    number: int  # counting through the columns, one kernel after another
    values: Tensor  # (1 + B,): its part of the statistic, then each replicate's worst on its scale
    pvalues: list[float]  # of every column, adjusted for the number of columns and kernels


def _decide_with_columns(
    statistics: Tensor, replicates: Tensor, alpha: float, forms: Forms, weights: Shares
) -> Decision:
    """`decide`, for the rows of `Quadratics`. With `weights`, the worst column has the last one."""
    count = len(forms)
    values = torch.cat([statistics[:, None], replicates], 1)
    worst = worst_column(values[count:].unflatten(0, (-1, forms[0].dim)))
    values = values[:count] if weights is None else torch.vstack([values[:count], worst.values])
    decision = decide(values[:, 0], values[:, 1:], alpha, weights)
    return decision._replace(column_pvalues=worst.pvalues, worst_column=count + worst.number)


def worst_column(parts: Tensor) -> WorstColumn:
    """`parts` has shape (kernels, d, 1 + B), with the data first."""
    scores = _studentized(parts)
    largest = scores.amax(1)
    # A wide kernel's scores have the heavier tail, which would drown those of a narrow one.
    start, decay = _upper_tail(largest.sort(1, descending=True).values)

    def in_tail(values: Tensor) -> Tensor:
        return ((values - start[:, None]) / decay[:, None]).round(decimals=9)  # keeps ties

    observed, worst = in_tail(scores[..., 0]), in_tail(largest).amax(0)
    by_column = observed.amax(0)
    pvalues = (1 + (worst[1:] >= by_column[:, None]).sum(1)).double() / len(worst)
    number = int(observed.argmax())
    kernel, column = divmod(number, parts.shape[1])
    own = parts[kernel, column]
    values = own[0] + (worst - worst[0]) * decay[kernel] * own[1:].std(correction=0)
    return WorstColumn(number, values, pvalues.tolist())


def _studentized(values: Tensor) -> Tensor:
    """Each value's distance from the mean of the others in its row, in units of their spread."""
    gaps = values - values.mean(-1, keepdim=True)
    count = values.shape[-1]
    squares = gaps.square()
    of_others = squares.sum(-1, keepdim=True) - squares * count / (count - 1)
    return gaps / (of_others / count).clamp_min(1e-15 * squares + _TINY).sqrt()
