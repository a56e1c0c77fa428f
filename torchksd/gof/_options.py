"""The options of any resampling test: on a module for the user, and as a value for the work."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from .._base import DEFAULT_MAX_MEMORY, Workspace, one_of, parse_memory, probability, resample_count
from .._data import Sample, as_rows, read_sample


@dataclass(frozen=True, kw_only=True)
class Options:
    n_resamples: int = 999
    alpha: float = 0.05
    nan_policy: str = "raise"
    progress: bool = False
    max_memory: float | str = DEFAULT_MAX_MEMORY

    def read(self, x: Any, context: Any = None) -> Sample:
        return read_sample(x, context, omit=self.nan_policy == "omit")

    def workspace(self, sample: Sample, *, quiet: bool = False) -> Workspace:
        workspace = Workspace(sample.x.device, self.max_memory, self.progress and not quiet)
        workspace.keep(sample.advice)
        return workspace


_MOST_RESAMPLES = 10**7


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
        self.n_resamples = resample_count(n_resamples, _MOST_RESAMPLES)
        self.alpha = probability("alpha", alpha)
        self.nan_policy = one_of("nan_policy", nan_policy, ("raise", "omit"))
        self.progress = bool(progress)
        self.max_memory = parse_memory(max_memory)


def options_of(test: ResamplingTest) -> dict[str, Any]:
    """The arguments of `Options`."""
    return {field.name: getattr(test, field.name) for field in fields(Options)}


def read_indices(indices: Any, sample: Sample) -> Tensor | None:
    if indices is None:
        return None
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
