"""The directions in which a fit can move the model: the span of ∇θ log p."""

from functools import partial

import torch
from torch import Tensor

from ..._model.intervals import middles
from ..._predictors.density import Density
from ..._runtime.errors import Advice
from ..._runtime.modules import gradient, tracked
from ..._runtime.seeds import derive, generator
from ..._runtime.tensors import cholesky, invert_lower
from ..pool.points import Tangents

_MOST_TANGENTS = 600


def tangents_of(density: Density, seed: int) -> Tangents | None:
    """None for a model taken as it stands."""
    count = len(density.theta)
    if not count:
        return None
    if is_free_gaussian(density):
        return _gaussian_tangents(density)
    directions = None
    if count > _MOST_TANGENTS:
        message = (
            f"The checks allow for only {_MOST_TANGENTS} of the {count:,} fitted parameters, so "
            "the p-value may be off. Fit on some rows, and criticize the rest with fit=False."
        )
        density.model.workspace.advise(Advice("parameters", message))
        source = generator(derive(seed, "tangents"), density.x.device)
        directions = density.x.new_empty(count, _MOST_TANGENTS).normal_(generator=source)
    return partial(_by_autograd, density, directions)


def is_free_gaussian(density: Density) -> bool:
    """Whether the family is the Gaussians, fitted by the rows' plain mean and covariance."""
    if density.was_censored or density.model.sample.weights is not None:
        return False
    d = density.model.dim
    return density.model.traits.is_set_by_moments and len(density.theta) == d + d * d


def _gaussian_tangents(density: Density) -> Tangents:
    """The polynomials of degree 1 and 2. For wide rows, the squares stand for all products.

    That errs on the safe side, since `match_moments` has taken the fit's bias away.
    """
    points = density.model.points
    d = points.shape[1]
    mean = points.mean(0)
    if d * (d + 3) // 2 <= _MOST_TANGENTS:
        first, second = torch.triu_indices(d, d, device=points.device)
        whitening = invert_lower(cholesky(points.T.cov().view(d, d))).T
    else:
        first = second = torch.arange(min(d, _MOST_TANGENTS), device=points.device)
        whitening = points.std(0).reciprocal().diag()[:, : len(first)]

    def tangents(x: Tensor, rows: Tensor) -> Tensor:
        z = ((middles(density.model, x) - mean) @ whitening).flatten(0, 1)
        left, right = (z.gather(1, side.expand(len(z), -1)) for side in (first, second))
        return torch.cat([z, left * right], 1).unflatten(0, x.shape[:2])

    return tangents


def _by_autograd(density: Density, directions: Tensor | None, x: Tensor, rows: Tensor) -> Tensor:
    """The Jacobian J of log p in θ. Jᵀv is linear in v, so its gradients in v are J's columns."""
    flat = middles(density.model, x).flatten(0, 1)
    rows = rows.repeat_interleave(x.shape[1])
    parts = []
    for part in density.passes(len(flat), copies=4):
        theta = tracked(density.theta)
        log_prob = density.model.log_prob(theta, flat[part], density.context(rows[part]))
        v = tracked(torch.zeros_like(log_prob))
        pulled = gradient(log_prob, theta, v, create_graph=True)
        pulled = pulled if directions is None else pulled @ directions
        parts.append(torch.stack([gradient(entry, v) for entry in pulled], 1))
    return torch.cat(parts).nan_to_num_(0, 0, 0).unflatten(0, x.shape[:2])
