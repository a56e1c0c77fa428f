"""Hugging Face's language models, known by their attributes and never imported."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._runtime.errors import Advice
from ..._runtime.modules import unwrapped
from ..._runtime.objects import modules_in, parameters_of
from ..._runtime.workspace import Workspace
from ...families import Autoregressive
from .reading import IGNORED, Batch

_MARKS = str.maketrans("Ġ▁Ċ", "  \n")  # how vocabularies write a space and a new line
_SIZES = ("num_embeddings", "out_features")
_READ_ALREADY = ("input_ids", "labels", "seq_idx")
# What a tokenizer gives for the user, and not for the model.
_ABOUT_THE_TEXT = ("length", "offset_mapping", "overflow_to_sample_mapping")
_FOR_MAKING_LABELS = ("special_tokens_mask", "assistant_masks")
_NOT_INPUTS = _READ_ALREADY + _ABOUT_THE_TEXT + _FOR_MAKING_LABELS

_FEWEST_PADS = 3  # in a row, with the end token. A model may draw fewer by chance
_START_TOKEN = Advice(
    "start token",
    "Every label starts with the decoder's start token, which `generate` puts there and does not "
    "draw. If the labels came from it, pass labels[:, 1:].",
)


def is_hugging_face(model: Any) -> bool:
    return hasattr(model, "config") and hasattr(model, "can_generate")


def called(family: Autoregressive) -> Any:
    """The model. `module.forward` stands for its module."""
    model = family.model
    owners = modules_in(model, through_functions=False) if callable(model) else []
    return next((each for each in owners if model in (each.forward, each.__call__)), model)


def is_language_model(family: Autoregressive) -> bool:
    """Whether we call the model ourselves, by Hugging Face's convention."""
    return family.fn is None and is_hugging_face(unwrapped(called(family)))


def model_within(family: Autoregressive) -> Any:
    """The outermost Hugging Face model that the call may run, or None."""
    owners = [] if family.is_stored else modules_in(family.model, family.fn)
    parts = (unwrapped(part) for owner in owners for part in owner.modules())
    return next(filter(is_hugging_face, parts), None)


def has_encoder(family: Autoregressive) -> bool:
    if family.is_stored:
        return is_aligned(family.model)
    config = getattr(unwrapped(called(family)), "config", None)
    return bool(getattr(config, "is_encoder_decoder", False))


def is_aligned(output: Any) -> bool:
    """An encoder-decoder's entry t is the law of label t. A causal model's is that of the next."""
    return hasattr(output, "encoder_last_hidden_state")


def require_generative(model: Any, batch: Batch) -> None:
    """Refuse a model that has no head for the next token, or an encoder that has no input."""
    name = type(model).__name__
    if not model.can_generate():
        raise TypeError(
            f"{name} does not give the law of the next token. Load it with AutoModelForCausalLM, "
            "or AutoModelForSeq2SeqLM."
        )
    if getattr(model.config, "is_encoder_decoder", False) and batch.fields is None:
        raise TypeError(
            f"{name} has an encoder, so x must hold its inputs too. Pass a batch that has "
            "'labels', as DataCollatorForSeq2Seq gives."
        )


def vocabulary_size(model: Any) -> int:
    """Of the ids that it takes or gives. An image's placeholder may be only among the first."""
    layers = model.get_input_embeddings(), model.get_output_embeddings()
    sizes = [getattr(layer, name, 0) for layer in layers for name in _SIZES]
    return max(sizes) or int(model.config.get_text_config().vocab_size)


def special_tokens(model: Any, name: str) -> list[int]:
    """An id such as "eos_token_id", which may be a list, and may be in any of three places."""
    generation = getattr(model, "generation_config", None)
    holders = model.config, getattr(model.config, "text_config", None), generation
    values = [getattr(holder, name, None) for holder in holders]
    lists = [value if isinstance(value, list | tuple) else [value] for value in values]
    return sorted({int(token) for tokens in lists for token in tokens if token is not None})


def without_padding(batch: Batch, model: Any, workspace: Workspace) -> Batch:
    """`generate` fills each row with pad tokens after its end token. Those were never drawn."""
    if not batch.holds_tokens:
        return batch
    ids = batch.x.long()
    is_end, is_pad = (
        torch.isin(ids, ids.new_tensor(special_tokens(model, name))) & batch.present
        for name in ("eos_token_id", "pad_token_id")
    )
    if (is_end | is_pad)[:, :_FEWEST_PADS].all(1).any():
        _warn_of_padding(workspace, "The model sees pad tokens before some texts")
    starts = ids.new_tensor(special_tokens(model, "decoder_start_token_id"))
    if "input_ids" not in batch.by_step and batch.fields and torch.isin(ids[:, 0], starts).all():
        workspace.advise(_START_TOKEN)
    in_last_run = (ids == ids[:, -1:]).flip(1).cumprod(1).flip(1).bool() & batch.counted
    # The end token is the first of that run, or the one before it.
    ends = is_end & (in_last_run | in_last_run.roll(-1, 1) & (batch.steps < ids.shape[1] - 1))
    padding = in_last_run & ((ends.cumsum(1) > ends.long()) | (is_pad & ~is_end))
    if padding.sum(1).max() < _FEWEST_PADS - 1:
        return batch
    _warn_of_padding(workspace, "Some texts end in runs of the pad token, which were left out")
    # An end token may also be followed by a last token that was drawn, in a row that went on.
    padding &= torch.isin(ids, ids[padding.sum(1) >= _FEWEST_PADS - 1, -1])
    return replace(batch, counted=batch.counted & ~padding, present=batch.present & ~padding)


