"""The laws that a declared decoder draws from: temperature, then top-k, top-p and min-p."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ....families import Autoregressive, decoder_of

_FIRST_SORTED = 256  # most nuclei are smaller, and sorting a whole vocabulary is slow


def decoded(
    logits: Tensor, family: Autoregressive, tokens: Tensor, slack_at: Callable[[Tensor], Tensor]
) -> Tensor:
    """(m, V) logits, for steps that hold these (m, 1) tokens. Tokens that tie are kept together.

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
    """(2, m, 1): exactly, and if each logit may be off by the slack."""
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
