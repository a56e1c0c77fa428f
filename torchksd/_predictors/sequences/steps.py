"""Each counted step beside draws from its law, and all that is kept of that law."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..._runtime.devices import moved
from ..._runtime.errors import NotFiniteError
from ..._runtime.workspace import Workspace
from ...families import Autoregressive
from ...families._base import draws_of
from ..base import MOST_COMPANIONS
from ..odds import IMPOSSIBLE, LabelProbabilities, joined, label_probabilities, probabilities
from .laws import Logits, decoded
from .reading import Batch

OFFSETS = (-2, -1, 1, 2)  # of the steps that each law is also asked about, to see a wrong shift
_SHRINK = 0.3
_DRAWS_FOR_MOMENTS = 64
_MOST_SURPRISE = 80.0
_BINS = 256
_WIDEST_GAP = 60.0


class Steps(NamedTuple):
    """m steps, in the order of their sequences. Slot 0 is the datum."""

    sequence: Tensor  # (m,)
    step: Tensor  # (m,): its index in x
    position: Tensor  # (m,): the same, less any padding before it
    context: Tensor  # (m, c): the user's
    x: Tensor  # (m, slots, d). A token is held as its surprise, −log p
    predicted: Tensor  # (m, 2, d): the law's centre and spread
    log_p: Tensor  # (m, slots); NaN if the law has no density
    log_p_nearby: Tensor  # (m, offsets); NaN where that step does not count
    log_e: Tensor  # (m,): a log e-value. Under the model, it passes log t with chance at most 1/t
    odds: LabelProbabilities | None = None  # for tokens
    repeats: Tensor | None = None  # (m, slots): whether the token came earlier in its sequence


def token_steps(
    batch: Batch,
    logits: Logits,
    family: Autoregressive,
    left_out: list[int],
    source: torch.Generator,
    workspace: Workspace,
) -> Steps:
    """Each token beside draws from its law, which come by inversion of its distribution function.

    The e-value of a token is 1 / (the mass of the tokens that are no more probable). The logits
    are read in chunks, so nothing else ever has their size.
    """
    sequence, step = batch.counted.nonzero().T
    size = logits.values.shape[2]
    dtype = torch.promote_types(logits.values.dtype, torch.float32)
    ids = batch.x.long().clamp(0, size - 1)
    nearby = torch.stack([ids.roll(-offset, 1)[batch.counted] for offset in OFFSETS], 1)
    shape = len(step), MOST_COMPANIONS
    shares = 1 - torch.rand(shape, generator=source, dtype=torch.float32, device=ids.device)
    parts, log_p_nearby = [], []
    for rows in workspace.slices_in_cache(len(step), 16 * size + 2**8 * min(size, 256)):
        chunk = moved(logits.at(sequence[rows], step[rows]), ids.device, dtype)
        own = ids[sequence[rows], step[rows], None]
        chunk = decoded(chunk, family, own, logits.slack)
        # Not −∞, as a decoder may have kept no other token.
        chunk[:, [token for token in left_out if token < size]] = 10 * IMPOSSIBLE
        log_p = chunk.log_softmax(1)
        p = probabilities(log_p)
        below = p.cumsum(1)
        _require_finite(below[:, -1], batch, "logits are NaN, or ∞,", rows.start)
        draws = torch.searchsorted(below, shares[rows] * below[:, -1:])
        labels = torch.cat([own, draws], 1)
        parts.append(label_probabilities(log_p, labels, p))
        log_p_nearby.append(log_p.gather(1, nearby[rows]))
    odds = joined(parts)
    times = torch.arange(ids.shape[1], device=ids.device).expand_as(ids)
    first_seen = ids.new_full((len(ids), size), ids.shape[1])
    first_seen.scatter_reduce_(1, ids, times.where(batch.present, ids.shape[1]), "amin")
    return Steps(
        **_places(batch),
        x=odds.log_p.neg().clamp_max(_MOST_SURPRISE).double()[..., None],
        predicted=torch.stack([odds.entropy, odds.spread], 1)[..., None],
        log_p=odds.log_p,
        log_p_nearby=torch.cat(log_p_nearby).where(_counted_nearby(batch), math.nan),
        log_e=(-odds.tail[:, 0].double().log()).where(odds.log_p[:, 0] > IMPOSSIBLE, math.inf),
        odds=odds,
        repeats=first_seen[sequence[:, None], odds.labels] < step[:, None],
    )


def number_steps(batch: Batch, law: Distribution) -> Steps:
    """Each step beside draws from its law, by torch's global stream, which the caller seeds.

    The e-value of x is p(Tx)·|det ∇T| / p(x), which has mean at most 1 for any bijection T. Here
    T shrinks towards the law's centre, so it is large for a step far out in a tail.
    """
    draws = draws_of(law, (MOST_COMPANIONS,))
    dtype = draws.dtype if draws.is_floating_point() else batch.x.dtype
    x = batch.x.to(draws.device).reshape(draws.shape[1:])
    counted = batch.counted.to(draws.device)

    def of_steps(values: Tensor) -> Tensor:
        """(k, b, T, ...) to (m, k, cells)."""
        kept = values.reshape(*values.shape[:3], -1)[:, counted]
        return kept.transpose(0, 1).to(batch.x.device, torch.float64)

    def log_prob(points: Tensor) -> Tensor:
        return of_steps(_log_prob(law, points.to(dtype), draws[0])).sum(2)

    companions = of_steps(draws)
    _require_finite(companions.flatten(1).sum(1), batch, "law is not finite")
    centre, spread = _moments(law)
    log_p = log_prob(torch.cat([x[None].to(dtype), draws.to(dtype)]))
    shrunk, volume = centre + _SHRINK * (x - centre), _SHRINK
    if (companions.frac() == 0).all():
        shrunk, volume = shrunk.round(), 1 / math.ceil(1 / _SHRINK)  # so many may land on one
    log_e = log_prob(shrunk[None])[:, 0] - log_p[:, 0] + companions.shape[2] * math.log(volume)
    log_e = log_e.where(log_p[:, 0] < log_p[:, 1:].amin(1), -math.inf)
    nearby = log_prob(torch.stack([x.roll(-offset, 1) for offset in OFFSETS]))
    return Steps(
        **_places(batch),
        x=torch.cat([of_steps(x[None]), companions], 1),
        predicted=of_steps(torch.stack([centre, spread])),
        log_p=log_p,
        log_p_nearby=nearby.where(_counted_nearby(batch), math.nan),
        log_e=log_e.where(log_p[:, 0] != -math.inf, math.inf),
    )


def _log_prob(law: Distribution, points: Tensor, draw: Tensor) -> Tensor:
    """(k, *batch shape). It is −∞ outside the support, where `log_prob` itself would raise."""
    leading = points.shape[: 1 + len(law.batch_shape)]
    try:
        inside = points.isfinite().reshape(*leading, -1).all(-1)
        if law.support is not None and not constraints.is_dependent(law.support):
            inside &= law.support.check(points).reshape(*leading, -1).all(-1)
        stand_ins = points.where(inside.view(*leading, *[1] * len(law.event_shape)), draw)
        values: Tensor = law.log_prob(stand_ins)
    except NotImplementedError:
        return points.new_full(leading, math.nan, dtype=torch.float32)
    return values.where(inside, -math.inf)


def _moments(law: Distribution) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation; if there are none, their like from further draws."""
    shape = law.batch_shape + law.event_shape
    try:
        mean, spread = law.mean.expand(shape), law.stddev.expand(shape)
        if (mean + spread).isfinite().all():
            return mean, spread
    except NotImplementedError:
        pass
    draws = draws_of(law, (_DRAWS_FOR_MOMENTS,)).double().sort(0).values
    sixth = _DRAWS_FOR_MOMENTS // 6  # a normal has that share beyond one standard deviation
    return draws[sixth:-sixth].mean(0), (draws[-sixth - 1] - draws[sixth]) / 2


