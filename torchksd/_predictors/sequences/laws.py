"""One call of the model, the one-step laws in what it returns, and those of a declared decoder."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, OneHotCategorical

from ..._data.tables import as_rows
from ..._runtime.devices import dtype_on, has_float64
from ..._runtime.modules import cast, cast_copy, eval_mode, explaining_absent_weights, unwrapped
from ..._runtime.objects import weight_dtypes
from ..._runtime.workspace import Workspace
from ...families import Autoregressive
from ...families._autoregressive import decoder_of
from . import hugging_face
from .reading import Batch, text_starts

_HALF = (torch.float16, torch.bfloat16)
_FIRST_SORTED = 256  # most nuclei are smaller, and sorting a whole vocabulary is slow


class Logits(NamedTuple):
    """`values[:, t − lag]` is the law of step t."""

    values: Tensor
    lag: int
    precision: float  # of the arithmetic that gave them

    def at(self, sequence: Tensor, step: Tensor) -> Tensor:
        """(m, V): the logits of these steps."""
        return self.values[sequence, step - self.lag]

    def slack(self, highest: Tensor) -> Tensor:
        """The nats by which rounding may move a law with this highest logit, from pass to pass."""
        return self.precision**0.5 + self.precision * highest.abs().float()


Laws = tuple[Batch, Logits | Distribution]  # with logits, the batch's x holds token ids


def call(family: Autoregressive, batch: Batch, device: torch.device, workspace: Workspace) -> Laws:
    """One forward pass on `device`. The batch comes back without the steps that have no law."""
    if family.is_stored:
        return _as_laws(family.model, batch)
    model, given = hugging_face.called(family), (family.model, family.fn)
    try:
        with eval_mode(*given), explaining_absent_weights(*given):
            batch, laws = _as_laws(_output(family, model, batch, device, workspace), batch)
    except IndexError:
        _explain_index_error(model, batch)
        raise
    if isinstance(laws, Logits):
        coarsest = [torch.finfo(dtype).eps for dtype in weight_dtypes(*given)]
        laws = laws._replace(precision=max([laws.precision, *coarsest]))
    return batch, laws


def require_ids(batch: Batch, steps: Tensor, size: int) -> None:
    """The steps that have these (b, T) flags must hold ids of a vocabulary of this size."""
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


def _output(
    family: Autoregressive, model: Any, batch: Batch, device: torch.device, workspace: Workspace
) -> Any:
    """What the model returns for a copy of the batch."""
    dtype = next(iter(weight_dtypes(model)), None) if isinstance(model, nn.Module) else None
    copy = partial(_copy, device=device)
    context = [] if batch.context is None else [copy(batch.context, dtype)]
    if family.fn is not None:
        x = copy(batch.x, dtype) if batch.fields is None else copy(batch.fields, None)
        return family.fn(family.model, x, *context)
    inputs, unused = hugging_face.inputs_for(model, batch)
    workspace.advise(unused)
    if hugging_face.is_language_model(family):
        return model(**copy(inputs | hugging_face.arguments_for(model, batch), dtype))
    return model(copy(batch.x, dtype), *context, **copy(inputs, dtype))


def _copy(data: Any, dtype: torch.dtype | None, device: torch.device) -> Any:
    """A model may work in place. Floats take `dtype`."""
    if isinstance(data, dict):
        return {name: _copy(field, dtype, device) for name, field in data.items()}
    if isinstance(data, Tensor):
        return cast(data, device, dtype_on(device, dtype or data.dtype)).clone()
    return data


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
    if first is not None and batch.holds_tokens:
        require_ids(batch, torch.ones_like(batch.present), first.num_embeddings)


def _as_laws(output: Any, batch: Batch) -> Laws:
    """Check a model's output against its batch, and align the two."""
    if isinstance(output, Distribution):
        return _from_distribution(output, batch)
    lag = 0
    if hasattr(output, "logits"):  # a Hugging Face output
        output, lag = output.logits, 0 if hugging_face.is_aligned(output) else 1
    if lag:
        has_a_past = batch.present.roll(1, 1) & ~text_starts(batch)
        batch = replace(batch, counted=batch.counted & has_a_past)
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
    return batch, Logits(logits.detach(), lag, _precision(last))


def _precision(logits: Tensor) -> float:
    """The machine epsilon of the arithmetic that gave them.

    It shows in their values, as they may have been widened. A GPU may multiply with 11 bits, too.
    """
    values = logits[0][logits[0].isfinite()]
    dtypes = [dtype for dtype in _HALF if torch.equal(values.to(dtype).float(), values)]
    dtypes.append(torch.float32 if logits.is_cpu else torch.float16)
    return max(torch.finfo(dtype).eps for dtype in dtypes)


