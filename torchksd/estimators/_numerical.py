"""Fitting any model by minimising a loss, from several starting points."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._model.fit import Fit, InfluenceFunction, linear_influence
from .._model.model import Model
from .._runtime.errors import Advice, FitError
from .._runtime.seeds import generator
from .._runtime.tensors import diagonal, matvec, median, outer, pseudo_inverse, scaled_eigen
from ._objectives import Objective

_FIRST_ROUNDS = (12, 12, 25, 25, 50, 50, 100, 100, 200, 400)  # evaluations between Hessians
_REFIT_ROUNDS = (60, 100, 200)
_MOST_PARAMETERS = 2000
_LARGEST_SEARCHED = 64  # parameters; a larger model is a network, and keeps its own start
_JITTERS = 4
_SEARCH_ROUNDS = (8, 8, 12, 12, 25, 25, 25, 25, 50, 50)
_FIRST_DAMPING = 0.1
_ARMIJO = 1e-4
_WOLFE = 0.9
_MOST_TRIES = 25
# At a kink convergence is slow, so after this many evaluations the tolerance eases to 0.01 SE.
_PATIENCE = 15
_EASIEST = 1e-4
_NO_MINIMUM = (
    "The fit's loss levelled off but never stopped falling, as a network's often does. So a "
    "rejection may only mean that a better member was not found. To be sure, train the model "
    "yourself and use Prefitted(), or KSDTest on held-out rows."
)


class NumericalFit(Fit):
    """An M-estimator by BFGS, with influence values φᵢ = −H⁺·∇_θℓᵢ for the loss's curvature H.

    `start` replaces the search for starting points.
    """

    has_dear_refits = True
    has_minimum = True  # False if the loss levels off but never stops falling, as a network's may

    def __init__(
        self,
        model: Model,
        loss: Callable[[Model], Objective],
        *,
        start: Tensor | None = None,
        theta: Tensor | None = None,
    ) -> None:
        if len(model.initial) > _MOST_PARAMETERS:
            raise ValueError(
                f"The model has {len(model.initial):,} parameters, too many to refit on "
                "every resample. Train it yourself, and use KSDTest on held-out rows."
            )
        self.loss = loss
        self.start = start
        self.objective = loss(model)
        # Squared distances to the minimum, in standard errors.
        self.tolerance = 1e-10 if model.dtype == torch.float64 else 1e-4
        super().__init__(model, theta)

    @property
    def has_influence(self) -> bool:
        return self.has_minimum

    def influence(self) -> InfluenceFunction:
        matrix, gradients = self.objective.linearized(self.theta)
        return linear_influence(gradients @ -pseudo_inverse(matrix, 1e-10), self.model)

    def bytes_per_refit(self) -> int:
        whole_sample = 0 if self.objective.takes_samples else 8 * self.model.bytes_per_row
        return super().bytes_per_refit() + self.model.n * whole_sample

    def _estimate(self) -> Tensor:
        """Search on a rough loss, and finish by Gauss–Newton; failing that, use exact Hessians."""
        objective = self.objective
        rough = objective.rough()
        starts = starting_points(rough or objective) if self.start is None else self.start[None]
        found = None if rough is None else search(rough, starts)
        if found is None:
            best = lowest_minimum(objective, starts, self.tolerance, exact=True)
        else:
            best = lowest_minimum(objective, found[None], self.tolerance, exact=False)
            if best is None:
                best, self.has_minimum = found, False
                self.model.workspace.advise(Advice("no minimum", _NO_MINIMUM))
        objective.check(self.model.initial if best is None else best)
        if best is None:
            raise FitError(
                "The fit did not converge from any start. Check that the loss has a minimum (a "
                "log_prob must be normalised, and score matching needs a smooth score), give "
                "better starting values, or train the model yourself and use Prefitted()."
            )
        return best

    def _solve(self, weights: Tensor) -> Tensor:
        return self._converge(self.objective, self.theta.expand(len(weights), -1), weights)

    def _solve_samples(self, points: Tensor) -> Tensor:
        if not self.objective.takes_samples:
            return super()._solve_samples(points)
        objective = self.loss(self.model.with_points(points))
        starts = self.theta.expand(len(points), -1)
        return self._converge(objective, starts, self.model.row_weights(len(points)))

    def _at(self, model: Model, theta: Tensor) -> Fit:
        return NumericalFit(model, self.loss, theta=theta)

    def _polish(self, thetas: Tensor, weights: Tensor) -> Tensor:
        """Finish fits that another method has brought near their minimum."""
        curvature = measure(self.objective, thetas, weights)
        return self._converge(self.objective, thetas, weights, curvature)

    @cached_property
    def _curvature(self) -> "InverseHessian":
        return measure(self.objective, self.theta[None], self.model.row_weights())

    def _converge(
        self,
        objective: Objective,
        thetas: Tensor,
        weights: Tensor,
        curvature: "InverseHessian | None" = None,
    ) -> Tensor:
        """All start from the Hessian at θ̂; the few that need more get Hessians of their own."""
        result = torch.full_like(thetas, torch.nan)
        active = torch.arange(len(thetas), device=thetas.device)
        curvature = curvature or self._curvature
        for number, evaluations in enumerate(_REFIT_ROUNDS):
            part = objective.select(active)
            if number:
                curvature = measure(part, thetas, weights[active])
            curvature = holding_kinks(part, thetas, weights[active], curvature, 1e-2)
            reached, settled = descend(
                part, thetas, weights[active], curvature, self.tolerance, evaluations
            )
            converged = settled & _is_near(objective, curvature, reached)
            result[active[converged]] = reached.theta[converged]
            going = ~converged & reached.value.isfinite()
            active = active[going]
            thetas = reached.theta[going]
            if not len(active):
                break
        sound = objective.sound(torch.where(result.isnan(), self.model.initial, result))
        return torch.where(sound[:, None], result, torch.nan)


def search(objective: Objective, thetas: Tensor) -> Tensor | None:
    """A θ within sampling noise of the best minimum, by damped Gauss–Newton from each start.

    Starts are ranked by Takeuchi's criterion, the loss that fresh rows would have. A dive towards
    a spike at one row lowers the loss, and raises that.
    """
    n = objective.model.n
    previous = torch.full_like(thetas[:, 0], torch.inf)
    best = None
    lowest = torch.inf
    for number, evaluations in enumerate(_SEARCH_ROUNDS):
        weights = objective.model.row_weights(len(thetas))
        damping = max(_FIRST_DAMPING / 2**number, 1 / n)
        curvature = measure(objective, thetas, weights, exact=False, damping=damping)
        reached, settled = descend(objective, thetas, weights, curvature, 1e-3, evaluations)
        converged = settled & _is_near(objective, curvature, reached)
        overfit = thetas.shape[1] * curvature.noise
        if number == len(_SEARCH_ROUNDS) - 1:  # a loss that has levelled off will do
            converged |= previous - reached.value < overfit / 4
        criterion = reached.value + overfit
        for index in converged.nonzero()[:, 0].tolist():
            noise = curvature.noise[index]
            lower = criterion[index] < lowest - noise
            if lower and _is_trustworthy(objective, reached.theta[index], noise):
                best = reached.theta[index]
                lowest = float(criterion[index])
        going = ~converged & criterion.isfinite()
        if number >= 1:
            going &= criterion < lowest - curvature.noise
        thetas = reached.theta[going]
        previous = reached.value[going]
        if not len(thetas):
            break
    return best


def lowest_minimum(
    objective: Objective, thetas: Tensor, tolerance: float, *, exact: bool
) -> Tensor | None:
    """Descend from each start. One has converged when a fresh curvature gains nothing."""
    previous = torch.full_like(thetas[:, 0], torch.inf)
    best = None
    lowest = torch.inf
    for number, evaluations in enumerate(_FIRST_ROUNDS):
        weights = objective.model.row_weights(len(thetas))
        curvature = measure(objective, thetas, weights, exact=exact)
        curvature = holding_kinks(objective, thetas, weights, curvature, 1e-5)
        reached, _ = descend(objective, thetas, weights, curvature, tolerance**1.4, evaluations)
        stopped = previous - reached.value <= 1e4 * tolerance * curvature.noise
        converged = stopped & _is_near(objective, curvature, reached)
        for index in converged.nonzero()[:, 0].tolist():
            noise = curvature.noise[index]
            lower = reached.value[index] < lowest - 1e-4 * noise  # of equal fits, the first
            if lower and _is_trustworthy(objective, reached.theta[index], noise):
                best = reached.theta[index]
                lowest = float(reached.value[index])
        going = ~stopped & reached.value.isfinite()
        if number >= 2:
            going &= reached.value < lowest
        thetas = reached.theta[going]
        previous = reached.value[going]
        if not len(thetas):
            break
    return best


def _is_near(objective: Objective, curvature: "InverseHessian", reached: "Position") -> Tensor:
    """At a kink, one row's gradient remains."""
    return curvature.distance(reached.slope) < 0.05 + 100 / objective.model.n


