"""The user's sequences, batch by batch, with the steps that count."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...._base import Workspace
from ...._data import Columns, as_rows, batches, is_loader, read_mask
from ..request import Batches, Request

_IGNORED = -100  # as a label, it marks a step that does not count


@dataclass(frozen=True)
class Batch:
    """b sequences of T steps."""

    x: Tensor  # (b, T, *event)
    present: Tensor  # (b, T): the steps that are not padding
    counted: Tensor  # (b, T)
    numbers: Tensor  # (b,): each sequence's place in the user's x
    fields: dict[str, Tensor] | None = None  # all of a tokenizer's output, if x came as one
    context: Tensor | None = None  # (b, ...) or (b, T, ...)
    context_names: Columns = None
    n_omitted: int = 0  # steps that would count if they were finite

    def part(self, rows: slice) -> "Batch":
        return replace(
            self,
            x=self.x[rows],
            present=self.present[rows],
            counted=self.counted[rows],
            numbers=self.numbers[rows],
            fields=self.fields and {name: field[rows] for name, field in self.fields.items()},
            context=None if self.context is None else self.context[rows],
        )

    def place(self, flags: Tensor) -> str:
        """The first step that has one of the (b, T) flags."""
        sequence, step = flags.nonzero()[0].tolist()
        return f"step {step} of sequence {int(self.numbers[sequence])}"


def read_batches(request: Request, workspace: Workspace) -> Iterator[Batch]:
    device = workspace.device
    paired = request.context is not None and request.context is request.x
    mask = None if request.mask is None else as_rows(request.mask, "mask")[0]
    context, names = None, None
    if request.context is not None and not paired:
        context, names = as_rows(request.context, "context")
    whole = not (is_loader(request.x) or isinstance(request.x, Batches))
    start = 0
    for x, own_context in _pairs(request.x, paired, workspace):
        batch = _read(x, start, device)
        rows = slice(start, None if whole else start + len(batch.x))
        start += len(batch.x)
        if mask is not None:
            chosen = mask[rows]
            if whole or chosen.any():  # a batch of a loader may have nothing that counts
                chosen = read_mask(chosen, batch.x.shape)
            elif len(chosen) < len(batch.x):
                break
            batch = replace(batch, counted=batch.counted & _all_cells(chosen.bool().to(device)))
        if context is not None or own_context is not None:
            given = as_rows(own_context, "context")[0] if context is None else context[rows]
            if len(given) != len(batch.x):
                raise ValueError("context must have one row for each sequence of x.")
            batch = replace(batch, context=given.detach().to(device), context_names=names)
        yield _without_missing(batch, request.nan_policy)
    for name, values in (("mask", mask), ("context", context)):
        if values is not None and len(values) != start:
            raise ValueError(f"{name} has {len(values)} rows; give one for each sequence of x.")


def _pairs(x: Any, paired: bool, workspace: Workspace) -> Iterator[tuple[Any, Any]]:
    """Each batch as (x, context)."""
    if isinstance(x, Batches):
        yield from x
    elif not is_loader(x):
        yield x, None
    else:
        for batch in batches(x, pairs=paired, warn=workspace.advise):
            parts = batch if isinstance(batch, list | tuple) else [batch]
            if paired and len(parts) < 2:
                raise ValueError("To be both x and context, a DataLoader must yield such pairs.")
            yield parts[0], parts[1] if paired else None


def _read(given: Any, start: int, device: torch.device) -> Batch:
    if isinstance(given, Mapping) and "input_ids" not in given:
        raise TypeError(
            f"x has the keys {list(given)}, and no 'input_ids'. Pass a tokenizer's output, or the "
            "sequences themselves, of shape (n, T, ...)."
        )
    x, present = _padded(given["input_ids"] if isinstance(given, Mapping) else given, "x", device)
    numbers = torch.arange(start, start + len(x), device=device)
    if not isinstance(given, Mapping):
        return Batch(x, present, present, numbers)
    fields = {
        name: _padded(field, name, device)[0]
        for name, field in given.items()
        if name in ("attention_mask", "labels", "position_ids", "token_type_ids")
        and not (name == "labels" and getattr(field, "ndim", 2) == 1)  # a class for each text
    }
    for name, field in fields.items():
        if field.shape != x.shape:
            raise ValueError(
                f"{name} has shape {tuple(field.shape)}, and input_ids has {tuple(x.shape)}."
            )
    present = present & fields.get("attention_mask", present).bool()
    labels = fields.get("labels", x)
    counted = present & (labels != _IGNORED)
    if (counted & (labels != x)).any():
        raise ValueError(
            f"labels must be the input_ids, not shifted, with {_IGNORED} at the steps that do not "
            "count. Drop the labels, and pass mask= if some steps should be left out."
        )
    others = {
        name: field.to(device)
        for name, field in given.items()
        if isinstance(field, Tensor) and field.shape[:1] == x.shape[:1]
    }
    return Batch(x, present, counted, numbers, others | fields | {"input_ids": x})


def _padded(sequences: Any, name: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """(b, T, ...) values, padded with 0 if they differ in length, and which steps were given."""
    is_list = isinstance(sequences, list | tuple)
    if isinstance(sequences, str) or (is_list and any(isinstance(s, str) for s in sequences)):
        raise TypeError("x holds text. Pass tokenizer(texts, padding=True, return_tensors='pt').")
    lengths = None
    if is_list and sequences and all(_has_steps(sequence) for sequence in sequences):
        lengths = [len(sequence) for sequence in sequences]
        values = pad_sequence([as_rows(each, name)[0] for each in sequences], batch_first=True)
    else:
        values = as_rows(sequences, name)[0]
    if values.ndim < 2 or not values.numel():
        raise ValueError(
            f"{name} must have shape (sequences, steps, ...); got {tuple(values.shape)}. For one "
            "sequence, pass x[None]."
        )
    steps = torch.arange(values.shape[1], device=device)
    ends = steps.new_tensor(lengths or [len(steps)] * len(values))
    return values.detach().to(device), steps < ends[:, None]


def _has_steps(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _all_cells(flags: Tensor) -> Tensor:
    """(b, T, ...) to (b, T)."""
    return flags.reshape(len(flags), flags.shape[1] if flags.ndim > 1 else 1, -1).all(2)


def _without_missing(batch: Batch, nan_policy: str) -> Batch:
    missing = batch.counted & ~_all_cells(batch.x.isfinite())
    if missing.any() and nan_policy != "omit":
        raise ValueError(
            f"x is not finite at {batch.place(missing)}. Leave such steps out, with mask= or "
            "nan_policy='omit'."
        )
    return replace(batch, counted=batch.counted & ~missing, n_omitted=int(missing.sum()))
