"""Derivatives in θ of the statistic n·KSD²."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._base.modules import gradient, tracked
from ..families._jacobian import Jacobian
from ..families._parametric import ParametricModel
from ._form import SteinForm, pair_with
from ._term import Pair


def statistic_gradient(form: SteinForm, model: ParametricModel, theta: Tensor) -> Tensor:
    return _through_scores(form, model, theta, second=False)


def statistic_hessian(form: SteinForm, jacobian: Jacobian) -> Tensor:
    """2·ΣJᵢᵀkᵢⱼJⱼ, plus the part from the score's own curvature in θ."""
    gram = torch.cat([jacobian.contract(values) for values, _ in _images(form, jacobian)])
    bend = _through_scores(form, jacobian.model, jacobian.theta, second=True)
    hessian = 2 * gram / form.divisor + bend
    return (hessian + hessian.T) / 2


def gram_and_loadings(form: SteinForm, jacobian: Jacobian, scores: Tensor) -> tuple[Tensor, Tensor]:
    """A = meanᵢⱼ kᵢⱼJᵢᵀJⱼ, and the (n, p) values gᵢ = meanⱼ Jⱼᵀ(kᵢⱼŜᵢ + ∇₁kᵢⱼ)."""
    gram = scores.new_empty(jacobian.size, jacobian.size)
    loadings, done = scores.new_empty(jacobian.size, form.n), 0
    for applied in _images(form, jacobian):
        part = slice(done, done := done + len(applied[0]))
        gram[part] = jacobian.contract(applied[0]) / form.n**2
        loadings[part] = pair_with(scores, 1.0, applied) / form.n
    return gram, loadings.T


def _images(form: SteinForm, jacobian: Jacobian) -> Iterator[Pair]:
    """The kernel applied to the columns of J, a few parameters at a time."""
    for part in form.workspace.chunks(jacobian.size, 56 * form.n * (form.dim + 1)):
        yield form.apply(jacobian.block(part, slice(0, form.n)), 0.0)


def _through_scores(form: SteinForm, model: ParametricModel, theta: Tensor, second: bool) -> Tensor:
    """The first or second derivative of Σᵢ sᵢ(θ)·∂Q/∂sᵢ, with ∂Q/∂s held fixed."""
    outer = 2 * form.apply(model.scores(theta[None]), 1.0)[0] / form.divisor
    variable = tracked(theta[None])
    total = theta.new_zeros(len(theta) if second else 1, len(theta))
    for rows in model.row_batches(1, order=3):
        scores = model.score(variable, rows, create_graph=True)
        slope = gradient(scores, variable, outer[:, rows], create_graph=second)
        total += torch.cat([gradient(entry, variable) for entry in slope[0]]) if second else slope
    return total if second else total[0]
