"""From a statistic and its replicates to a p-value."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.errors import FitError
from .._base.workspace import Workspace

_MOST_FAILED = 0.1


class Decision(NamedTuple):
    kernel: int  # the one with the smallest p-value
    pvalue: float
    critical_value: float
    kernel_pvalues: list[float]


def drop_failures(replicates: Tensor, reason: str, workspace: Workspace) -> Tensor:
    """The finite ones of (kernels, B) replicates."""
    kept = replicates[:, replicates.isfinite().all(0)]
    total, failed = replicates.shape[1], replicates.shape[1] - kept.shape[1]
    message = f"{failed} of {total} refits failed: {reason}."
    if failed > _MOST_FAILED * total:
        raise FitError(
            f"{message} With more than a tenth lost, no p-value can be trusted. Use more rows or "
            "a simpler model, or bootstrap='projected', which needs no refit."
        )
    if failed:
        workspace.warn(f"{message} The p-value rests on the others, so it may be off.")
    return kept


def decide(statistics: Tensor, replicates: Tensor, alpha: float, workspace: Workspace) -> Decision:
    """Rank the data among the replicates under each kernel, then rank the best of those ranks."""
    values = torch.cat([statistics[:, None], replicates], 1).cpu()
    size = values.shape[1]
    ordered = values.sort(1).values
    # A replicate that equals the statistic must count, whatever the rounding.
    ranks = size - torch.searchsorted(ordered, values - 1e-12 * values.abs())
    best = ranks.amin(0)
    kernel = int(ranks[:, 0].argmin())
    # The data are rejected if at most `allowed` replicates have as good a best rank.
    allowed = sum((1 + count) / size <= alpha for count in range(int(alpha * size) + 1)) - 1
    limit = 0 if allowed < 0 else int(best[1:].sort().values[min(allowed, size - 2)]) - 1
    if len(values) == 1:
        limit = allowed + 1
    if allowed + 1 < len(values):
        workspace.warn(
            f"With {size - 1} resamples the test can {'never' if allowed < 0 else 'hardly'} reject "
            f"at alpha={alpha:g}. Use n_resamples={math.ceil(len(values) / alpha) - 1} or more."
        )
    null = replicates[kernel].cpu().sort(descending=True).values
    critical = float(null[min(limit, size - 1) - 1]) if limit > 0 else math.inf
    pvalue = int((best <= best[0]).sum()) / size
    return Decision(kernel, pvalue, critical, [rank / size for rank in ranks[:, 0].tolist()])


def u_form_caution(replicates: Tensor, v_form: Sequence[Tensor], alpha: float) -> str | None:
    """What to say if noise in the U form hides a rejection.

    Where the fit explains nearly all that the kernel sees, the diagonal that the U form takes
    off each replicate varies more than what is left, and the test turns conservative.
    """
    if not v_form:
        return None
    finite = replicates.isfinite().all(0)
    null, observed = torch.cat([part[:, :-1] for part in v_form], 1)[:, finite], v_form[0][:, -1:]
    pvalues = (1 + (null >= observed).sum(1)) * len(null) / (1 + null.shape[1])
    hidden = (pvalues <= alpha) & (replicates[:, finite].var(1) > 1.5 * null.var(1))
    if not hidden.any():
        return None
    return (
        "The kernel is wide beside the model's features (as for well-separated clusters), which "
        "makes the U-statistic conservative; the V-statistic rejects these data. Use "
        "statistic='v', or a kernel with a smaller scale."
    )
