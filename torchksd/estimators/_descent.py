"""Quasi-Newton descent on a batch of problems, each with its own line search.

A fit starts from the inverse of a double-backward Hessian and updates it by BFGS. Progress is
measured against sampling noise, so no tolerance depends on the units of θ or of the loss.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.linalg import diagonal, matvec, outer, scaled_eigen
from ._objectives import Objective

_ARMIJO, _CURVATURE = 1e-4, 0.9
_MOST_TRIES = 25
# At a kink convergence is slow, so after this many evaluations the tolerance eases to 0.01 SE.
_PATIENCE, _EASIEST = 15, 1e-4


class Curvature(NamedTuple):
    inverse: Tensor  # (b, p, p), positive semi-definite
    noise: Tensor  # (b,): the Newton decrement of a θ that is one standard error off

    def distance(self, slope: Tensor) -> Tensor:
        """The squared distance to the minimum, in standard errors."""
        return (slope * matvec(self.inverse, slope)).sum(1) / self.noise


class Descent(NamedTuple):
    theta: Tensor
    value: Tensor
    slope: Tensor
    settled: Tensor  # met the tolerance, or can go no lower


def measure(objective: Objective, theta: Tensor, weights: Tensor) -> Curvature:
    hessian, moment = objective.curvature(theta, weights)
    # At a kink autograd sees no curvature, and the Fisher information stands in for it.
    flat = diagonal(hessian) == 0
    hessian = torch.where(flat[:, :, None] | flat[:, None, :], 0.0, hessian)
    hessian = hessian + torch.diag_embed(torch.where(flat, diagonal(moment), 0.0))
    values, vectors = scaled_eigen(hessian)
    inverse = (vectors / values.abs().clamp_min(1e-11)[:, None]) @ vectors.mT
    count = (diagonal(hessian) != 0).sum(1).clamp_min(1)
    noise = (inverse * moment).sum((1, 2)) / (count * objective.model.n)
    return Curvature(inverse, noise.clamp_min(1e-300))


def descend(
    objective: Objective,
    theta: Tensor,
    weights: Tensor,
    metric: Curvature,
    tolerance: float,
    evaluations: int,
) -> Descent:
    """The weak Wolfe conditions let this converge at a kink too (Lewis and Overton, 2013)."""
    size = len(theta)
    value, slope = objective.value_and_gradient(theta, weights)
    done = Descent(
        theta.clone(), value.clone(), slope.clone(), value.new_zeros(size, dtype=torch.bool)
    )
    members = torch.arange(size, device=theta.device)
    inverse, noise = metric.inverse.expand(size, -1, -1), metric.noise.expand(size)
    step, low, tries = torch.ones_like(value), torch.zeros_like(value), torch.zeros_like(value)
    high = torch.full_like(value, torch.inf)
    rounding = 8 * torch.finfo(objective.model.evaluator.dtype).eps
    for used in range(evaluations + 1):
        if used > _PATIENCE:
            tolerance = min(4 * tolerance, _EASIEST)
        direction = -matvec(inverse, slope)
        descent = (slope * direction).sum(1)
        finite = value.isfinite() & descent.isfinite()
        settled = finite & ((-descent <= tolerance * noise) | (tries >= _MOST_TRIES))
        for kept, current in zip(done, (theta, value, slope, settled), strict=True):
            kept[members] = current
        going = (finite & ~settled).nonzero()[:, 0]
        if used == evaluations or not len(going):
            break
        if len(going) < len(members):
            members, theta, value, slope, inverse, noise, direction, descent = (
                part[going]
                for part in (members, theta, value, slope, inverse, noise, direction, descent)
            )
            step, low, high, tries = (part[going] for part in (step, low, high, tries))
        move = step[:, None] * direction
        new_value, new_slope = objective.select(members).value_and_gradient(
            theta + move, weights[members]
        )
        ceiling = value + _ARMIJO * step * descent + rounding * value.abs()
        lower = new_value.isfinite() & new_slope.isfinite().all(1) & (new_value <= ceiling)
        curved = (new_slope * direction).sum(1) >= _CURVATURE * descent
        accept = lower & (curved | ((tries >= _MOST_TRIES // 2) & (new_value < value)))
        update = (accept & curved)[:, None, None]
        inverse = torch.where(update, _bfgs(inverse, move, new_slope - slope), inverse)
        theta = torch.where(accept[:, None], theta + move, theta)
        slope = torch.where(accept[:, None], new_slope, slope)
        value = torch.where(accept, new_value, value)
        low = torch.where(accept, 0.0, torch.where(lower, step, low))
        high = torch.where(accept, torch.inf, torch.where(lower, high, step))
        inside = torch.where(low > 0, (low + high) / 2, high / 4)
        step = torch.where(accept, 1.0, torch.where(high.isinf(), 4 * step, inside))
        tries = torch.where(accept, 0.0, tries + 1)
    return done


def _bfgs(inverse: Tensor, move: Tensor, change: Tensor) -> Tensor:
    curvature = (move * change).sum(1)[:, None, None]
    mapped = matvec(inverse, change)
    cross = move[:, :, None] * mapped[:, None, :]
    stretch = 1 + (change * mapped).sum(1)[:, None, None] / curvature
    return inverse + (stretch * outer(move) - cross - cross.mT) / curvature