def _from_distribution(law: Distribution, batch: Batch) -> Laws:
    """A law over labels becomes logits, so that it is checked as tokens are."""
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
            return _as_laws(logits.view(*steps, 2), replace(batch, x=batch.x.reshape(steps)))
        if isinstance(law, Categorical | OneHotCategorical):
            ids = batch.x.argmax(-1) if law.event_shape else batch.x
            # From probabilities, torch's own logits would give an impossible token a chance.
            has_probs = law.event_shape or "probs" in vars(law)
            logits = law.probs.log() if has_probs else law.logits
            return _as_laws(logits.reshape(*steps, -1), replace(batch, x=ids.reshape(steps)))
    if isinstance(getattr(law, "base_dist", law), Categorical):
        raise ValueError(
            "Each step holds several tokens. Criticize one stream of them at a time, or put them "
            "in the order in which the model draws them."
        )
    draw = law.sample()
    if draw.dtype in _HALF or not has_float64(draw.device):  # half precision draws on a coarse grid
        law = cast_copy(law, batch.x.device, torch.float32)
    return batch, law


def _shape_error(what: str, wanted: str, batch: Batch) -> ValueError:
    return ValueError(
        f"{what}, and x has shape {tuple(batch.x.shape)}. The laws must have {wanted}, where entry "
        "t is the law of x[:, t] given the steps before it. If the first step has no law, pass the "
        "laws themselves, with x[:, 1:]."
    )


def decoded(
    logits: Tensor, family: Autoregressive, tokens: Tensor, slack_at: Callable[[Tensor], Tensor]
) -> Tensor:
    """The (m, V) logits as the declared decoder leaves them, at steps with these (m, 1) tokens.

    They are divided by the temperature, and are −∞ beyond the cuts. Tokens that tie stay together.
    The pass that drew a token rounded otherwise than ours. So where the token misses a cut by no
    more than rounding may explain, that step's cut is moved to let it in.
    """
    if not decoder_of(family):
        return logits
    highest = logits.amax(1, keepdim=True)
    slack = slack_at(highest) / family.temperature
    scaled = (logits - highest) / family.temperature
    lowest, lowest_by_rounding = _lowest_kept(scaled, family, slack)
    own = scaled.gather(1, tokens)
    lowest = torch.where(own >= lowest_by_rounding, lowest.minimum(own), lowest)
    return scaled.masked_fill_(scaled < lowest, -math.inf)


def require_no_decoder(family: Autoregressive) -> None:
    if names := list(decoder_of(family)):
        raise ValueError(
            f"{names[0]}= is for tokens, and these laws are of numbers. Leave it out, and "
            "give the Distribution that the steps were drawn from."
        )


def _lowest_kept(scaled: Tensor, family: Autoregressive, slack: Tensor) -> Tensor:
    """(2, m, 1): the lowest logit that is kept; exactly, and if each may be off by the slack."""
    lowest = torch.full_like(slack, math.log(family.min_p) if family.min_p else -math.inf)
    lowest = lowest.to(scaled).expand(2, -1, -1)
    if family.top_k is not None and family.top_k < scaled.shape[1]:
        last = scaled.topk(family.top_k).values[:, -1:]
        scaled, lowest = scaled.masked_fill(scaled < last, -math.inf), lowest.maximum(last)
    if family.top_p is not None:
        odds = math.log(family.top_p / (1 - family.top_p))
        shares = torch.cat([0 * slack, slack], 1).add(odds).sigmoid().to(scaled)
        masses = shares * scaled.exp().sum(1, keepdim=True)
        lowest = lowest.maximum(_end_of_nucleus(scaled, masses, _FIRST_SORTED).T[..., None])
    return torch.stack([lowest[0], lowest[1] - slack])


def _end_of_nucleus(scaled: Tensor, masses: Tensor, count: int) -> Tensor:
    """For each of (m, 2) masses, the logit of the token at which the running sum reaches it."""
    ordered = scaled.topk(min(count, scaled.shape[1])).values
    places = torch.searchsorted(ordered.exp().cumsum(1), masses.contiguous())
    ends = ordered.gather(1, places.clamp_max(ordered.shape[1] - 1))
    wider = (places == count).any(1)
    if count < scaled.shape[1] and wider.any():
        ends[wider] = _end_of_nucleus(scaled[wider], masses[wider], 16 * count)
    return ends
