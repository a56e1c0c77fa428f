"""Checks that a model behaves as a density on its data."""

import torch
from torch import Tensor

from .._base import tracked
from ..families import own_log_prob
from .model import Model


def require_sound_scores(model: Model, scores: Tensor) -> None:
    """For the (n, d) scores at the family's own parameters."""
    require_finite_scores(scores, model.sample.positions())
    _require_separate_rows(model, scores if model.points is model.domain.points else None)


def require_finite_scores(scores: Tensor, positions: Tensor) -> None:
    bad = ~scores.isfinite().all(1)
    if bad.any():
        raise ValueError(
            f"The model's density or score is not finite at row {int(positions[bad][0])} "
            f"({int(bad.sum())} rows in all). Check the parameters, and that the row is inside "
            "the model's support; a wrapper takes a bounded one as support=."
        )


def require_refittable(model: Model) -> None:
    """Refuse a model that a new θ would not reach, or whose rows affect each other."""
    if model.traits.runs_no_user_code:
        return
    _require_own_parameters(model)
    if model.no_score is None:
        _require_separate_rows(model)


def require_matching_density(model: Model, theta: Tensor) -> None:
    """Refuse to rest a fit on an inherited `log_prob` that an overridden `score` has left."""
    if model.traits.inherits_density and not model.has_score_of(own_log_prob, theta):
        raise ValueError(
            f"{type(model.family).__name__} overrides score, which is no longer the gradient of "
            "the log_prob that it inherits. Override log_prob too, or use ScoreMatching()."
        )


def _require_separate_rows(model: Model, scores: Tensor | None = None) -> None:
    """`scores` are those of the probe's rows, and more, evaluated in one batch."""
    if scores is None:
        probed = model.with_points(model.domain.points)
        scores = probed.scores(model.initial[None], slice(0, min(model.n, 32)))[0]
    alone = model.first_scores
    assert alone is not None
    together = scores[: len(alone)].detach()
    if (alone - together).norm(dim=1).median() > 1e-2 * together.norm(dim=1).median():
        raise ValueError(
            "A row's score changes with the other rows in its batch, or from call to call. "
            "Look for a mean over rows, batch statistics, random noise, or (n,) and (n, 1) "
            "tensors that broadcast to (n, n)."
        )


def _require_own_parameters(model: Model) -> None:
    thetas = tracked(model.initial[None])
    rows = slice(0, min(model.n, 8))
    if model.traits.has_density and not model.traits.inherits_density:
        output = model.log_density(thetas, rows)
    else:
        output = model.score(thetas, rows, create_graph=True)
    originals = [p for p in model.family.parameters() if p.requires_grad]
    reached: tuple[Tensor | None, ...] = (None,)
    if output.requires_grad:
        reached = torch.autograd.grad(output.sum(), [thetas, *originals], allow_unused=True)
    if any(part is not None for part in reached[1:]):
        raise ValueError(
            "The model keeps its own reference to a parameter, such as a Distribution built "
            "in __init__, so refits would not reach it. Build that object in each call."
        )
    if reached[0] is None:
        raise ValueError(
            "The model's output has no gradient in its parameters. Remove any detach(), and "
            "in fn(module, x) use the argument `module`, not an outer variable."
        )
