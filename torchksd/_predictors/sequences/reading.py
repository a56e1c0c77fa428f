"""The user's sequences, batch by batch, with the steps that count and the texts that they hold.

Many models ignore the attention mask, or count positions in their own way. So padding that comes
first, and texts that are packed into one row, would change their laws.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._data.loaders import batches, is_loader
from ..._data.reading import read_mask
from ..._data.tables import Names, as_rows, check_indexes, index_of, read_table
from ..._runtime.devices import CPU
from ..._runtime.workspace import Workspace
from ..base import Batches, Request

IGNORED = -100  # as a label, it marks a step that does not count
_OF_TOKENS = ("input_ids", "attention_mask", "labels", "position_ids", "token_type_ids", "seq_idx")
_OF_TARGETS = ("labels", "decoder_input_ids", "decoder_attention_mask")  # where there is an encoder
# What flash attention needs to know of packed texts. Only their ends are read.
_OF_PACKING = ("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k")


@dataclass(frozen=True)
class Batch:
    """b sequences of T steps."""

    x: Tensor  # (b, T, *event)
    present: Tensor  # (b, T): the steps that are not padding
    counted: Tensor  # (b, T)
    numbers: Tensor  # (b,): each sequence's place in the user's x
    steps: Tensor  # (b, T): each step's place there
    fields: dict[str, Any] | None = None  # all of a tokenizer's output, if x came as one
    by_step: frozenset[str] = frozenset()  # the fields that have an entry for each step
    context: Tensor | None = None  # (b, ...) or (b, T, ...)
    context_names: Names = None
    context_codings: dict[int, Any] | None = None
    n_omitted: int = 0  # steps that would count if they were finite

    @property
    def holds_tokens(self) -> bool:
        return self.x.ndim == 2 and not self.x.is_floating_point()

    @property
    def is_divisible(self) -> bool:
        """False if a field's entries cannot be told apart by row, as the patches of images."""
        shared = (field for field in (self.fields or {}).values() if not self._is_by_row(field))
        return not any(map(_has_steps, shared))

    def part(self, rows: slice, length: int | None = None) -> "Batch":
        """Some sequences, or their first steps."""
        return self.take(rows, (rows, slice(length)))

    def trimmed(self, rows: slice) -> "Batch":
        """Some sequences, without the padding that they all end in."""
        used = self.present[rows].any(0).nonzero()
        return self.part(rows, int(used[-1]) + 1 if len(used) else None)

    def take(self, rows: slice | Tensor, cells: tuple[Any, Any]) -> "Batch":
        """`rows` indexes what has an entry for each sequence, and `cells` for each step."""
        is_divisible = self.is_divisible

        def of_field(name: str, field: Any) -> Any:
            if name in self.by_step:
                return field[cells]
            if not (is_divisible and self._is_by_row(field)):
                return field
            if isinstance(rows, slice):
                return field[rows]
            if isinstance(field, Tensor):
                return field[rows.to(field.device)]
            return [field[row] for row in rows.tolist()]

        context = self.context
        if context is not None:
            context = context[cells if context.shape[:2] == self.present.shape else rows]
        fields = self.fields and {name: of_field(name, f) for name, f in self.fields.items()}
        own = {name: getattr(self, name)[cells] for name in ("x", "present", "counted", "steps")}
        return replace(self, **own, numbers=self.numbers[rows], fields=fields, context=context)

    def to(self, device: torch.device) -> "Batch":
        moved = replace(self, **_moved(vars(self), device))
        return replace(moved, fields=self.fields and _moved(self.fields, device))

    def place(self, flags: Tensor, index: int = 0) -> str:
        """One of the steps that have the (b, T) flags; by default the first."""
        sequence, step = flags.nonzero()[index].tolist()
        return f"step {int(self.steps[sequence, step])} of sequence {int(self.numbers[sequence])}"

    def _is_by_row(self, field: Any) -> bool:
        return _has_steps(field) and len(field) == len(self.x)


def _moved(values: dict[str, Any], device: torch.device) -> dict[str, Any]:
    return {name: v.to(device) if isinstance(v, Tensor) else v for name, v in values.items()}


