"""Hugging Face's causal language models, known by their attributes and never imported."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...._base import Advice, unwrapped
from .reading import Batch

_MARKS = str.maketrans("Ġ▁Ċ", "  \n")  # how vocabularies write a space and a new line


def is_hugging_face(model: Any) -> bool:
    return hasattr(model, "config") and hasattr(model, "can_generate")


def require_causal(model: Any) -> None:
    name = type(model).__name__
    if getattr(model.config, "is_encoder_decoder", False):
        raise TypeError(
            f"{name} has an encoder. Pass its logits for your targets, as in "
            "criticize(Autoregressive(model(**batch).logits), batch['labels'], "
            "mask=batch['labels'] != -100)."
        )
    if not model.can_generate():
        raise TypeError(
            f"{name} does not give the law of the next token. Load it with AutoModelForCausalLM."
        )


def vocabulary_size(model: Any) -> int:
    return int(model.get_input_embeddings().weight.shape[0])


def takes(model: Any, argument: str) -> bool:
    inner = unwrapped(model)
    inner = inner.get_base_model() if hasattr(inner, "get_base_model") else inner  # under PEFT
    return argument in inspect.signature(inner.forward).parameters


def arguments_for(model: Any, batch: Batch) -> dict[str, Any]:
    """What to call the model with, so that padding on either side changes no law."""
    optional: dict[str, Any] = {"use_cache": False}
    if not batch.present.all():
        optional["attention_mask"] = batch.present.long()
        optional["position_ids"] = (batch.present.cumsum(1) - 1).clamp_min(0)
    optional |= batch.fields or {}
    taken = {name: v for name, v in optional.items() if name != "labels" and takes(model, name)}
    return taken | {"input_ids": batch.x.long().where(batch.present, 0), "return_dict": True}


def has_a_past(batch: Batch) -> Tensor:
    """(b, T): the steps whose law is given by the logits of the step before."""
    follows = batch.present.roll(1, 1)
    follows[:, 0] = False
    if batch.fields and "position_ids" in batch.fields:  # texts that are packed into one sequence
        follows &= batch.fields["position_ids"] > 0
    return follows


def unmasked_padding(model: Any, batch: Batch) -> Advice | None:
    """A warning, if a sequence starts or ends with pad tokens that are not masked."""
    pads = [getattr(model.config, name, None) for name in ("pad_token_id", "eos_token_id")]
    ids = [pad for pad in pads if isinstance(pad, int)]
    is_pad = torch.isin(batch.x, batch.x.new_tensor(ids)) & batch.present
    if not (is_pad[:, :3].all(1) | (is_pad & batch.counted)[:, -3:].all(1)).any():
        return None
    return Advice(
        "padding",
        "Runs of the pad token count as data, which alone can reject the model. Pass x as "
        "{'input_ids': ids, 'attention_mask': ...}, with 0 at the padding.",
    )


def token_names(model: Any, x: Any) -> Callable[[int], str]:
    """As text, if the model or a loader's collator has a tokenizer, or x remembers its tokens."""
    collator = getattr(x, "collate_fn", None)
    tokenizers = [getattr(owner, "tokenizer", None) for owner in (model, collator)]
    tokenizer = next((each for each in tokenizers if hasattr(each, "decode")), None)

    def name(token: int) -> str:
        if tokenizer is not None:
            return f"{tokenizer.decode([token])!r} (token {token})"
        for encoding in getattr(x, "encodings", None) or ():
            if token in encoding.ids:
                piece = encoding.tokens[encoding.ids.index(token)]
                return f"{piece.translate(_MARKS)!r} (token {token})"
        return f"token {token}"

    return name
