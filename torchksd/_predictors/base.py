"""What a predictor is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from .._data.reading import read_censored, read_sample, read_weights, with_whole_numbers
from .._data.recording import Resolution
from .._data.sample import Sample
from .._runtime.memory import Workspace
from .._runtime.processes import ONE_PROCESS, Processes

MOST_RESAMPLES = 10**6
MOST_COMPANIONS = 20
FEWEST_COMPANIONS = 4
MOST_NUMBERS = 2**21


class Batches(list[tuple[Any, Any]]):
    """One process's validation batches, each as (x, context). There may be none."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options are checked already. Those that hold rows are as given."""

    model: Any
    x: Any
    seed: int
    n_resamples: int
    nan_policy: str
    max_memory: int
    context: Any = None
    fit: Any = None
    mask: Any = None
    groups: Any = None
    weights: Any = None
    censored: Any = None
    resolution: Resolution = None
    rounding: str = "nearest"
    features: Mapping[str, Callable[..., Any]] | None = None
    checks: tuple[str, ...] | None = None
    alpha: float = 0.05
    tolerance: float | None = None
    progress: bool = False
    monitoring: bool = False  # in a training loop: few companions, and no findings
    processes: Processes = ONE_PROCESS  # if there are several, x is this one's `Batches`

    def read(self, device: torch.device | None = None) -> Sample:
        """x and its context. Input that has no device of its own goes to `device`."""
        sample = read_sample(
            self.x,
            self.context,
            omit=self.nan_policy == "omit",
            keep=self.nan_policy == "keep",
            labels=True,
            mask=self.mask,
            device=device,
        )
        sample = replace(sample, x=sample.x.contiguous())  # the layout would order a chain's noise
        return read_censored(self.censored, read_weights(self.weights, with_whole_numbers(sample)))

    def workspace(self, device: torch.device) -> Workspace:
        return Workspace(device, self.max_memory, self.progress)


class Skip(Exception):
    """A check cannot run. The message says why."""


class DoesNotApply(Skip):
    """A check is for another kind of model or data, so the report need not mention it."""
