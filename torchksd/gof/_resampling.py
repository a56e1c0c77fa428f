"""What every resampling test shares: its options, the loop over resamples, and the result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._base.modules import State
from .._base.options import one_of, positive_int, probability
from .._base.sample import Sample, read_sample
from .._base.tables import as_rows
from .._base.workspace import Workspace, length, parse_memory
from ._decision import decide, drop_failures
from ._result import TestResult


class Replicator(Protocol):
    def replicates(self, part: slice) -> Tensor: ...

    def bytes_per_replicate(self) -> int: ...


@dataclasses.dataclass(frozen=True)
class Outcome:
    statistics: Tensor  # (kernels,)
    replicates: Tensor  # (kernels, B); not finite where a refit failed
    failure: str = "their replicate was not finite"
    v_form: tuple[Tensor, ...] = ()  # as in `Scheme`


class ResamplingTest(nn.Module):
    def __init__(
        self,
        n_resamples: int,
        alpha: float,
        nan_policy: str,
        progress: bool,
        max_memory: float | str,
    ) -> None:
        super().__init__()
        self.n_resamples = positive_int("n_resamples", n_resamples)
        self.alpha = probability("alpha", alpha)
        self.nan_policy = one_of("nan_policy", nan_policy, ("raise", "omit"))
        self.progress = bool(progress)
        self.max_memory = parse_memory(max_memory)

    def _read(self, x: Any, context: Any = None) -> Sample:
        return read_sample(x, context, omit=self.nan_policy == "omit")

    def _workspace(self, sample: Sample, *, quiet: bool = False) -> Workspace:
        return Workspace(sample.x.device, self.max_memory, self.progress and not quiet)

    def _result(
        self,
        outcome: Outcome,
        sample: Sample,
        workspace: Workspace,
        *,
        method: str,
        bootstrap: str,
        model: Any,
        parameters: State,
        labels: Sequence[str] = (),
        caution: Callable[[], str | None] = lambda: None,
    ) -> TestResult:
        if not outcome.statistics.isfinite().all():
            raise ValueError(
                "The statistic is not finite. Check the kernel, and whether the model's scores "
                "overflow: float64 data give more room."
            )
        null = drop_failures(outcome.replicates, outcome.failure, workspace)
        decision = decide(outcome.statistics, null, self.alpha, workspace)
        if decision.pvalue > self.alpha and (message := caution()):
            workspace.warn(message)
        return TestResult(
            statistic=float(outcome.statistics[decision.kernel]),
            pvalue=decision.pvalue,
            critical_value=decision.critical_value,
            reject=decision.pvalue <= self.alpha,
            alpha=self.alpha,
            null_distribution=null[decision.kernel].to(sample.dtype, copy=True),
            model=model,
            parameters={name: value.detach().clone() for name, value in parameters.items()},
            bootstrap=bootstrap,
            n_samples=len(sample),
            n_failed=outcome.replicates.shape[1] - null.shape[1],
            n_omitted=sample.n_omitted,
            kernel_pvalues=dict(zip(labels, decision.kernel_pvalues, strict=False)),
            warnings=tuple(workspace.warnings),
            method=method,
        )


def replicate(scheme: Replicator, share: slice, workspace: Workspace) -> list[Tensor]:
    """The replicates in `share`, a chunk at a time."""
    parts = []
    try:
        for chunk in workspace.slices_to_hold(
            length(share), scheme.bytes_per_replicate(), share.start
        ):
            workspace.progress.begin(chunk, share.stop)
            parts.append(scheme.replicates(chunk).detach())
            workspace.progress.reach(1.0)
    finally:
        workspace.progress.close()
    return parts


def read_indices(indices: Any, sample: Sample) -> Tensor | None:
    if indices is None:
        return None
    rows, n = as_rows(indices, "indices")[0], len(sample)
    integers = not rows.is_floating_point() and rows.dtype != torch.bool
    if not integers or rows.ndim != 2 or rows.shape[1] != n or not len(rows):
        raise ValueError(
            f"indices must be integers of shape (B, {n}); got {rows.dtype} of shape "
            f"{tuple(rows.shape)}."
        )
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"indices must lie between 0 and {n - 1}.")
    return rows.to(sample.x.device, torch.int64)
