"""Quasi-Newton descent on a batch of problems, each with its own line search.

A descent starts from the inverse of a measured curvature, and updates it by BFGS. Progress is
measured against sampling noise, so no tolerance depends on the units of θ or of the loss.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._runtime.tensors import diagonal, matvec, outer, scaled_eigen
from ._objectives import Objective

_ARMIJO = 1e-4
_WOLFE = 0.9
_MOST_TRIES = 25
# At a kink convergence is slow, so after this many evaluations the tolerance eases to 0.01 SE.
_PATIENCE = 15
_EASIEST = 1e-4


class InverseHessian(NamedTuple):
    inverse: Tensor  # (b, p, p): of the Hessian, made positive semi-definite
    noise: Tensor  # (b,): the Newton decrement of a θ that is one standard error off
    kinked: Tensor  # (b, p): the parameters in which autograd sees no curvature

    def distance(self, slope: Tensor) -> Tensor:
        """The squared distance to the minimum, in standard errors."""
        return (slope * matvec(self.inverse, slope)).sum(1) / self.noise


class Position(NamedTuple):
    theta: Tensor  # (b, p)
    value: Tensor  # (b,): the loss
    slope: Tensor  # (b, p): its gradient


class Problems(NamedTuple):
    """A loss to minimise under each row of weights."""

    objective: Objective
    weights: Tensor  # (b, n)

    def at(self, theta: Tensor) -> Position:
        return Position(theta, *self.objective.value_and_gradient(theta, self.weights))

    def select(self, members: Tensor) -> "Problems":
        return Problems(self.objective.select(members), self.weights[members])


class _LineSearch(NamedTuple):
    """The state of each line search, in multiples of the quasi-Newton direction."""

    step: Tensor  # the next to try
    too_short: Tensor  # the longest that fell but was still steep; 0 if none
    too_long: Tensor  # the shortest that did not fall; ∞ if none
    tries: Tensor

    @classmethod
    def start(cls, like: Tensor) -> "_LineSearch":
        zeros = torch.zeros_like(like)
        return cls(zeros + 1, zeros, zeros + torch.inf, zeros)

    def narrowed(self, fell: Tensor) -> "_LineSearch":
        """After a step that was not accepted."""
        too_short = torch.where(fell, self.step, self.too_short)
        too_long = torch.where(fell, self.too_long, self.step)
        between = torch.where(too_short > 0, (too_short + too_long) / 2, too_long / 4)
        step = torch.where(too_long.isinf(), 4 * self.step, between)
        return _LineSearch(step, too_short, too_long, self.tries + 1)


Batched = TypeVar("Batched", InverseHessian, Position, _LineSearch)


def measure(
    problems: Problems, theta: Tensor, *, exact: bool = True, damping: float = 0.0
) -> InverseHessian:
    """The inverse Hessian at each θ, and the scale of its sampling noise, tr(H⁻¹·Cov ∇ℓ)/(p·n)."""
    hessian, moment = problems.objective.curvature(theta, problems.weights, exact=exact)
    if damping:  # Marquardt's; and no parameter may move by many times its size
        hessian += torch.diag_embed(damping * (diagonal(hessian) + theta.abs().clamp_min(1) ** -2))
    # At a kink autograd sees no curvature, and the Fisher information stands in for it.
    flat = diagonal(hessian) == 0
    hessian = torch.where(flat[:, :, None] | flat[:, None, :], 0.0, hessian)
    hessian = hessian + torch.diag_embed(torch.where(flat, diagonal(moment), 0.0))
    values, vectors = scaled_eigen(hessian)
    inverse = (vectors / values.abs().clamp_min(1e-11)[:, None]) @ vectors.mT
    count = (diagonal(hessian) != 0).sum(1).clamp_min(1)
    noise = (inverse * moment).sum((1, 2)) / (count * problems.objective.model.n)
    return InverseHessian(inverse, noise.clamp_min(1e-300), flat & (diagonal(moment) > 0))


def is_near(objective: Objective, curvature: InverseHessian, reached: Position) -> Tensor:
    """Which are close to a minimum. At a kink, one row's gradient remains."""
    return curvature.distance(reached.slope) < 0.05 + 100 / objective.model.n


