"""Derivatives in θ of the statistic n·KSD²."""

import torch
from torch import Tensor

from .._base import gradient, length, tracked
from .._model import Jacobian, Model
from ._form import SteinForm, pair_with
from ._values import Field, LazyField


def statistic_gradient(form: SteinForm, model: Model, theta: Tensor) -> Tensor:
    return _through_scores(form, model, theta, second=False)


def statistic_hessian(form: SteinForm, jacobian: Jacobian) -> Tensor:
    """2·ΣJᵢᵀkᵢⱼJⱼ, plus the part from the score's own curvature in θ."""
    parts = form.workspace.slices_to_hold(jacobian.size, 56 * form.n * (form.dim + 1))
    images = (form.apply(jacobian.block(part, slice(0, form.n)), 0.0).values for part in parts)
    gram = torch.cat([jacobian.contract(values) for values in images])
    hessian = 2 * gram / form.divisor + _through_scores(form, jacobian.model, jacobian.theta, True)
    return (hessian + hessian.T) / 2


def gram_and_loadings(form: SteinForm, jacobian: Jacobian, scores: Tensor) -> tuple[Tensor, Tensor]:
    """A = meanᵢⱼ kᵢⱼJᵢᵀJⱼ, and the (n, p) values gᵢ = meanⱼ Jⱼᵀ(kᵢⱼŜᵢ + ∇₁kᵢⱼ)."""
    gram = scores.new_zeros(jacobian.size, jacobian.size)
    loadings = scores.new_empty(form.n, jacobian.size)
    for part in form.workspace.slices_to_hold(jacobian.size, form.bytes_per_image()):
        image = form.image(_columns(jacobian, part), length(part))
        for rows, block in jacobian.row_blocks():
            applied = image(rows)
            gram[part] += applied.values.flatten(1) @ block.flatten(1).T / form.n**2
            loadings[rows, part] = pair_with(scores[rows], 1.0, applied).T / form.n
    return gram, loadings


def _columns(jacobian: Jacobian, parameters: slice) -> LazyField:
    """Some columns of J, as fields with v = 0."""

    def field(rows: slice) -> Field:
        block = jacobian.block(parameters, rows)
        return Field(block, block.new_zeros(block.shape[:2]))

    return field


def _through_scores(form: SteinForm, model: Model, theta: Tensor, second: bool) -> Tensor:
    """The first or second derivative of Σᵢ sᵢ(θ)·∂Q/∂sᵢ, with ∂Q/∂s held fixed."""
    outer = 2 * form.apply(model.scores(theta[None]), 1.0).values / form.divisor
    variable = tracked(theta[None])
    total = theta.new_zeros(len(theta) if second else 1, len(theta))
    for rows in model.row_batches(1, order=3):
        scores = model.score(variable, rows, create_graph=True)
        slope = gradient(scores, variable, outer[:, rows], create_graph=second)
        total += torch.cat([gradient(entry, variable) for entry in slope[0]]) if second else slope
    return total if second else total[0]