def read_batches(request: Request, workspace: Workspace, has_encoder: bool) -> Iterator[Batch]:
    """On the CPU, so that all can be held at once. With an encoder, the steps are the labels."""
    paired = request.context is not None and request.context is request.x
    mask = None if request.mask is None else as_rows(request.mask, "mask")[0]
    context, names, codings = None, None, None
    if request.context is not None and not paired:
        table = read_table(request.context, "context", warn=workspace.advise)
        context, names, codings = table.rows, table.names, table.codings or None
    for name, other in (("mask", request.mask), ("context", request.context)):
        check_indexes(index_of(request.x), "x", index_of(other), name, workspace.advise)
    whole = not (is_loader(request.x) or isinstance(request.x, Batches))
    start = 0
    for x, own_context in _pairs(request.x, paired, workspace):
        batch = _read(x, start, has_encoder)
        rows = slice(start, None if whole else start + len(batch.x))
        start += len(batch.x)
        if mask is not None:
            chosen = mask[rows]
            if whole or chosen.any():  # a batch of a loader may have nothing that counts
                chosen = read_mask(chosen, batch.x.shape)
            elif len(chosen) < len(batch.x):
                break
            batch = replace(batch, counted=batch.counted & _all_cells(chosen.bool().cpu()))
        if context is not None or own_context is not None:
            given = as_rows(own_context, "context")[0] if context is None else context[rows]
            if len(given) != len(batch.x):
                raise ValueError("context must have one row for each sequence of x.")
            if codings and given.shape[:2] == batch.present.shape:
                raise TypeError(
                    "A context that has a value for each step must hold numbers. Give each label "
                    "a number, or pass one label for each sequence."
                )
            given = given.detach().cpu()
            batch = replace(batch, context=given, context_names=names, context_codings=codings)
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


def _read(given: Any, start: int, has_encoder: bool) -> Batch:
    """One batch, whose first sequence has the number `start`."""
    key = "labels" if has_encoder else "input_ids"
    if isinstance(given, Mapping) and key not in given:
        raise TypeError(
            f"x has the keys {list(given)}, and no {key!r}. Pass a tokenizer's or a collator's "
            "output, or the sequences themselves, of shape (n, T, ...)."
        )
    x, present = _padded(given[key] if isinstance(given, Mapping) else given, "x")
    numbers = torch.arange(start, start + len(x), device=CPU)
    steps = torch.arange(x.shape[1], device=CPU).expand_as(present)
    if not isinstance(given, Mapping):
        counted = present & (x != IGNORED) if has_encoder else present
        return Batch(x, present, counted, numbers, steps)
    fields, by_step = _read_fields(given, key, x.shape)
    labels = fields["labels"] if "labels" in by_step else x
    mask = fields.get("decoder_attention_mask" if has_encoder else "attention_mask", present)
    present = present & mask.bool()
    counted = present & (labels != IGNORED)
    if (counted & (labels != x)).any():
        raise ValueError(
            f"labels must be the input_ids, not shifted, with {IGNORED} at the steps that do not "
            "count. Drop the labels, and pass mask= if some steps should be left out."
        )
    return Batch(x, present, counted, numbers, steps, fields, by_step)


def _read_fields(
    given: Mapping[str, Any], key: str, shape: torch.Size
) -> tuple[dict[str, Any], frozenset[str]]:
    """Every field, and the names of those that have an entry for each step of `given[key]`."""
    known = _OF_TOKENS if key == "input_ids" else _OF_TARGETS
    fields, by_step = {}, set()
    for name, field in given.items():
        if field is None or name in _OF_PACKING:
            continue
        is_class = name == "labels" and _has_steps(field) and not _has_steps(field[0])
        if name in _OF_TOKENS + _OF_TARGETS and not is_class:
            field = _padded(field, name)[0]
        elif isinstance(field, np.ndarray) and field.dtype.kind in "biuf":
            field = as_rows(field, name)[0] if field.ndim else field.item()
        if name in known and not is_class:
            if field.shape != shape:
                own = tuple(field.shape)
                raise ValueError(f"{name} has shape {own}, and {key} has {tuple(shape)}.")
            by_step.add(name)
        elif key == "input_ids" and _marks_steps(name, field, shape):
            by_step.add(name)
        fields[name] = field.detach().cpu() if isinstance(field, Tensor) else field
    if "cu_seq_lens_q" in given and shape[0] == 1:
        ends = torch.as_tensor(given["cu_seq_lens_q"], device=CPU).flatten()
        fields["seq_idx"] = (torch.arange(shape[1], device=CPU)[:, None] >= ends).sum(1)[None]
        by_step.add("seq_idx")
    return fields, frozenset(by_step)


