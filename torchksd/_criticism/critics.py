"""Learned regions, by cross-fitting: each half of the rows trains a critic f for the other half.

A critic tells data from companions, as in a classifier two-sample test (Lopez-Paz and Oquab, ICLR,
2017). Its region is where f > 0.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._runtime.tensors import identity
from .pool.points import Pool, less_companions

Critic = Callable[[Tensor, Tensor], Tensor]  # points and their contexts, to (rows, slots)

SLOTS = 5  # that a critic sees of each row
ROWS_FOR_A_NETWORK = 1000  # with fewer it finds no more than the linear critic
_MOST_ROWS = 2**14  # from which the linear critic learns
_MOST_FACTORS = 12  # inputs that enter its products
_WIDTH = 64
_BATCH = 160  # rows, each with its datum and one companion
_ROWS_PER_STEP, _MOST_STEPS = 30, 1500
_BETTER = 5e-4  # a loss must fall by this much to count
_RATE, _DECAY, _AVERAGING = 6e-3, 0.1, 0.03
_HELD_OUT, _MOST_HELD_OUT = 0.15, 2000  # of a half, to tell when to stop
_STEPS_PER_LOOK = 20
_PATIENCE = (3, 7)  # looks that are no better: before it has found anything, and after


def learned_gaps(pool: Pool, points: Tensor, context: Tensor, folds: Tensor) -> list[Tensor]:
    """For each kind of critic, (n,): whether a datum is in its region, less its companions' share.

    `points` are (n, SLOTS, k) inputs, `context` is (n, c), and `folds` is each row's half.
    """
    weights = pool.weighted(points.new_ones(pool.n))
    order = torch.randperm(pool.n, generator=pool.generator("critic"), device=points.device)
    halves = [order[folds[order] == half] for half in (0, 1)]
    if min(map(len, halves)) < 8:
        return []
    learning = [rows[:_MOST_ROWS] for rows in halves]
    kinds = [[_linear(points[rows], context[rows], weights[rows]) for rows in learning]]
    if pool.n >= ROWS_FOR_A_NETWORK and min(map(len, halves)) >= ROWS_FOR_A_NETWORK // 4:
        source = pool.generator("networks")
        kinds.append(_networks(points, context, weights.clamp_min(0), halves, source))
    found = pool.x.new_zeros(len(kinds), pool.n)
    for gaps, critics in zip(found, kinds, strict=True):
        for critic, half in zip(critics, reversed(halves), strict=True):
            for part in pool.workspace.slices_in_cache(len(half), 16 * SLOTS * _WIDTH):
                inside = critic(points[half[part]], context[half[part]]) > 0
                gaps[half[part]] = less_companions(inside.to(gaps))
    return list(found)


def _linear(points: Tensor, context: Tensor, weights: Tensor) -> Critic:
    """Fisher's discriminant, w = (Σ + ridge)⁻¹ mean(datum − companions).

    Its features are the inputs, their products, and their products with the context.
    """
    count = min(points.shape[2], _MOST_FACTORS)
    first, second = torch.triu_indices(count, count, 1, device=points.device)

    def features(points: Tensor, context: Tensor) -> Tensor:
        u = points.clamp(-3, 3)
        own = torch.stack([u, u.square() - 1], -1).flatten(2)
        in_context = own[..., : 2 * SLOTS, None] * context[:, None, None, :_MOST_FACTORS]
        return torch.cat([own, u[..., first] * u[..., second], in_context.flatten(2)], -1)

    values = features(points, context)
    gaps = (less_companions(values) * weights[:, None]).double()
    mean, covariance = gaps.mean(0), gaps.T.cov()
    # Features that differ by no more than chance are held back, so that they add no noise.
    squares = len(gaps) * mean.square() / covariance.diag().clamp_min(1e-12)
    ridge = covariance.diag() * (0.02 + 4 / squares.clamp_min(1e-6)) + 1e-9
    slopes = torch.linalg.solve(covariance + ridge * identity(len(mean), mean), mean).float()
    scores = values @ slopes
    middle = scores[:, 1:].median() + (weights * less_companions(scores)).mean() / 2
    return lambda points, context: features(points, context) @ slopes - middle


class _Networks:
    """For each half, a network of two layers. Both train as one batch, with one flat parameter."""

    def __init__(self, n_inputs: int, like: Tensor, source: torch.Generator) -> None:
        self.shapes = [(2, n_inputs, _WIDTH), (2, 1, _WIDTH), (2, _WIDTH, _WIDTH), (2, 1, _WIDTH)]
        self.shapes += [(2, _WIDTH, 1), (2, 1, 1)]
        scales = [n_inputs**-0.5, 0.5, _WIDTH**-0.5, 0.1, 0.0, 0.0]
        parts = [like.new_empty(shape).normal_(generator=source).flatten() for shape in self.shapes]
        self.start = torch.cat([part * scale for part, scale in zip(parts, scales, strict=True)])
        self.sizes = [len(part) for part in parts]

    def __call__(self, parameters: Tensor, inputs: Tensor, halves: slice = slice(None)) -> Tensor:
        """From (halves, points, inputs) to (halves, points)."""
        parts = zip(parameters.split(self.sizes), self.shapes, strict=True)
        w1, b1, w2, b2, w3, b3 = (part.view(shape)[halves] for part, shape in parts)
        hidden = torch.baddbmm(b1, inputs, w1).relu_()
        return torch.baddbmm(b3, torch.baddbmm(b2, hidden, w2).relu_(), w3)[..., 0]

    def one(self, parameters: Tensor, half: int, points: Tensor, context: Tensor) -> Tensor:
        """That half's network alone, as a critic."""
        inputs = _joined(points, context[:, None]).flatten(0, 1)
        return self(parameters, inputs[None], slice(half, half + 1)).view(points.shape[:2])


