"""Each text in a row of its own, with its padding after it. No causal model can see that padding.

Many models ignore the attention mask, or count positions in their own way. So padding that comes
first, and texts that are packed into one row, would change their laws.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .reading import IGNORED, Batch


def text_starts(batch: Batch) -> Tensor:
    """(b, T): the first step of each text."""
    starts = batch.present & (batch.present.cumsum(1) == 1)
    fields = {name: v for name, v in (batch.fields or {}).items() if name in batch.by_step}
    follows = batch.present[:, 1:] & batch.present[:, :-1]
    if "position_ids" in fields:
        starts[:, 1:] |= follows & _restarts(fields["position_ids"], batch.present)
    if "seq_idx" in fields:
        starts[:, 1:] |= follows & (fields["seq_idx"].diff() != 0)
    return starts


def one_text_a_row(batch: Batch) -> Batch:
    """The batch keeps its width unless it was packed, as a model may need that width."""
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


def _restarts(positions: Tensor, present: Tensor) -> Tensor:
    """(b, T − 1). Steps may share a position, as an image's do, so only the lowest counts."""
    lowest = positions.where(present, positions.max()).amin(1, keepdim=True)
    return positions[:, 1:] == lowest


def _with_padding_marked(batch: Batch) -> Batch:
    fields = dict(batch.fields or {})
    if "input_ids" in batch.by_step:
        fields.setdefault("attention_mask", batch.present.long())
    by_step = batch.by_step | ({"attention_mask"} if "input_ids" in batch.by_step else set())
    for name in by_step & fields.keys():
        present = batch.present.view(*batch.present.shape, *[1] * (fields[name].ndim - 2))
        fields[name] = fields[name].masked_fill(~present, IGNORED if name == "labels" else 0)
    return replace(batch, fields=fields, by_step=by_step)