def _is_trustworthy(objective: Objective, theta: Tensor, noise: Tensor) -> bool:
    """Far out, cancellation can make a loss look low. Then it jumps under tiny moves."""
    jitter = torch.randn(8, len(theta), generator=generator(0), dtype=theta.dtype, device="cpu")
    thetas = theta * (1 + 1e-12 * jitter.to(theta.device))
    values = objective.value(thetas, objective.model.row_weights(len(thetas)))
    return bool(values.max() - values.min() < noise) and bool(objective.sound(theta[None]))


def starting_points(objective: Objective) -> Tensor:
    """The user's start; then that with one tensor after another set to a summary of the data
    (a location, a scale, a log scale…), while the loss falls; then random moves from the last.
    """
    model = objective.model
    starts = [model.initial]
    if len(model.initial) > _LARGEST_SEARCHED:
        return torch.stack(starts)
    x = model.points[model.sample.typical_rows][:: max(1, model.n // 5000)]
    center = median(x, 0)
    spread = median((x - center).abs(), 0) * 1.5
    spread = torch.where(spread > 0, spread, x.std(0))
    shapes = model.layout.shapes
    guesses = {name: _guesses(x, center, spread, shape) for name, shape in shapes.items()}
    for _ in range(min(3, len(guesses))):
        current = model.layout.unflatten(starts[-1])
        trials = [starts[-1][None]]
        for name, values in guesses.items():
            others = {key: current[key].expand(len(values), *shapes[key]) for key in shapes}
            trials.append(model.layout.flatten(others | {name: values}))
        thetas = torch.cat(trials)
        losses = _losses(objective, thetas)
        if losses.argmin() == 0:
            break
        starts.append(thetas[losses.argmin()])
    last = starts[-1]
    noise = torch.randn(_JITTERS, len(last), generator=generator(0), dtype=x.dtype, device="cpu")
    reach = torch.minimum(last.abs().clamp_min(1.0), spread.mean().clamp_min(1.0))
    return torch.cat([torch.stack(starts), last + noise.to(x.device) * reach / 2])


def _losses(objective: Objective, thetas: Tensor) -> Tensor:
    """The loss at each θ; infinite where it is not finite."""
    model = objective.model
    row_bytes = model.bytes_per_row * 2**objective.order
    parts = model.workspace.slices_to_hold(len(thetas), model.n * row_bytes)
    batches = (thetas[part] for part in parts)
    losses = torch.cat([objective.value(batch, model.row_weights(len(batch))) for batch in batches])
    return torch.where(losses.isfinite(), losses, torch.inf)


def _guesses(x: Tensor, center: Tensor, spread: Tensor, shape: torch.Size) -> Tensor:
    """Values for one tensor of this shape, from summaries of the data."""
    log_spread = spread.log()
    summaries = torch.stack(
        [center, -center, spread, spread**2, spread**-2, log_spread, -log_spread, 2 * log_spread]
    )
    dim = len(center)
    if shape[-1:] != (dim,):
        summaries = summaries.mean(1, keepdim=True)
    if len(shape) == 2 and shape[0] == shape[1] == dim:
        return torch.diag_embed(summaries)
    by_column = summaries.shape[1] > 1
    guesses = [(summary if by_column else summary[0]).expand(shape) for summary in summaries]
    count = shape.numel() // dim
    if count > 1 and count * dim == shape.numel():  # perhaps the centres of a mixture
        levels = (torch.arange(count, device=x.device, dtype=x.dtype) + 0.5) / count
        guesses.append(x.quantile(levels, dim=0).reshape(shape))
    return torch.stack(guesses)


# --------------------------------------------------------------------------------------------------
# Quasi-Newton descent on a batch of problems, each with its own line search.
#
# A fit starts from the inverse of a double-backward Hessian and updates it by BFGS. Progress is
# measured against sampling noise, so no tolerance depends on the units of θ or of the loss.
# --------------------------------------------------------------------------------------------------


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
    objective: Objective,
    theta: Tensor,
    weights: Tensor,
    *,
    exact: bool = True,
    damping: float = 0.0,
) -> InverseHessian:
    """The inverse Hessian at each θ, and the scale of its sampling noise, tr(H⁻¹·Cov ∇ℓ)/(p·n)."""
    hessian, moment = objective.curvature(theta, weights, exact=exact)
    if damping:  # Marquardt's; and no parameter may move by many times its size
        hessian += torch.diag_embed(damping * (diagonal(hessian) + theta.abs().clamp_min(1) ** -2))
    # At a kink autograd sees no curvature, and the Fisher information stands in for it.
    flat = diagonal(hessian) == 0
    hessian = torch.where(flat[:, :, None] | flat[:, None, :], 0.0, hessian)
    hessian = hessian + torch.diag_embed(torch.where(flat, diagonal(moment), 0.0))
    values, vectors = scaled_eigen(hessian)
    inverse = (vectors / values.abs().clamp_min(1e-11)[:, None]) @ vectors.mT
    count = (diagonal(hessian) != 0).sum(1).clamp_min(1)
    noise = (inverse * moment).sum((1, 2)) / (count * objective.model.n)
    return InverseHessian(inverse, noise.clamp_min(1e-300), flat & (diagonal(moment) > 0))


def holding_kinks(
    objective: Objective, theta: Tensor, weights: Tensor, curvature: InverseHessian, within: float
) -> InverseHessian:
    """The curvature without the parameters whose slope changes sign `within` standard errors.

    Where many rows tie at a kink, as at the median of rounded data, no θ has a small slope.
    """
    if not curvature.kinked.any():
        return curvature
    errors = (diagonal(curvature.inverse) * curvature.noise[:, None]).sqrt()
    step = within * errors * curvature.kinked
    behind = objective.value_and_gradient(theta - step, weights)[1]
    ahead = objective.value_and_gradient(theta + step, weights)[1]
    free = ~(curvature.kinked & (behind <= 0) & (ahead >= 0))
    return curvature._replace(inverse=curvature.inverse * outer(free))


def descend(
    objective: Objective,
    theta: Tensor,
    weights: Tensor,
    curvature: InverseHessian,
    tolerance: float,
    evaluations: int,
) -> tuple[Position, Tensor]:
    """Where each problem got to, and which have settled: met the tolerance, or can go no lower."""
    size = len(theta)
    here = Position(theta, *objective.value_and_gradient(theta, weights))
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
        remaining = objective.select(active)
        here, curvature, search = _try_step(remaining, weights[active], here, curvature, search)
    return reached, settled


def _try_step(
    objective: Objective,
    weights: Tensor,
    here: Position,
    curvature: InverseHessian,
    search: _LineSearch,
) -> tuple[Position, InverseHessian, _LineSearch]:
    """The weak Wolfe conditions let this converge at a kink too (Lewis and Overton, 2013)."""
    direction = -matvec(curvature.inverse, here.slope)
    rate = (here.slope * direction).sum(1)  # of the loss along the direction; negative
    move = search.step[:, None] * direction
    theta = here.theta + move
    trial = Position(theta, *objective.value_and_gradient(theta, weights))

    rounding = 8 * torch.finfo(objective.model.dtype).eps * here.value.abs()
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