def _joined(points: Tensor, context: Tensor) -> Tensor:
    return torch.cat([points, context.expand(*points.shape[:-1], -1)], -1)


@torch.enable_grad()
def _networks(
    points: Tensor, context: Tensor, weights: Tensor, halves: list[Tensor], source: torch.Generator
) -> list[Critic]:
    """By the logistic loss, with both sides weighted alike: AdamW, averaging and early stopping."""
    size = min(map(len, halves))
    n_held = min(int(_HELD_OUT * size), _MOST_HELD_OUT)
    held, training = torch.stack([half[:size] for half in halves]).tensor_split([n_held], 1)
    networks = _Networks(points.shape[2] + context.shape[1], points, source)

    def batches(rows: Tensor) -> tuple[Tensor, Tensor]:
        """From (..., rows): the inputs of their data and then of one companion each; weights."""
        slots = torch.randint(1, points.shape[1], rows.shape, generator=source, device=rows.device)
        inputs = torch.cat([_joined(points[rows, each], context[rows]) for each in (0, slots)], -2)
        return inputs, weights[rows]

    def losses(parameters: Tensor, inputs: Tensor, shares: Tensor) -> Tensor:
        """Less that of a critic that says nothing."""
        data, model = networks(parameters, inputs).chunk(2, 1)
        return ((softplus(-data) + softplus(model) - math.log(4)) * shares).mean(1)

    parameters, average = networks.start.clone().requires_grad_(), networks.start.clone()
    momentum, squares = torch.zeros_like(average), torch.zeros_like(average)
    held_batch, step = batches(held), 0
    best: list[tuple[float, int, Critic | None]] = [(math.inf, 0, None)] * 2  # of each half
    while step < min(_MOST_STEPS, 2 * size // _ROWS_PER_STEP):
        shape = (2, _STEPS_PER_LOOK * _BATCH)
        places = torch.randint(training.shape[1], shape, generator=source, device=points.device)
        rows = training.gather(1, places).view(2, _STEPS_PER_LOOK, _BATCH).transpose(0, 1)
        for batch in zip(*batches(rows), strict=True):
            step += 1
            (slope,) = torch.autograd.grad(losses(parameters, *batch).sum(), parameters)
            with torch.no_grad():
                momentum.lerp_(slope, max(0.1, 1 / step))
                squares.lerp_(slope.square_(), max(0.01, 1 / step))
                parameters.mul_(1 - _RATE * _DECAY)
                parameters.addcdiv_(momentum, (squares + 1e-16).sqrt_(), value=-_RATE)
                average.lerp_(parameters, max(_AVERAGING, 4 / (step + 3)))
        for half, loss in enumerate(losses(average, *held_batch).tolist()):
            if loss < best[half][0] - _BETTER:
                best[half] = loss, step, partial(networks.one, average.clone(), half)
        has_found = sum(loss for loss, _, _ in best) / 2 < -8 * _BETTER
        if step - max(last for _, last, _ in best) >= _PATIENCE[has_found] * _STEPS_PER_LOOK:
            break
    return [critic for _, _, critic in best if critic is not None]