def _warn_of_padding(workspace: Workspace, seen: str) -> None:
    message = (
        f"{seen}. Padding that is taken for data can reject a true model. Pass x as "
        "{'input_ids': ids, 'attention_mask': ...}, with 0 at the padding."
    )
    workspace.advise(Advice("padding", message))


def as_targets(model: Any, batch: Batch) -> Batch:
    """If the decoder's inputs are only the labels shifted, labels of −100 are padding."""
    if batch.fields is None:
        return batch
    fields = dict(batch.fields)
    if "decoder_input_ids" in fields:
        shift = getattr(model, "prepare_decoder_input_ids_from_labels", None)
        if shift is None or not torch.equal(shift(batch.x.long()), fields.pop("decoder_input_ids")):
            return batch
    return replace(batch, fields=fields, present=batch.present & (batch.x != IGNORED))


def inputs_for(model: Any, batch: Batch) -> tuple[dict[str, Any], Advice | None]:
    """The batch's other fields that the model takes, and a warning of any that it does not."""
    fields = {name: v for name, v in (batch.fields or {}).items() if name not in _NOT_INPUTS}
    named, takes_any = _parameters(model)
    counts_itself = is_hugging_face(unwrapped(model)) or "position_ids" not in named
    if counts_itself and _has_plain_positions(batch):
        del fields["position_ids"]  # a collator counts from 0, and a model may not
    # Lists, such as the texts themselves, are inputs only for a model that asks for them.
    arrays = {name for name, field in fields.items() if isinstance(field, Tensor)}
    accepted = named | arrays if takes_any else named
    taken = {name: v for name, v in fields.items() if name in accepted}
    # Padding comes last, so it needs no mask. Nor does one type of token need marking.
    others = [name for name in fields if name not in taken and name != "attention_mask"]
    unused = [name for name in others if _says_something(fields[name])]
    if not unused:
        return taken, None
    return taken, Advice(
        "unused inputs",
        f"The model was not given the batch's {', '.join(unused)}. If the laws depend on that, "
        "make the call yourself, as in Autoregressive(model, lambda model, batch: model(**batch)). "
        "If not, drop it from the batch.",
    )


def arguments_for(model: Any, batch: Batch) -> dict[str, Any]:
    """What else a Hugging Face model is called with. It counts positions in its own way."""
    named, takes_any = _parameters(model)
    ids = batch.x.long()
    optional: dict[str, Any] = {"use_cache": False}
    if "labels" in batch.by_step and "input_ids" not in batch.by_step:  # it has an encoder
        inputs = {name: v for name, v in (batch.fields or {}).items() if name == "input_ids"}
        inputs["labels"] = ids.where(batch.present, IGNORED).contiguous()
    else:
        inputs = {"input_ids": ids.where(batch.present, 0)}
        optional["attention_mask"] = batch.present.long()
    taken = {name: value for name, value in optional.items() if takes_any or name in named}
    return taken | inputs | {"return_dict": True}


def _parameters(model: Any) -> tuple[set[str], bool]:
    """The names that the call takes, and whether it takes any other."""
    inner = unwrapped(model)
    inner = inner.get_base_model() if hasattr(inner, "get_base_model") else inner  # under PEFT
    parameters = parameters_of(inner)
    return set(parameters), any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def _has_plain_positions(batch: Batch) -> bool:
    """Whether position_ids only count from 0."""
    if batch.fields is None or "position_ids" not in batch.by_step:
        return False
    count = torch.arange(batch.x.shape[1], device=batch.x.device)
    return bool((batch.fields["position_ids"] == count)[batch.present].all())


def _says_something(field: Any) -> bool:
    """Whether a field holds more than zeros or text."""
    if isinstance(field, list | tuple):
        return any(map(_says_something, field))
    return bool(field.any()) if isinstance(field, Tensor) else not isinstance(field, str)


def token_names(model: Any, x: Any) -> Callable[[int], str]:
    """As text, if the model or a loader's collator has a tokenizer, or x remembers its tokens."""
    collator = getattr(x, "collate_fn", None)
    owners = model, getattr(model, "__self__", None), collator
    tokenizers = [getattr(owner, "tokenizer", None) for owner in owners]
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