def _places(batch: Batch) -> dict[str, Any]:
    """The fields of `Steps` that say where each step is."""
    sequence, step = batch.counted.nonzero().T
    context = batch.x.new_zeros(len(step), 0)
    if batch.context is not None:
        by_step = batch.context.shape[:2] == batch.counted.shape
        context = batch.context[sequence, step] if by_step else batch.context[sequence]
        context = context.reshape(len(step), -1)
        if not context.isfinite().all():
            raise ValueError("context is not finite at some steps. Leave them out with mask=.")
    return {
        "sequence": batch.numbers[sequence],
        "step": batch.steps[batch.counted],
        "position": (batch.present.cumsum(1) - 1)[batch.counted],
        "context": context.double(),
    }


def _counted_nearby(batch: Batch) -> Tensor:
    """(m, offsets): whether the step so far from each one counts too."""
    sequence, step = batch.counted.nonzero().T
    reach = max(OFFSETS)
    padded = torch.nn.functional.pad(batch.counted, (reach, reach))
    return padded[sequence[:, None], step[:, None] + reach + step.new_tensor(OFFSETS)]


def _require_finite(values: Tensor, batch: Batch, fault: str, start: int = 0) -> None:
    """Raise at the first that is not. The values are of the steps that count, from `start` on."""
    bad = (~values.isfinite()).nonzero()[:, 0].tolist()
    if bad:
        raise NotFiniteError(
            f"The model's {fault} at {batch.place(batch.counted, start + bad[0])}. Training may "
            "have diverged, or half precision overflowed. If that step is padding, leave it out "
            "with mask=."
        )


class Profiles(NamedTuple):
    """Histograms of the raw logits at m steps, from which the decoder is estimated.

    A token's gap is the highest logit less its own, and its rank counts from 0.
    """

    gaps: Tensor  # (m, bins), rising: the mean gap of the tokens in each bin
    counts: Tensor  # (m, bins)
    are_tied: Tensor  # (m, bins): whether all the tokens in a bin have one logit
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
        chunk = logits.at(sequence[rows], step[rows]).to(step.device).float()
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
    least, most = (
        counts.scatter_reduce(1, places, gaps, end, include_self=False) for end in ("amin", "amax")
    )
    sums = torch.zeros_like(counts).scatter_add_(1, places, gaps.mul_(is_possible))
    middles = ((torch.arange(_BINS, device=gaps.device) + 0.5) / scale).expm1()
    means = torch.where(counts > 0, sums / counts, middles)
    return Profiles(means, counts, least == most, own, ranks[:, :-1], slack, ranks[:, -1:])
