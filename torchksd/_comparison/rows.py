"""The rows that every model is scored on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._data.reading import read_censored, read_groups, read_weights
from .._data.recording import stated_grid
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._predictors.base import Request
from .._report.numbers import listing
from .._runtime.memory import Workspace


@dataclass(frozen=True, kw_only=True)
class SharedRequest(Request):
    """The sources of all the models get the same rows, which are read once."""

    shared: Workspace  # it holds the warnings of all of them
    sample: Sample | None = None

    def read(self, device: torch.device | None = None) -> Sample:
        return super().read(device) if self.sample is None else self.sample

    def workspace(self, device: torch.device) -> Workspace:
        own = super().workspace(device)
        own.warnings, own.advised = self.shared.warnings, self.shared.advised
        return own


@dataclass
class Rows:
    sample: Sample
    groups: Tensor | None = None
    unit: str = "row"
    cluster: str = "group"  # what the user calls a group
    steps: Tensor | None = None  # (n, 2): the sequence and the step, if a row is a step
    notes: list[str] = field(default_factory=list)

    @property
    def has_missing_cells(self) -> bool:
        """Among those that count."""
        missing = self.sample.x.isnan()
        return bool((missing if self.sample.mask is None else missing & self.sample.mask).any())

    def weights(self) -> Tensor:
        sample = self.sample
        return sample.x.new_ones(len(sample)) if sample.weights is None else sample.weights

    def name(self, rows: Tensor) -> str:
        """As the user knows them."""
        if self.steps is not None:
            steps = [f"step {t} of sequence {i}" for i, t in self.steps[rows[:3]].tolist()]
            return listing(steps + [f"{len(rows) - 3:,} more"] * (len(rows) > 3))
        names = self.sample.positions()[rows].tolist()
        if self.sample.row_index is not None:
            names = list(self.sample.row_index[names])
        return f"row{'s' * (len(names) > 1)} {listing(names)}"


def read_rows(sample: Sample, request: SharedRequest, given: Mapping[str, Any]) -> Rows:
    sample = read_censored(given.get("censored"), read_weights(given.get("weights"), sample))
    request.shared.keep(sample.advice)
    rows = Rows(with_grid(sample, request))
    if given.get("groups") is not None:
        rows.groups = read_groups(given["groups"], sample, request.shared.advise)
    if sample.censored is not None:
        sides = flatten_rows(sample.censored)
        above, below = (int((sides == side).any(1).sum()) for side in (1, -1))
        rows.notes.append(
            f"The real value lies above the recorded one in {above:,} rows, and below it in "
            f"{below:,}."
        )
    return rows


def with_grid(sample: Sample, request: SharedRequest) -> Sample:
    x, warn = flatten_rows(sample.x), request.shared.advise
    grid = stated_grid(x, request.resolution, request.rounding, sample.columns, warn)
    return replace(sample, grid=grid)
