"""Projection pursuit: mixes of the columns that some rows choose, to be tested on the others.

This is the fixed point of FastICA (Hyvärinen, IEEE Transactions on Neural Networks, 1999), which
moves a direction to where the rows look least like a normal. Here the same step for the draws is
taken off, so it moves to where the rows look least like the model.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tensors import ceil_div, cholesky, identity, invert_lower
from ..pool.null import dependent_groups
from ..pool.points import Pool

# The mean of cos(frequency·t + phase) is large where standardised values t have that shape.
SHAPES = (
    (1.6, math.pi),  # two bumps, or a flat top
    (1.9, math.pi),  # the same again, since it is the hardest to find
    (1.3, 0.0),  # a sharp peak
    (0.6, math.pi / 2),  # skew
)
_ROUGH_STEPS = 24  # at most; few columns need few steps
_FINE_STEPS = 12
_KEPT = 2  # of each shape's rough directions
_RIDGE = 1e-4
_LEARNING_SHARE = 0.8
_ROWS_PER_COLUMN = (5, 100)  # to learn from: with fewer the search finds noise; more add only time
_MOST_LEARNING_ROWS = 4000
_MOST_COLUMNS = 100  # wider rows are searched along their leading axes
_LEARNING_SLOTS = 5
_MOST_STARTS = 16  # for each shape


def pursue(rows: Tensor, draws: Tensor, rough: Tensor, fresh: Tensor) -> Tensor:
    """One direction for each of the `SHAPES`, as the columns of a (d, shapes) matrix.

    `rows` and `draws` are (n, d) and (m, d). The random starts are (d, shapes, any number). Those
    in `rough` first follow the rows alone, which is cheaper and free of the draws' noise. The
    `fresh` ones are for a model whose own shape would lead all of those astray.
    """
    whitening = invert_lower(cholesky(_covariance(rows).double())).T.to(rows.dtype)
    data, model = (_Cloud(points @ whitening) for points in (rows, draws))
    shapes = rows.new_tensor(SHAPES).T

    def climb(starts: Tensor, steps: int, *, against_model: bool, keep: int) -> Tensor:
        frequency, phase = shapes[..., None].expand(-1, -1, starts.shape[2]).flatten(1)
        directions = _unit(starts.flatten(1))
        for _ in range(min(steps, 2 * len(directions))):
            step, _ = data.white_step(directions, frequency, phase)
            if against_model:
                step -= model.step(directions, frequency, phase)[0]
            # Whole steps would hop about, and seldom settle on a faint direction.
            directions = _unit(_unit(step).add_(directions, alpha=0.5))
        gaps = data.white_step(directions, frequency, phase)[1]
        gaps -= model.step(directions, frequency, phase)[1]
        best = gaps.view(len(SHAPES), -1).topk(keep).indices
        return directions.view(starts.shape).take_along_dim(best[None], 2)

    found = climb(rough, _ROUGH_STEPS, against_model=False, keep=_KEPT)
    found = climb(torch.cat([found, fresh], 2), _FINE_STEPS, against_model=True, keep=1)
    return whitening @ found[..., 0]


class _Cloud:
    """Points z, with standardised values t along a direction, and G = cos(frequency·t + phase)."""

    def __init__(self, points: Tensor) -> None:
        self.points = points - points.mean(0)
        self.averaging = self.points.T / len(points)
        self.covariance = _covariance(points)

    def white_step(self, units: Tensor, frequency: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
        """`step`, if the covariance is the identity and the directions have length 1."""
        scaled = units * frequency
        return self._step(scaled, scaled, phase)

    def step(self, directions: Tensor, frequency: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
        """Where mean G rises, by mean z·G′ − Cov(z, t)·mean G″; and mean G itself.

        By Stein's identity the first is 0 for any normal.
        """
        covariances = self.covariance @ directions
        inverse_spread = (directions * covariances).sum(0).rsqrt_()
        scale = frequency * inverse_spread
        step, mean = self._step(directions * scale, covariances * scale, phase)
        return step.mul_(inverse_spread), mean

    def _step(self, scaled: Tensor, covariances: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
        angles = torch.addmm(phase, self.points, scaled)
        mean = angles.cos().mean(0)
        return (covariances * mean).addmm_(self.averaging, angles.sin_(), alpha=-1), mean


def _covariance(points: Tensor) -> Tensor:
    gaps = points - points.mean(0)
    return gaps.T @ gaps / len(points) + _RIDGE * identity(points.shape[1], points)


def _unit(columns: Tensor) -> Tensor:
    return columns / torch.linalg.vector_norm(columns, dim=0).clamp_min_(1e-30)


class Learned(NamedTuple):
    directions: Tensor  # (d, shapes), in `pool.u`
    points: Tensor  # those that chose them
    tested: Tensor  # (n,): the rows that had no part in that


def learn_directions(pool: Pool) -> Learned:
    fewest, most = _ROWS_PER_COLUMN
    available = min(int(_LEARNING_SHARE * pool.n), _MOST_LEARNING_ROWS)
    axes = None if pool.dim <= min(_MOST_COLUMNS, available // fewest) else pool.axes
    width = pool.dim if axes is None else axes.shape[1]
    learning, tested = _split(pool, min(available, most * width))
    points = pool.u[learning, :_LEARNING_SLOTS]
    directions = _directions(pool, points if axes is None else points @ axes)
    return Learned(directions if axes is None else axes @ directions, points, tested)


def _split(pool: Pool, count: int) -> tuple[Tensor, Tensor]:
    """The numbers of `count` random rows, and a mask of the rows that are independent of those."""
    keys = torch.randperm(pool.n, generator=pool.generator("learning"), device=pool.x.device)
    groups = dependent_groups(pool)
    keys = keys if groups is None else keys[groups]
    chosen = keys.topk(count, largest=False)
    return chosen.indices, keys > chosen.values[-1]


def _directions(pool: Pool, points: Tensor) -> Tensor:
    width = points.shape[2]
    count = min(_MOST_STARTS, width)
    rough = pool.normal("rough starts", width, len(SHAPES), count)
    fresh = pool.normal("fresh starts", width, len(SHAPES), ceil_div(count, 4))
    return pursue(points[:, 0], points[:, 1:].flatten(0, 1), rough, fresh)
