"""Autoregressive models as entrants. Each step that all of them predict is a row."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._data import Sample, column_names, flatten_rows, row_numbers
from ..criticism import SequenceSource
from ._entrant import Entrant, LackError, Parts
from ._rows import Rows, SharedRequest, read_rows, with_grid

_STRETCHES = 20  # into which a lone sequence is cut


class SequenceEntrant(Entrant):
    def __init__(
        self, name: Any, request: SharedRequest, rows: Rows, source: SequenceSource
    ) -> None:
        super().__init__(name, request, rows)
        self.source, self.steps = source, source.steps
        # Beside other kinds of model, a row is a whole sequence.
        self.picked = None if rows.steps is None else _find(source, _keys(*rows.steps.T))

    def masses(self) -> tuple[bool, ...]:
        steps = self.steps
        if steps.log_p[:, 0].isnan().any():
            raise LackError("has no normalised density")
        is_mass = self.source.of_tokens or not steps.x[:, 1:].frac().any()
        if self.request.resolution is not None and not is_mass:
            raise LackError("has no probability for a rounded step")
        cells = flatten_rows(self.sample.x)
        counted = cells.numel() if self.sample.mask is None else int(self.sample.mask.sum())
        if self.picked is None and counted != steps.x[self._in_sample(), 0].numel():
            raise LackError("does not predict every step (leave the others out with mask=)")
        return (is_mass,) * cells.shape[1]

    def log_prob(self) -> Tensor:
        values = self.steps.log_p[:, 0].to(self.sample.x)
        if self.picked is not None:
            return values[self.picked]
        used = self._in_sample().to(values.device)
        rows = torch.searchsorted(
            self.sample.positions(), self.steps.sequence.to(used.device)[used]
        )
        return values.new_zeros(len(self.sample)).index_add_(0, rows, values[used])

    def require_draws(self) -> None:
        if self.source.of_tokens:
            raise LackError("predicts tokens, which are not numbers")
        if self.picked is None:
            raise LackError("draws only one step ahead, where the others draw whole rows")

    def draws(self, count: int | None = None) -> Parts:
        assert self.picked is not None
        for rows in self.parts_of(None, self.steps.x.shape[1]):
            yield rows, self.steps.x[self.picked[rows].to(self.steps.x.device), 1:].to(rows.device)

    def _in_sample(self) -> Tensor:
        """Which steps are of a sequence that is one of the rows."""
        return torch.isin(self.steps.sequence, self.sample.positions().to(self.steps.sequence))


def rows_of_steps(
    sources: Sequence[SequenceSource], request: SharedRequest, given: Mapping[str, Any]
) -> Rows:
    """`given` has the groups and the weights, which are for whole sequences."""
    all_keys = [_keys(source.steps.sequence, source.steps.step) for source in sources]
    keys = reduce(lambda ours, theirs: ours[torch.isin(ours, theirs.to(ours))], all_keys)
    if len(keys) < 2:
        raise ValueError("The models predict no steps in common. Check the mask and the laws.")
    first = sources[0]
    steps, picked, run = first.steps, _find(first, keys), first.run
    whole = Sample(steps.x.new_zeros(run.n_sequences, 1), None, torch.float64)
    by_sequence = read_rows(whole, replace(request, resolution=None), given)
    numbers, remaining = row_numbers(request.x), by_sequence.sample.positions()
    if numbers is not None and len(numbers) == run.n_sequences:  # a loader picked only some
        remaining = numbers.to(remaining)[remaining]
    picked = picked[torch.isin(steps.sequence[picked], remaining)]
    sequence = steps.sequence[picked]
    owner, weights = torch.searchsorted(remaining, sequence), by_sequence.sample.weights
    context = steps.context[picked]
    names = column_names(run.context_names, "context", context.shape[1:])
    sample = Sample(
        steps.x[picked, 0],
        torch.cat([context, steps.position[picked, None].to(context)], 1),
        torch.float64,
        context_names=(*names, "the step"),
        context_codings=run.context_codings,
        weights=None if weights is None else weights[owner],
    )
    rows = Rows(
        sample if first.of_tokens else with_grid(sample, request),
        groups=owner if by_sequence.groups is None else by_sequence.groups[owner],
        unit="token" if first.of_tokens else "step",
        cluster="sequence" if by_sequence.groups is None else "group",
        steps=torch.stack([sequence, steps.step[picked]], 1),
    )
    if (sequence == sequence[0]).all():
        rows.groups = torch.arange(len(picked), device=keys.device) * _STRETCHES // len(picked)
        rows.notes.append(
            f"There is one sequence, so the intervals take {_STRETCHES} stretches of it to be "
            "independent."
        )
    if left_out := max(map(len, all_keys)) - len(keys):
        rows.notes.append(f"{left_out:,} steps were left out, as not every model predicts them.")
    return rows


def _keys(sequence: Tensor, step: Tensor) -> Tensor:
    return sequence * 2**32 + step


def _find(source: SequenceSource, keys: Tensor) -> Tensor:
    """The places of some steps among the source's."""
    ordered, order = _keys(source.steps.sequence, source.steps.step).to(keys).sort()
    return order[torch.searchsorted(ordered, keys)]
