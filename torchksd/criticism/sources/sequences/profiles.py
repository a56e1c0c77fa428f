"""Raw laws of tokens in a few hundred numbers each, enough to apply any decoder afterwards."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...._base import Workspace
from .laws import Logits
from .reading import Batch

MOST_STEPS = 2**13  # whose profiles are kept
_BINS = 256
_WIDEST_GAP = 60.0


class Profiles(NamedTuple):
    """For m steps. A token's gap is the highest logit less its own, and its rank counts from 0."""

    gaps: Tensor  # (m, bins), rising: the mean gap of the tokens in each bin
    counts: Tensor  # (m, bins)
    own_gaps: Tensor  # (m, 1 + j): of the step's token, and then of those that never count
    own_ranks: Tensor  # (m, 1 + j)
    slack: Tensor  # (m, 1): how far rounding may have moved a logit
    best_rank: Tensor  # (m, 1): of the step's token, with that slack


def profile_steps(
    batch: Batch, logits: Logits, left_out: list[int], chosen: slice, workspace: Workspace
) -> list[Profiles]:
    """Of the `chosen` ones among the steps that count."""
    sequence, step = batch.counted.nonzero()[chosen].T
    size = logits.values.shape[2]
    never = step.new_tensor([token for token in left_out if token < size])
    tokens = torch.cat([batch.x[sequence, step, None].long(), never.expand(len(step), -1)], 1)
    parts = []
    for rows in workspace.slices_in_cache(len(step), 24 * size):
        chunk = logits.values[sequence[rows], step[rows] - logits.lag].to(step.device).float()
        parts.append(profiles_of(chunk, tokens[rows], logits.slack(chunk.amax(1, keepdim=True))))
    return parts


def profiles_of(logits: Tensor, tokens: Tensor, slack: Tensor) -> Profiles:
    """From (m, V) logits and (m, 1 + j) tokens. The bins are finest at the most probable."""
    gaps = (logits.amax(1, keepdim=True) - logits).float()
    own = gaps.gather(1, tokens)
    edges = torch.cat([own, own[:, :1] - slack], 1)
    ranks = torch.stack([(gaps < edge[:, None]).sum(1) for edge in edges.T], 1).float()
    is_possible = (gaps < _WIDEST_GAP).float()
    scale = _BINS / math.log1p(_WIDEST_GAP)
    places = gaps.clamp_max_(_WIDEST_GAP).log1p().mul_(scale).clamp_max_(_BINS - 1).long()
    counts = gaps.new_zeros(len(gaps), _BINS).scatter_add_(1, places, is_possible)
    sums = torch.zeros_like(counts).scatter_add_(1, places, gaps.mul_(is_possible))
    middles = ((torch.arange(_BINS, device=gaps.device) + 0.5) / scale).expm1()
    means = torch.where(counts > 0, sums / counts, middles)
    return Profiles(means, counts, own, ranks[:, :-1], slack, ranks[:, -1:])