def _marks_steps(name: str, field: Any, shape: torch.Size) -> bool:
    """Features of images, of sound or from an encoder may have this shape by chance."""
    if not isinstance(field, Tensor) or name.startswith(("encoder_", "image_", "pixel_")):
        return False
    return field.shape == shape or (field.shape[:2] == shape and not field.is_floating_point())


def _padded(sequences: Any, name: str) -> tuple[Tensor, Tensor]:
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
    steps = torch.arange(values.shape[1], device=CPU)
    ends = steps.new_tensor(lengths or [len(steps)] * len(values))
    return values.detach().cpu(), steps < ends[:, None]


def _has_steps(value: Any) -> bool:
    """Whether it has a first axis."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _all_cells(flags: Tensor) -> Tensor:
    """(b, T, ...) to (b, T)."""
    return flags.reshape(len(flags), flags.shape[1] if flags.ndim > 1 else 1, -1).all(2)


def _without_missing(batch: Batch, nan_policy: str) -> Batch:
    """Steps that are not finite are refused, or stop counting if the policy is "omit"."""
    missing = batch.counted & ~_all_cells(batch.x.isfinite())
    if missing.any() and nan_policy != "omit":
        raise ValueError(
            f"x is not finite at {batch.place(missing)}. Leave such steps out, with mask= or "
            "nan_policy='omit'."
        )
    return replace(batch, counted=batch.counted & ~missing, n_omitted=int(missing.sum()))


def text_starts(batch: Batch) -> Tensor:
    """(b, T): the first step of each text."""
    starts = batch.present & (batch.present.cumsum(1) == 1)
    fields = {name: v for name, v in (batch.fields or {}).items() if name in batch.by_step}
    follows = batch.present[:, 1:] & batch.present[:, :-1]
    if "position_ids" in fields:
        # Steps may share a position, as an image's do, so only the lowest marks a start.
        positions = fields["position_ids"]
        lowest = positions.where(batch.present, positions.max()).amin(1, keepdim=True)
        starts[:, 1:] |= follows & (positions[:, 1:] == lowest)
    if "seq_idx" in fields:
        starts[:, 1:] |= follows & (fields["seq_idx"].diff() != 0)
    return starts


def one_text_a_row(batch: Batch) -> Batch:
    """Unpack the texts, and move their padding to the end.

    The batch keeps its width unless it was packed, as a model may need that width.
    """
    if batch.fields is None:
        return batch
    starts = text_starts(batch)
    rows, steps = batch.present.nonzero().T
    text = starts[batch.present].cumsum(0) - 1
    lengths = text.bincount()
    is_packed = bool((starts.sum(1) > 1).any())
    places = torch.arange(int(lengths.max()) if is_packed else starts.shape[1], device=rows.device)
    present = places < lengths[:, None]
    if not torch.equal(present, batch.present):
        first = lengths.cumsum(0) - lengths
        columns = steps[first, None].repeat(1, len(places))
        columns[present] = steps
        batch = batch.take(rows[first], (rows[first, None], columns))
        batch = replace(batch, present=present, counted=batch.counted & present)
        batch = _with_padding_marked(batch)
    return batch


def _with_padding_marked(batch: Batch) -> Batch:
    """The model's inputs, with the usual fillers at the steps that are not present."""
    fields = dict(batch.fields or {})
    by_step = batch.by_step
    if "input_ids" in by_step:
        fields.setdefault("attention_mask", batch.present.long())
        by_step |= {"attention_mask"}
    for name in by_step & fields.keys():
        present = batch.present.view(*batch.present.shape, *[1] * (fields[name].ndim - 2))
        fields[name] = fields[name].masked_fill(~present, IGNORED if name == "labels" else 0)
    return replace(batch, fields=fields, by_step=by_step)


def left_out_tokens(batches: list[Batch]) -> list[int]:
    """The tokens that are masked for what they are, as end tokens are where they also pad.

    Such tokens end nearly all the runs of steps that count, and never count themselves. A step
    then counts only if it holds some other token, so its law must be taken given that.
    """
    batches = [batch for batch in batches if batch.holds_tokens]
    if not batches:
        return []
    ends = [
        batch.x[:, 1:][batch.counted[:, :-1] & (batch.present & ~batch.counted)[:, 1:]].long()
        for batch in batches
    ]
    tokens, counts = torch.cat(ends).unique(return_counts=True)
    counted = torch.cat([batch.x[batch.counted].long() for batch in batches])
    never = (counts > 1) & (tokens >= 0) & ~torch.isin(tokens, counted)
    return list(tokens[never].tolist()) if counts[never].sum() > 0.9 * counts.sum() else []
