"""The density and score of u in ℝᵈ, where x = T(u) lies in the model's support.

log p(u) = log p(x) + log|det ∇T|          ∇ᵤ log p(u) = ∇Tᵀ·s(x) + ∇ᵤ log|det ∇T|
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base import gradient, tracked
from .._support import SupportMap

OfRows = Callable[[Tensor], Tensor]  # a function of x, in the data's own coordinates


def mapped_log_density(log_density: OfRows, support: SupportMap | None, u: Tensor) -> Tensor:
    if support is None:
        return log_density(u)
    x, log_jacobian = support.constrain(u)
    return log_density(x) + log_jacobian


def score_from_density(
    log_density: OfRows, support: SupportMap | None, u: Tensor, create_graph: bool
) -> Tensor:
    """NaN in a row whose density is not finite."""
    u = _differentiable(u)
    values = mapped_log_density(log_density, support, u)
    score = gradient(values, u, create_graph=create_graph)
    return torch.where(values.isfinite()[..., None], score, torch.nan)


def score_from_score(
    score: OfRows, support: SupportMap | None, u: Tensor, create_graph: bool
) -> Tensor:
    if support is None:
        return score(u) if create_graph else score(u).detach()
    u = _differentiable(u)
    x, log_jacobian = support.constrain(u)
    pulled_back = gradient(x, u, score(x), create_graph=create_graph)
    return pulled_back + gradient(log_jacobian, u, create_graph=create_graph)


def _differentiable(u: Tensor) -> Tensor:
    return u.clone() if u.requires_grad else tracked(u)
