"""From a statistic and its replicates to a p-value."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import FitError, Workspace
from ..bootstrap import Replicates
from ._weighted import WeightedMinimum

_MOST_FAILED = 0.1


class Decision(NamedTuple):
    kernel: int  # the one with the smallest p-value, for its share of α
    pvalue: float
    critical_value: float
    kernel_pvalues: list[float]


def drop_failures(replicates: Tensor, reason: str, workspace: Workspace) -> Tensor:
    """The finite ones of (kernels, B) replicates."""
    kept = replicates[:, replicates.isfinite().all(0)]
    total = replicates.shape[1]
    failed = replicates.shape[1] - kept.shape[1]
    message = f"{failed} of {total} refits failed: {reason}."
    if failed > _MOST_FAILED * total:
        raise FitError(
            f"{message} With more than a tenth lost, no p-value can be trusted. Use more rows or "
            "a simpler model, or bootstrap='projected', which needs no refit."
        )
    if failed:
        workspace.warn(f"{message} The p-value rests on the others, so it may be off.")
    return kept


def decide(
    statistics: Tensor,
    replicates: Tensor,
    alpha: float,
    workspace: Workspace,
    weights: list[float] | None = None,
) -> Decision:
    """Give the data and each replicate its smallest p-value over the kernels, and rank the data's.

    `statistics` has shape (K,) and `replicates` (K, B). `weights` are the kernels' shares of α.
    """
    values = torch.cat([statistics[:, None], replicates], 1).cpu()  # column 0 is the data
    size = values.shape[1]
    ranks = _ranks(values)
    rivals = _most_rivals(size, alpha)
    if weights is None:
        ties = len(values)  # each kernel's largest value has the best rank
        best = ranks.amin(0)
        kernel = int(ranks[:, 0].argmin())
        critical = _critical_value(values[kernel, 1:], _worst_rejected_rank(ranks, rivals))
    else:
        ties = 1
        weighted = WeightedMinimum(values, ranks, weights)
        best = weighted.best
        kernel = int(weighted.by_kernel[:, 0].argmin())
        critical = weighted.critical_value(values[kernel, 1:], kernel, rivals)
    if rivals + 1 < ties:
        workspace.warn(
            f"With {size - 1} resamples the test can {'never' if rivals < 0 else 'hardly'} reject "
            f"at alpha={alpha:g}. Use n_resamples={math.ceil(ties / alpha) - 1} or more."
        )
    pvalue = int((best <= best[0]).sum()) / size
    return Decision(kernel, pvalue, critical, [rank / size for rank in ranks[:, 0].tolist()])


def _ranks(values: Tensor) -> Tensor:
    """How many in its row are at least as large as each value, whatever the rounding."""
    ascending = values.sort(1).values
    return values.shape[1] - torch.searchsorted(ascending, values - 1e-12 * values.abs())


def _most_rivals(size: int, alpha: float) -> int:
    """How many replicates may match or beat data that are rejected; −1 if none ever are."""
    return sum((1 + count) / size <= alpha for count in range(int(alpha * size) + 1)) - 1


def _worst_rejected_rank(ranks: Tensor, rivals: int) -> int:
    """The data are rejected when their best rank is at most this."""
    if len(ranks) == 1 or rivals < 0:
        return rivals + 1
    others = ranks[:, 1:].amin(0).sort().values
    return int(others[min(rivals, len(others) - 1)]) - 1


def _critical_value(null: Tensor, rank: int) -> float:
    """The value above which a statistic has that rank, or a better one."""
    if rank < 1:
        return math.inf
    return float(null.sort(descending=True).values[min(rank, len(null)) - 1])


def u_form_caution(replicates: Replicates, alpha: float) -> str | None:
    """What to say if noise in the U form hides a rejection.

    Where the fit explains nearly all that the kernel sees, the diagonal that the U form takes
    off each replicate varies more than what is left, and the test turns conservative.
    """
    if replicates.v_values is None or replicates.v_statistics is None:
        return None
    finite = replicates.values.isfinite().all(0)
    u_null = replicates.values[:, finite]
    v_null = replicates.v_values[:, finite]
    kernels, count = v_null.shape
    pvalues = (1 + (v_null >= replicates.v_statistics[:, None]).sum(1)) / (1 + count)
    hidden = (kernels * pvalues <= alpha) & (u_null.var(1) > 1.5 * v_null.var(1))
    if not hidden.any():
        return None
    return (
        "The kernel is wide beside the model's features (as for well-separated clusters), which "
        "makes the U-statistic conservative; the V-statistic rejects these data. Use "
        "statistic='v', or a kernel with a smaller scale."
    )
