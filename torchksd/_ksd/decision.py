"""From a statistic and its replicates to a p-value: the decision of the paper's Algorithm 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.errors import Advice, FitError
from .resampling import Replicates

_MOST_FAILED = 0.1


class NonFiniteStatisticError(ValueError):
    """The scores or the kernel overflowed."""


class Decision(NamedTuple):
    """The p-value of a statistic among its replicates, over one kernel or several."""

    kernel: int  # the one with the smallest p-value, for its share of α
    pvalue: float
    critical_value: float
    kernel_pvalues: list[float]
    null: Tensor  # (K, B), the replicates that it rests on
    needed_resamples: int | None  # to reject at α, if there are too few


def judge(replicates: Replicates, alpha: float, weights: list[float] | None = None) -> Decision:
    """`decide`, on the replicates whose refit did not fail."""
    if not replicates.statistics.isfinite().all():
        raise NonFiniteStatisticError(
            "The statistic is not finite. Check the kernel, and whether the model's scores "
            "overflow: float64 data give more room."
        )
    null = replicates.values[:, replicates.values.isfinite().all(0)]
    if null.shape[1] < (1 - _MOST_FAILED) * replicates.values.shape[1]:
        raise FitError(
            f"{_failures(replicates, null)} With more than a tenth lost, no p-value can be "
            "trusted. Use more rows or a simpler model, or bootstrap='projected', which needs no "
            "refit."
        )
    return decide(replicates.statistics, null, alpha, weights)


def failed_refits(replicates: Replicates, decision: Decision) -> Advice | None:
    """A warning, if some replicates were left out."""
    if decision.null.shape == replicates.values.shape:
        return None
    failures = _failures(replicates, decision.null)
    return Advice("refits", f"{failures} The p-value rests on the others, so it may be off.")


def few_resamples(decision: Decision, alpha: float) -> Advice | None:
    """A warning, if there are too few replicates to reject at `alpha`."""
    if decision.needed_resamples is None:
        return None
    count = decision.null.shape[1]
    how = "never" if 1 / (1 + count) > alpha else "hardly"
    return Advice(
        "resamples",
        f"With {count} resamples the test can {how} reject at alpha={alpha:g}. Use "
        f"n_resamples={decision.needed_resamples} or more.",
    )


def _failures(replicates: Replicates, null: Tensor) -> str:
    total = replicates.values.shape[1]
    return f"{total - null.shape[1]} of {total} refits failed: {replicates.failure}."


def decide(
    statistics: Tensor, replicates: Tensor, alpha: float, weights: list[float] | None = None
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
    return Decision(kernel, pvalue, critical, own_pvalues, replicates, needed)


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
        size = values.shape[1]
        near = min(size // 50 + 1, size - 1)
        far = min(max(size // 5, near + 1), size - 1)
        # Over this distance the tail thins by a factor of e.
        decay = (descending[:, near] - descending[:, far]) / math.log((far + 1.01) / (near + 1))
        self.decay = decay.clamp_min(torch.finfo(values.dtype).tiny)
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
