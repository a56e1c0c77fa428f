"""The lowest minimum of a loss that may have several: where to start, and which descent wins."""

from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.model import Model
from .._runtime.seeds import generator
from .._runtime.tensors import median
from ._bfgs import Problems, descend, holding_kinks, is_near, measure
from ._objectives import Objective

# Evaluations of the loss between one measurement of its curvature and the next.
_ROUGH_ROUNDS = (8, 8, 12, 12, 25, 25, 25, 25, 50, 50)
_GAUSS_NEWTON_ROUNDS = (12, 12, 25, 25)
_EXACT_ROUNDS = (12, 12, 25, 25, 50, 50, 100, 100, 200, 400)
_FIRST_DAMPING = 0.1
_LARGEST_SEARCHED = 64  # parameters; a larger model is a network, and keeps its own start
_JITTERS = 4
_CHEAP_HESSIAN = 2000  # rows times parameters, up to which a rough search would save nothing


class Found(NamedTuple):
    theta: Tensor
    is_minimum: bool  # False if the loss only levelled off there


def minimize(objective: Objective, start: Tensor | None, tolerance: float) -> Found | None:
    """Search on the rough loss, and finish by Gauss–Newton; failing that, use exact Hessians.

    Gauss–Newton cannot finish where the minimum is at infinity, as for the log of a zero weight.
    A small problem tries exact Hessians first.
    """
    rough = objective.rough()
    is_small = objective.model.n * len(objective.model.initial) <= _CHEAP_HESSIAN
    guide = objective if is_small or rough is None else rough
    starts = starting_points(guide) if start is None else start[None]
    descent = partial(_lowest_minimum, objective, tolerance=tolerance)
    from_every_start = cache(partial(descent, starts, exact=True))
    if rough is None or (is_small and from_every_start()):
        return from_every_start()
    near = _rough_minimum(rough, starts)
    if near is None:
        return from_every_start()
    found = descent(near.theta[None], exact=False)
    if near.is_minimum:  # otherwise the long descents would not end either
        found = found or descent(near.theta[None], exact=True) or from_every_start()
    return found or Found(near.theta, is_minimum=False)


def _rough_minimum(objective: Objective, thetas: Tensor) -> Found | None:
    """Damped Gauss–Newton from each start, to well within sampling noise.

    Starts are ranked by Takeuchi's criterion, the loss that fresh rows would have. A dive towards
    a spike at one row lowers the loss, and raises that.
    """
    previous = torch.full_like(thetas[:, 0], torch.inf)
    best = None
    lowest = torch.inf
    for number, evaluations in enumerate(_ROUGH_ROUNDS):
        problems = Problems(objective, objective.model.row_weights(len(thetas)))
        damping = max(_FIRST_DAMPING / 2**number, 1 / objective.model.n)
        curvature = measure(problems, thetas, exact=False, damping=damping)
        reached, settled = descend(problems, thetas, curvature, 1e-3, evaluations)
        converged = settled & is_near(objective, curvature, reached)
        overfit = thetas.shape[1] * curvature.noise
        criterion = reached.value + overfit
        is_last = number == len(_ROUGH_ROUNDS) - 1
        levelled = (previous - reached.value < overfit / 4) & is_last
        for index in (converged | levelled).nonzero()[:, 0].tolist():
            theta, noise = reached.theta[index], curvature.noise[index]
            if criterion[index] < lowest - noise and _is_trustworthy(objective, theta, noise):
                best = Found(theta, bool(converged[index]))
                lowest = float(criterion[index])
        going = ~converged & criterion.isfinite()
        if number >= 2:
            going &= criterion < lowest - curvature.noise
        thetas = reached.theta[going]
        previous = reached.value[going]
        if not len(thetas):
            break
    return best


def _lowest_minimum(
    objective: Objective, thetas: Tensor, tolerance: float, *, exact: bool
) -> Found | None:
    """Descend from each start. One has converged when a fresh curvature gains nothing."""
    previous = torch.full_like(thetas[:, 0], torch.inf)
    best = None
    lowest = torch.inf
    for number, evaluations in enumerate(_EXACT_ROUNDS if exact else _GAUSS_NEWTON_ROUNDS):
        problems = Problems(objective, objective.model.row_weights(len(thetas)))
        curvature = measure(problems, thetas, exact=exact)
        curvature = holding_kinks(problems, thetas, curvature, 1e-5)
        reached, _ = descend(problems, thetas, curvature, tolerance**1.4, evaluations)
        stopped = previous - reached.value <= 1e4 * tolerance * curvature.noise
        converged = stopped & is_near(objective, curvature, reached)
        for index in converged.nonzero()[:, 0].tolist():
            noise = curvature.noise[index]
            lower = reached.value[index] < lowest - 1e-4 * noise  # of equal fits, the first
            if lower and _is_trustworthy(objective, reached.theta[index], noise):
                best = Found(reached.theta[index], is_minimum=True)
                lowest = float(reached.value[index])
        going = ~stopped & reached.value.isfinite()
        if number >= 2:
            going &= reached.value < lowest
        thetas = reached.theta[going]
        previous = reached.value[going]
        if not len(thetas):
            break
    return best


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
    # A loss of the score would rather have no peak at all than one that is a little too narrow.
    width = 2 * spread if objective.order > 1 else spread
    guesses = {name: _guesses(x, center, width, shape) for name, shape in shapes.items()}
    bases = model.initial[None]
    if (center.abs() > 2 * spread).any():  # then no scale helps until the location is right too
        centered = [
            _with_values(model, model.initial, name, center.view(1, *shape))
            for name, shape in shapes.items()
            if shape.numel() == len(center)
        ]
        bases = torch.cat([bases, *centered])
    for _ in range(min(3, len(guesses))):
        trials = [_with_values(model, base, *guess) for base in bases for guess in guesses.items()]
        thetas = torch.cat([starts[-1][None], *trials])
        losses = _losses(objective, thetas)
        if losses.argmin() == 0:
            break
        starts.append(thetas[losses.argmin()])
        bases = starts[-1][None]
    last = starts[-1]
    noise = torch.randn(_JITTERS, len(last), generator=generator(0), dtype=x.dtype, device="cpu")
    reach = torch.minimum(last.abs().clamp_min(1.0), spread.mean().clamp_min(1.0))
    return torch.cat([torch.stack(starts), last + noise.to(x.device) * reach / 2])


def _with_values(model: Model, theta: Tensor, name: str, values: Tensor) -> Tensor:
    """A copy of θ for each of these values of one tensor."""
    shapes, current = model.layout.shapes, model.layout.unflatten(theta)
    others = {key: current[key].expand(len(values), *shape) for key, shape in shapes.items()}
    return model.layout.flatten(others | {name: values})


def _losses(objective: Objective, thetas: Tensor) -> Tensor:
    """The cautious loss at each θ; infinite where no descent could start."""
    model = objective.model
    row_bytes = model.bytes_per_row * 2**objective.order
    parts = model.workspace.slices_to_hold(len(thetas), model.n * row_bytes)
    losses = torch.cat([objective.cautious_value(thetas[part]) for part in parts])
    is_flat = torch.cat([objective.flat(thetas[part]) for part in parts])
    return torch.where(losses.isfinite() & ~is_flat, losses, torch.inf)


def _guesses(x: Tensor, center: Tensor, spread: Tensor, shape: torch.Size) -> Tensor:
    """Values for one tensor of this shape, from summaries of the data."""
    powers = [spread**power for power in (1, 2, -2, -1)]
    summaries = torch.stack([center, -center, *powers, *(power.log() for power in powers)])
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
