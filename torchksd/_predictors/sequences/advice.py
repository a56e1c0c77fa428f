"""Signs that the laws or the sequences are not what `Autoregressive` takes them to be."""

import math

import torch
from torch import Tensor

from ..._data.checks import Records, row_keys
from ..._data.recording import evident_grid
from ..._runtime.errors import Advice
from ..odds import IMPOSSIBLE
from .laws import Logits
from .reading import Batch
from .steps import OFFSETS, Steps

_CLEAR = 4.0  # standard errors
_LOWEST_LOG_P = -30.0  # below the draws' mean
_STEPS_READ = 1024
_UNLIKELY = 0.02  # the chance that a sequence has a twin among the others


def wrong_shift(steps: Steps) -> Advice | None:
    """Whether the laws fit the next step, or the last, and neither their own nor one further on."""
    rows = steps.log_p_nearby.isnan().logical_not().all(1) & steps.log_p[:, 1].isfinite()
    if rows.sum() < 10:
        return None
    expected = steps.log_p[rows, 1:].mean(1, keepdim=True)
    gaps = torch.cat([steps.log_p[rows, :1], steps.log_p_nearby[rows]], 1) - expected
    gap = dict(zip((0, *OFFSETS), gaps.clamp_min(_LOWEST_LOG_P).T, strict=True))
    for offset in (1, -1):
        misfits = gap[0], gap[2 * offset]
        fits_best = all(abs(gap[offset].mean()) < abs(each.mean()) / 3 for each in misfits)
        # Laws that have seen their own step may fit it too well. Stale ones can only fit it badly.
        is_off = abs(_z(gap[0])) > 3 if offset > 0 else _z(gap[0]) < -3
        if fits_best and is_off and _z(gap[offset] - gap[2 * offset]) > _CLEAR:
            remedy = "laws[:, :-1] with x[:, 1:]" if offset > 0 else "laws[:, 1:] with x[:, :-1]"
            return Advice(
                "shifted laws",
                f"The laws look shifted by one step: entry t fits x[:, t {'+-'[offset < 0]} 1] "
                f"better than x[:, t], whose law it should be. Pass {remedy}.",
            )
    return None


def shared_errors(steps: Steps, scores: Tensor) -> Advice | None:
    """Whether the (m,) errors at one step go together across sequences, as a market's do.

    The statistic is Σₜ Σ_{i ≠ j} eᵢₜ·eⱼₜ, a U-statistic for cross-sectional dependence.
    """
    errors = (scores - scores.mean()).double()
    zeros = errors.new_zeros(int(steps.step.max()) + 1)
    # Not a weighted bincount, which CUDA refuses when it must be deterministic.
    sums, squares, fourths = (zeros.index_add(0, steps.step, errors**power) for power in (1, 2, 4))
    # The products of all pairs at a step, and the variance of that sum if they are independent.
    products, variance = (sums**2 - squares).sum(), 2 * (squares**2 - fourths).sum()
    if not (products > 1.5 * _CLEAR * variance.sqrt() and products > 0.2 * squares.sum()):
        return None
    return Advice(
        "dependent sequences",
        "Different sequences have like errors at the same step. Either the model misses something "
        "that goes with the position, or the sequences depend on each other, which can reject a "
        "right model. In that case, use mask= to keep one sequence at each step.",
    )


def cut_laws(batch: Batch, logits: Logits) -> Advice | None:
    """Whether each law holds only its top k tokens, as a server logs them, and others were drawn.

    A log may also hold the token that was drawn.
    """
    sequence, step = (index[:_STEPS_READ] for index in batch.counted.nonzero().T)
    first = logits.at(sequence[0], step[0])
    if 2 * (first > IMPOSSIBLE).sum() > len(first):
        return None
    values = logits.at(sequence, step)
    counts = (values > IMPOSSIBLE).sum(1)
    k = int(counts.min())
    own = values.gather(1, batch.x[sequence, step, None].long().to(values.device))
    is_outside = (values > own).sum(1) >= k
    if not is_outside.any() or (counts > k + is_outside).any():
        return None
    return Advice(
        "cut laws",
        f"Each law holds only its top {k} tokens, and others were drawn. If those are a server's "
        "logged probabilities, the rest of the mass is missing, which rejects a true server. Pass "
        f"the full logits, or pass top_k={k} and a mask= that keeps the steps whose token is "
        f"among the top {k}.",
    )


def _z(values: Tensor) -> float:
    return float(values.mean() / values.std() * len(values) ** 0.5)


def whole_sequences(steps: Steps) -> Records:
    """Each as one number. A sequence so probable that it may well repeat gets one of its own."""
    values = steps.x[:, 0] if steps.odds is None else steps.odds.labels[:, :1]
    labels, owners = steps.sequence.unique(return_inverse=True)
    each = row_keys(torch.column_stack([values.double(), steps.position.double()]))
    keys = each.new_zeros(len(labels)).index_add_(0, owners, each)
    has_twins = len(keys.unique()) < len(keys)
    grid = evident_grid(values) if has_twins and steps.odds is None else None
    if steps.odds is not None or (grid is not None and grid.step.all()):
        by_step = steps.log_p[:, 0] + (0.0 if grid is None else grid.step.log().sum())
        log_p = by_step.new_zeros(len(labels)).index_add_(0, owners, by_step)
        keys = torch.where(log_p > math.log(_UNLIKELY / len(labels)), row_keys(labels), keys)
    return Records((keys >> 12).double()[:, None], unit="sequences")
