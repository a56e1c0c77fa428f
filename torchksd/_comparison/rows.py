"""The rows that every model is scored on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._data.loaders import row_numbers
from .._data.sample import Sample, column_names, take_rows
from .._model.suitability import require_rows
from .._predictors.base import Request
from .._predictors.sequences.predictor import SequencePredictor
from .._report.numbers import name_rows, name_steps
from .._runtime.errors import Advice

_STRETCHES = 20  # into which a lone sequence is cut


@dataclass
class Rows:
    request: Request
    sample: Sample
    given: Sample  # the user's own rows, which are the sequences if a row here is a step
    unit: str = "row"
    cluster: str = "group"  # what the user calls a group
    steps: Tensor | None = None  # (n, 2): the sequence and the step, if a row is a step
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, request: Request, sample: Sample | None = None) -> "Rows":
        sample = request.read() if sample is None else sample
        require_rows(len(sample), 2)
        return cls(request, sample, sample)

    def advise(self, advice: Advice | None) -> None:
        self.request.log.advise(advice)

    def name(self, rows: Tensor) -> str:
        """As the user knows them."""
        if self.steps is not None:
            return name_steps(self.steps[rows].tolist())
        names = self.sample.positions()[rows].tolist()
        if self.sample.row_index is not None:
            names = list(self.sample.row_index[names])
        return name_rows(names)


def rows_of_steps(predictors: Sequence[SequencePredictor], request: Request) -> Rows:
    """The steps that all of them predict, which become their rows.

    The user's groups and weights are for whole sequences.
    """
    all_keys = [predictor.keys() for predictor in predictors]
    keys = reduce(lambda ours, theirs: ours[torch.isin(ours, theirs.to(ours))], all_keys)
    if len(keys) < 2:
        raise ValueError("The models predict no steps in common. Check the mask and the laws.")
    first = predictors[0]
    steps, picked, run = first.steps, first.find(keys), first.run
    numbers = row_numbers(request.x)  # a loader may have picked only some
    numbers = numbers.to(keys) if numbers is not None and len(numbers) == run.n_sequences else None
    given = request.with_fields(Sample(steps.x.new_zeros(run.n_sequences, 1), row_numbers=numbers))
    picked = picked[torch.isin(steps.sequence[picked], given.positions())]
    sequence, context = steps.sequence[picked], steps.context[picked]
    owner = torch.searchsorted(given.positions(), sequence)
    inherited = take_rows(given, owner)
    sample = replace(
        inherited,
        x=steps.x[picked, 0],
        context=torch.cat([context, steps.position[picked, None].to(context)], 1),
        groups=owner if inherited.groups is None else inherited.groups,
        context_names=(*column_names(run.context_names, "context", context.shape[1:]), "the step"),
        context_codings=run.context_codings,
        kept=None,
        row_numbers=sequence,
    )
    if not first.of_tokens:
        sample = request.with_grid(sample, request.log.advise)
    unit = "token" if first.of_tokens else "step"
    cluster = "sequence" if given.groups is None else "group"
    places = torch.stack([sequence, steps.step[picked]], 1)
    rows = Rows(request, sample, given, unit, cluster, steps=places)
    if (sequence == sequence[0]).all():
        stretches = torch.arange(len(picked), device=keys.device) * _STRETCHES // len(picked)
        rows.sample = replace(rows.sample, groups=stretches)
        rows.notes.append(
            f"There is one sequence, so the intervals take {_STRETCHES} stretches of it to be "
            "independent."
        )
    if left_out := max(map(len, all_keys)) - len(keys):
        rows.notes.append(f"{left_out:,} steps were left out, as not every model predicts them.")
    keys = all_keys[0][picked]
    for predictor in predictors:
        predictor.sample, predictor.picked = rows.sample, predictor.find(keys)
    return rows


@contextmanager
def blaming(name: Any) -> Iterator[None]:
    """Says which model an error is about."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError, IndexError) as error:
        if error.args and isinstance(error.args[0], str):
            error.args = (f"For the model {name!r}: {error.args[0]}", *error.args[1:])
        raise