def holding_kinks(
    problems: Problems, theta: Tensor, curvature: InverseHessian, within: float
) -> InverseHessian:
    """The curvature without the parameters whose slope changes sign `within` standard errors.

    Where many rows tie at a kink, as at the median of rounded data, no θ has a small slope.
    """
    if not curvature.kinked.any():
        return curvature
    errors = (diagonal(curvature.inverse) * curvature.noise[:, None]).sqrt()
    step = within * errors * curvature.kinked
    behind, ahead = problems.at(theta - step).slope, problems.at(theta + step).slope
    free = ~(curvature.kinked & (behind <= 0) & (ahead >= 0))
    return curvature._replace(inverse=curvature.inverse * outer(free))


def descend(
    problems: Problems, theta: Tensor, curvature: InverseHessian, tolerance: float, evaluations: int
) -> tuple[Position, Tensor]:
    """Where each problem got to, and which have settled: met the tolerance, or can go no lower."""
    size = len(theta)
    here = problems.at(theta)
    curvature = InverseHessian(*(part.expand(size, *part.shape[1:]) for part in curvature))
    search = _LineSearch.start(here.value)
    reached = Position(*(part.clone() for part in here))
    settled = torch.zeros_like(here.value, dtype=torch.bool)
    active = torch.arange(size, device=theta.device)  # the problems that `here` holds
    for used in range(evaluations + 1):
        if used > _PATIENCE:
            tolerance = max(tolerance, min(4 * tolerance, _EASIEST))
        distance = curvature.distance(here.slope)
        finite = here.value.isfinite() & distance.isfinite()
        done = finite & ((distance <= tolerance) | (search.tries >= _MOST_TRIES))
        settled[active] = done
        for whole, part in zip(reached, here, strict=True):
            whole[active] = part
        going = (finite & ~done).nonzero()[:, 0]
        if used == evaluations or not len(going):
            break
        if len(going) < len(active):
            active = active[going]
            here = _select(here, going)
            curvature = _select(curvature, going)
            search = _select(search, going)
        here, curvature, search = _try_step(problems.select(active), here, curvature, search)
    return reached, settled


def _try_step(
    problems: Problems, here: Position, curvature: InverseHessian, search: _LineSearch
) -> tuple[Position, InverseHessian, _LineSearch]:
    """The weak Wolfe conditions let this converge at a kink too (Lewis and Overton, 2013)."""
    direction = -matvec(curvature.inverse, here.slope)
    rate = (here.slope * direction).sum(1)  # of the loss along the direction; negative
    move = search.step[:, None] * direction
    trial = problems.at(here.theta + move)

    rounding = 8 * torch.finfo(problems.objective.model.dtype).eps * here.value.abs()
    fell = trial.value <= here.value + _ARMIJO * search.step * rate + rounding
    fell &= trial.value.isfinite() & trial.slope.isfinite().all(1)
    flattened = (trial.slope * direction).sum(1) >= _WOLFE * rate
    out_of_patience = (search.tries >= _MOST_TRIES // 2) & (trial.value < here.value)
    accept = fell & (flattened | out_of_patience)

    updated = _bfgs(curvature.inverse, move, trial.slope - here.slope)
    inverse = torch.where((accept & flattened)[:, None, None], updated, curvature.inverse)
    search = _where(accept, _LineSearch.start(rate), search.narrowed(fell))
    return _where(accept, trial, here), curvature._replace(inverse=inverse), search


def _bfgs(inverse: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """H + ((1 + yᵀHy/sᵀy)·ssᵀ − s(Hy)ᵀ − (Hy)sᵀ) / sᵀy, for the move s and change of slope y."""
    bend = (move * change).sum(1)[:, None, None]
    mapped = matvec(inverse, change)
    cross = move[:, :, None] * mapped[:, None, :]
    stretch = 1 + (change * mapped).sum(1)[:, None, None] / bend
    return inverse + (stretch * outer(move) - cross - cross.mT) / bend


def _select(batch: Batched, members: Tensor) -> Batched:
    return type(batch)(*(part[members] for part in batch))


def _where(condition: Tensor, chosen: Batched, other: Batched) -> Batched:
    """Each problem's record from `chosen` where its `condition` holds, and else from `other`."""
    conditions = (condition.view(-1, *[1] * (part.ndim - 1)) for part in chosen)
    return type(chosen)(*map(torch.where, conditions, chosen, other))
