"""The `direction` check: projection pursuit for a mix of the columns on which the model is wrong.

Fixed features cannot find one such direction among many. So some rows choose it, and what to look
for along it, and only the other rows are tested.

The search is the fixed point of FastICA (Hyvärinen, IEEE Transactions on Neural Networks, 1999),
which moves a direction to where the rows look least like a normal. Here the same step for the draws
is taken off, so it moves to where the rows look least like the model.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._runtime.errors import DoesNotApply
from ..._runtime.tensors import ceil_div, cholesky, identity, invert_lower, matvec
from ..features import waves
from ..pool.null import Randomization, Statistic, dependent_groups
from ..pool.points import Pool, less_companions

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
_FEWEST_ROWS = 150
_FREQUENCIES = (1.0, 2.0, 3.0)  # of the waves along a direction


def check_direction(pool: Pool, null: Randomization) -> list[Statistic]:
    """The largest z² of the learned features, if it has the sign that was learned."""
    if pool.dim < 3:
        raise DoesNotApply("with one or two columns, the other checks cover every direction")
    if pool.n < _FEWEST_ROWS:
        reason = f"it needs {_FEWEST_ROWS} {pool.unit}, some to learn from and some to test"
        raise DoesNotApply(reason)
    directions, points, tested = learn_directions(pool)
    witness = fit_witness(points, directions)
    z = null.z_scores(lambda rows: witness(pool.u[rows]) * tested[rows, None, None])
    return [Statistic(z.clamp_min(0).amax(1).square(), 1.0)]


def learn_directions(pool: Pool) -> tuple[Tensor, Tensor, Tensor]:
    """(d, shapes) directions in `pool.u`; the points that chose them; and which rows are held out.

    A row is held out if no row of its group had a part in the choice.
    """
    fewest, most = _ROWS_PER_COLUMN
    available = min(int(_LEARNING_SHARE * pool.n), _MOST_LEARNING_ROWS)
    is_narrow = pool.dim <= min(_MOST_COLUMNS, available // fewest)
    axes = identity(pool.dim, pool.u) if is_narrow else pool.axes
    width = axes.shape[1]
    keys = torch.randperm(pool.n, generator=pool.generator("learning"), device=pool.x.device)
    groups = dependent_groups(pool)
    keys = keys if groups is None else keys[groups]
    learning = keys.topk(min(available, most * width), largest=False)
    points = pool.u[learning.indices, :_LEARNING_SLOTS]
    count = min(_MOST_STARTS, width)
    rough = pool.normal("rough starts", width, len(SHAPES), count)
    fresh = pool.normal("fresh starts", width, len(SHAPES), ceil_div(count, 4))
    reduced = points @ axes
    directions = pursue(reduced[:, 0], reduced[:, 1:].flatten(0, 1), rough, fresh)
    return axes @ directions, points, keys > learning.values[-1]


def pursue(rows: Tensor, draws: Tensor, rough: Tensor, fresh: Tensor) -> Tensor:
    """One direction for each of the `SHAPES`, as the columns of a (d, shapes) matrix.

    `rows` and `draws` are (n, d) and (m, d). The random starts are (d, shapes, any number). Those
    in `rough` first follow the rows alone, which is cheaper and free of the draws' noise. The
    `fresh` ones are for a model whose own shape would lead all of those astray.
    """
    whitening = invert_lower(cholesky(_covariance(rows).double())).T.to(rows.dtype)
    data, model = (_Contrast(points @ whitening) for points in (rows, draws))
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


class _Contrast:
    """FastICA's contrast G = cos(frequency·t + phase), for t a standardised projection of z."""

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
    """With a ridge, since columns may be constant or copies."""
    gaps = points - points.mean(0)
    return gaps.T @ gaps / len(points) + _RIDGE * identity(points.shape[1], points)


def _unit(columns: Tensor) -> Tensor:
    return columns / torch.linalg.vector_norm(columns, dim=0).clamp_min_(1e-30)


def fit_witness(points: Tensor, directions: Tensor) -> Callable[[Tensor], Tensor]:
    """For each direction, the mix of waves along it that best tells rows from their companions.

    That is Fisher's discriminant, made uncorrelated with the value t along the direction and with
    t². The other checks cover means and variances, a fit may have matched them, and here they would
    add noise. The function maps (rows, slots, d) points to (rows, slots, directions).
    """
    values = (points @ directions).flatten(0, 1)
    spread = values.std(0).clamp_min(1e-6)
    slopes, offsets = directions / spread, -values.mean(0) / spread

    def along(points: Tensor) -> Tensor:
        return (points @ slopes).add_(offsets).clamp_(-4, 4)

    t = along(points)[..., None]
    basis = torch.cat([torch.ones_like(t), t, t * t, waves(t, _FREQUENCIES)], -1).double()
    flat = basis.flatten(0, 1).transpose(0, 1)
    gram = flat.mT @ flat / flat.shape[1]
    # Orthonormal in the basis's order, so that the waves lose their part in 1, t and t².
    whitening = invert_lower(cholesky(gram + 1e-3 * identity(gram.shape[-1], gram)))[:, 3:]
    gaps = less_companions(basis).mean(0)
    weights = normalize(matvec(whitening.mT @ whitening, gaps), dim=1).T.float().contiguous()
    # a·sin + b·cos is one shifted cosine, which halves the work on each point.
    sines, cosines = weights[3:].chunk(2)
    heights, phases = torch.hypot(sines, cosines), -sines.atan2(cosines)

    def witness(points: Tensor) -> Tensor:
        t = along(points)
        total = torch.addcmul(weights[1], weights[2], t).mul_(t)
        for frequency, height, phase in zip(_FREQUENCIES, heights, phases, strict=True):
            total.addcmul_(height, torch.add(phase, t, alpha=frequency).cos_())
        return total

    return witness
