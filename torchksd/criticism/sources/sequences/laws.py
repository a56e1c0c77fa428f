"""Getting the one-step laws out of a model, a few sequences at a time."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, OneHotCategorical

from ...._base import cast_copy, eval_mode, split, unwrapped
from ...._data import as_rows
from ....families import Autoregressive
from . import hugging_face
from .reading import Batch

_NUMBERS_PER_CALL = 2**26  # of logits; fixed, so that the memory budget does not change the draws
_NUMBERS_PER_STEP = 256  # at least, for what a model holds while it runs
_HALF = (torch.float16, torch.bfloat16)


class Logits(NamedTuple):
    """`values[:, t − lag]` is the law of step t."""

    values: Tensor
    lag: int = 0


def is_language_model(family: Autoregressive) -> bool:
    return family.fn is None and hugging_face.is_hugging_face(unwrapped(family.model))


def laws_of(family: Autoregressive, batch: Batch) -> Iterator[tuple[Batch, Logits | Distribution]]:
    """Parts of the batch, each with its laws. With logits, the part's x holds token ids."""
    if family.is_stored:
        yield _understood(family.model, batch)
        return
    inner = unwrapped(family.model)
    width = _NUMBERS_PER_STEP
    if is_language_model(family):
        hugging_face.require_causal(inner)
        width = hugging_face.vocabulary_size(inner)
        require_ids(batch, batch.present, width)
    elif not batch.x.is_floating_point():
        width = max(width, min(int(batch.x.max()), 2**18))  # about the size of a vocabulary
    for rows in split(len(batch.x), _NUMBERS_PER_CALL // (width * batch.x.shape[1])):
        part = batch.part(rows)
        if part.counted.any():
            yield _understood(_call(family, part), part)


def require_ids(batch: Batch, steps: Tensor, size: int) -> None:
    if batch.x.ndim != 2:
        raise ValueError(f"Token ids must have shape (n, T); x has {tuple(batch.x.shape)}.")
    ids = batch.x.long()
    bad = steps & ((ids < 0) | (ids >= size) | (ids != batch.x))
    if bad.any():
        raise ValueError(
            f"x is {batch.x[bad][0].item()} at {batch.place(bad)}, outside the vocabulary, whose "
            f"ids run from 0 to {size - 1}. Check that the tokenizer is the model's, and mask any "
            "padding."
        )


def _call(family: Autoregressive, batch: Batch) -> Any:
    model = family.model
    is_module = isinstance(model, nn.Module)
    try:
        with eval_mode(model) if is_module else nullcontext():
            if is_language_model(family):
                return model(**hugging_face.arguments_for(model, batch))
            x = batch.x if batch.fields is None or family.fn is None else batch.fields
            given = [_like(model, part) for part in (x, batch.context) if part is not None]
            if family.fn is not None:
                return family.fn(model, *given)
            if is_module and batch.fields and hugging_face.takes(model, "attention_mask"):
                return model(*given, attention_mask=batch.present.long())
            return model(*given)
    except IndexError as error:
        _explain_index_error(model, batch)
        raise error


def _like(model: Any, data: Any) -> Any:
    """A copy, in the dtype of the model's parameters if it holds floats."""
    if not isinstance(data, Tensor):
        return {name: field.clone() for name, field in data.items()}
    parameters = model.parameters() if isinstance(model, nn.Module) else ()
    dtype = next((each.dtype for each in parameters if each.is_floating_point()), data.dtype)
    return data.to(dtype if data.is_floating_point() else data.dtype, copy=True)


def _explain_index_error(model: Any, batch: Batch) -> None:
    """An embedding's own error says neither which index it was given, nor where."""
    longest = getattr(getattr(unwrapped(model), "config", None), "max_position_embeddings", None)
    if longest is not None and batch.x.shape[1] > longest:
        raise ValueError(
            f"The sequences have {batch.x.shape[1]} steps, and the model takes at most {longest}. "
            "Cut them, as the tokenizer does with truncation=True."
        )
    modules = model.modules() if isinstance(model, nn.Module) else ()
    first = next((each for each in modules if isinstance(each, nn.Embedding)), None)
    if first is not None and batch.x.ndim == 2 and not batch.x.is_floating_point():
        require_ids(batch, torch.ones_like(batch.present), first.num_embeddings)


def _understood(output: Any, batch: Batch) -> tuple[Batch, Logits | Distribution]:
    if isinstance(output, Distribution):
        return _from_distribution(output, batch)
    lag = 0
    if hasattr(output, "logits"):  # a Hugging Face output: entry t is the law of token t + 1
        output, lag = output.logits, 1
        batch = replace(batch, counted=batch.counted & hugging_face.has_a_past(batch))
    if not hasattr(output, "__array__"):
        raise TypeError(
            f"The model gave a {type(output).__name__}, not logits or a Distribution. Pick them "
            "out, as in Autoregressive(module, lambda module, x: module(x)[0])."
        )
    logits = output if isinstance(output, Tensor) else as_rows(output, "The logits")[0]
    if logits.ndim != 3 or logits.shape[:2] != batch.x.shape:
        raise _shape_error(f"The logits have shape {tuple(logits.shape)}", "(n, T, V)", batch)
    if batch.x.is_floating_point() and (batch.x.frac() != 0)[batch.counted].any():
        raise TypeError(
            "The model gave a tensor, which is taken for logits, but x does not hold token ids. "
            "For numbers, give a Distribution, such as Normal(mean, sd)."
        )
    last = logits[:, -1].detach().float()
    if (last >= 0).all() and ((last.sum(1) - 1).abs() < 0.01).all() and (last != last[:, :1]).any():
        raise ValueError("The logits sum to 1, so they look like probabilities. Pass their log.")
    require_ids(batch, batch.counted, logits.shape[2])
    return batch, Logits(logits.detach(), lag)


def _from_distribution(law: Distribution, batch: Batch) -> tuple[Batch, Logits | Distribution]:
    shape = law.batch_shape + law.event_shape
    if shape[:2] != batch.x.shape[:2] or shape.numel() != batch.x.numel():
        what = f"The Distribution has batch shape {tuple(law.batch_shape)}"
        what += f" and event shape {tuple(law.event_shape)}" if law.event_shape else ""
        raise _shape_error(what, "x's shape", batch)
    if len(law.batch_shape) < 2:
        raise ValueError(
            "The Distribution is one of whole sequences. Autoregressive needs a law for each step, "
            "with batch shape (n, T): leave out the Independent round it."
        )
    steps = batch.x.shape[:2]
    if law.batch_shape.numel() == steps.numel():
        if isinstance(law, Bernoulli):
            logits = torch.stack([torch.zeros_like(law.logits), law.logits], -1)
            return _understood(logits.view(*steps, 2), replace(batch, x=batch.x.reshape(steps)))
        if isinstance(law, Categorical | OneHotCategorical):
            ids = batch.x.argmax(-1) if law.event_shape else batch.x
            # From probabilities, torch's own logits would give an impossible token a chance.
            has_probs = law.event_shape or "probs" in vars(law)
            logits = law.probs.log() if has_probs else law.logits
            return _understood(logits.reshape(*steps, -1), replace(batch, x=ids.reshape(steps)))
    if isinstance(getattr(law, "base_dist", law), Categorical):
        raise ValueError(
            "Each step holds several tokens. Criticize one stream of them at a time, or put them "
            "in the order in which the model draws them."
        )
    if law.sample().dtype in _HALF:  # its draws would lie on a coarse grid
        law = cast_copy(law, batch.x.device, torch.float32)
    return batch, law


def _shape_error(what: str, wanted: str, batch: Batch) -> ValueError:
    return ValueError(
        f"{what}, and x has shape {tuple(batch.x.shape)}. The laws must have {wanted}, where entry "
        "t is the law of x[:, t] given the steps before it. If the first step has no law, pass the "
        "laws themselves, with x[:, 1:]."
    )
