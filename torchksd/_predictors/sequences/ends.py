"""Where texts end: padding that was not masked, and end tokens that were."""

from dataclasses import replace
from typing import Any

import torch

from ..._runtime.errors import Advice
from ..._runtime.memory import Workspace
from .hugging_face import special_tokens
from .reading import Batch

_FEWEST_PADS = 3  # in a row, with the end token. A model may draw fewer by chance
_START_TOKEN = Advice(
    "start token",
    "Every label starts with the decoder's start token, which `generate` puts there and does not "
    "draw. If the labels came from it, pass labels[:, 1:].",
)


def left_out_tokens(batches: list[Batch]) -> list[int]:
    """The tokens that are masked for what they are, as end tokens are where they also pad.

    Such tokens end nearly all the runs of steps that count, and never count themselves. A step
    then counts only if it holds some other token, so its law must be taken given that.
    """
    batches = [batch for batch in batches if _holds_tokens(batch)]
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


def without_padding(batch: Batch, model: Any, workspace: Workspace) -> Batch:
    """`generate` fills each row with pad tokens after its end token. Those were never drawn."""
    if not _holds_tokens(batch):
        return batch
    ids = batch.x.long()
    is_end, is_pad = (
        torch.isin(ids, ids.new_tensor(special_tokens(model, name))) & batch.present
        for name in ("eos_token_id", "pad_token_id")
    )
    if (is_end | is_pad)[:, :_FEWEST_PADS].all(1).any():
        workspace.advise(_advice("The model sees pad tokens before some texts"))
    starts = ids.new_tensor(special_tokens(model, "decoder_start_token_id"))
    if "input_ids" not in batch.by_step and batch.fields and torch.isin(ids[:, 0], starts).all():
        workspace.advise(_START_TOKEN)
    in_last_run = (ids == ids[:, -1:]).flip(1).cumprod(1).flip(1).bool() & batch.counted
    # The end token is the first of that run, or the one before it.
    ends = is_end & (in_last_run | in_last_run.roll(-1, 1) & (batch.steps < ids.shape[1] - 1))
    padding = in_last_run & ((ends.cumsum(1) > ends.long()) | (is_pad & ~is_end))
    if padding.sum(1).max() < _FEWEST_PADS - 1:
        return batch
    workspace.advise(_advice("Some texts end in runs of the pad token, which were left out"))
    # An end token may also be followed by a last token that was drawn, in a row that went on.
    padding &= torch.isin(ids, ids[padding.sum(1) >= _FEWEST_PADS - 1, -1])
    return replace(batch, counted=batch.counted & ~padding, present=batch.present & ~padding)


def _holds_tokens(batch: Batch) -> bool:
    return batch.x.ndim == 2 and not batch.x.is_floating_point()


def _advice(seen: str) -> Advice:
    return Advice(
        "padding",
        f"{seen}. Padding that is taken for data can reject a true model. Pass x as "
        "{'input_ids': ids, 'attention_mask': ...}, with 0 at the padding.",
    )
