"""The checks on columns together: `dependence` and `direction`.

Fixed features cannot find one such direction among many. So some rows choose it, and what to look
for along it, and only the other rows are tested.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._data.factors import Factor
from ..._predictors.base import DoesNotApply, Skip
from ..._runtime.tensors import cholesky, identity, invert_lower, matvec, spaced
from ..features.directions import SHAPES, learn_directions
from ..features.waves import SMOOTH, SoftCells, joint_indicators, sine_and_cosine, waves
from ..pool.null import Randomization
from ..pool.points import Features, Pool
from ..pool.sides import less_companions
from .check import Check, Statistic

_ALL_PAIRS_UP_TO = 32  # columns
_OTHER_PAIRS = 512
_MOST_COLUMNS_SCREENED = 1024
_MOST_POINTS_SCREENED = 2**14
_CELLS = 64
_FREQUENCIES = 32
_FEWEST_ROWS = 150
_DIRECTION_FREQUENCIES = (1.0, 2.0, 3.0)


def check_dependence(pool: Pool, picks: Randomization) -> list[Statistic]:
    """Correlations of pairs; shapes along the principal axes; skew in any direction; regions."""
    if pool.dim == 1:
        raise Skip("there is only one column")
    n_axes = pool.axes.shape[1]
    pairs = choose_pairs(pool)
    products = _squared_products(picks, pool.u.__getitem__, pairs)
    along_axes = picks.z_scores(partial(axis_waves, pool), 2 * len(SMOOTH) * n_axes).square()
    skews = picks.z_scores(partial(_skews, pool), n_axes, even_tails=False)
    cells = picks.z_scores(cell_memberships(pool), _CELLS, even_tails=False)
    fourier = picks.z_scores(fourier_waves(pool), 2 * _FREQUENCIES, even_tails=False)
    statistics = [
        Statistic(products.amax(1), 0.7),
        Statistic(along_axes.amax(1), 0.5),
        Statistic(skews.square().sum(1), 0.5),
        Statistic(cells.square().sum(1), 0.5),
        Statistic(fourier.square().sum(1), 0.5),
    ]
    if len(pairs) > 6:
        statistics.append(Statistic(products.sum(1), 0.3))
    return statistics + _level_statistics(pool, picks)


def choose_pairs(pool: Pool) -> Tensor:
    """(pairs, 2). For wide rows: the neighbours along each axis of a row, and 512 other pairs."""
    if pool.dim <= _ALL_PAIRS_UP_TO:
        return torch.triu_indices(pool.dim, pool.dim, 1, device=pool.x.device).T
    parts = [pool.integers("pairs", pool.dim, _OTHER_PAIRS, 2)]
    if pool.dim <= _MOST_COLUMNS_SCREENED:
        parts = [parts[0][: _OTHER_PAIRS // 2], _most_correlated(pool, _OTHER_PAIRS // 2)]
    grid = torch.arange(pool.dim, device=pool.x.device).view(pool.event_shape)
    for axis, size in enumerate(grid.shape):
        ends = grid.narrow(axis, 0, size - 1), grid.narrow(axis, 1, size - 1)
        parts.append(torch.stack(ends, -1).view(-1, 2))
    pairs = torch.cat(parts).sort(1).values.unique(dim=0)
    distinct: Tensor = pairs[pairs[:, 0] != pairs[:, 1]]
    return distinct


def _most_correlated(pool: Pool, count: int) -> Tensor:
    """Over the rows and their companions alike, so that the choice cannot favour the data."""
    u = pool.u[:: -(-pool.n * pool.slots // _MOST_POINTS_SCREENED)].flatten(0, 1)
    places = (u.T @ u).abs_().triu_(1).flatten().topk(count).indices
    return torch.stack([places // pool.dim, places % pool.dim], 1)


def pair_products(values: Features, pairs: Tensor, rows: slice) -> Tensor:
    points = values(rows)
    u = points.flatten(0, 1)
    first, second = (u.gather(1, side.expand(len(u), -1)) for side in pairs.T)
    return (first * second).unflatten(0, points.shape[:2])


def axis_waves(pool: Pool, rows: slice) -> Tensor:
    return waves(pool.whitened(rows))


def cell_memberships(pool: Pool) -> Features:
    chosen = pool.integers("cells", pool.n * pool.slots, _CELLS)
    cells = SoftCells(pool.u.flatten(0, 1)[chosen] @ pool.axes)
    return lambda rows: cells(pool.whitened(rows))


def fourier_waves(pool: Pool) -> Features:
    n_axes = pool.axes.shape[1]
    lengths = torch.linspace(1, 3, _FREQUENCIES, dtype=torch.float32, device=pool.x.device)
    frequencies = pool.normal("fourier", n_axes, _FREQUENCIES) * lengths / math.sqrt(n_axes)
    return lambda rows: sine_and_cosine(pool.whitened(rows) @ frequencies)


def _skews(pool: Pool, rows: slice) -> Tensor:
    """z·(|z|² − k − 2), whose mean points along the skew (Móri, Rohatgi and Székely), damped."""
    z = pool.whitened(rows)
    n_axes = z.shape[-1]
    excess = z.square().sum(-1, keepdim=True) - n_axes - 2
    return z * torch.tanh(excess / (4 * math.sqrt(2 * n_axes)))


def _level_statistics(pool: Pool, picks: Randomization) -> list[Statistic]:
    """Each level times the other columns' scores and levels: the largest square, and the sum."""
    indicators = joint_indicators(pool)
    if not len(indicators):
        return []
    device = pool.x.device
    columns = [i for i, column in enumerate(pool.columns) if len(column.labels) <= 2][
        :_ALL_PAIRS_UP_TO
    ]
    sides: list[tuple[Factor, int] | int] = [*indicators.levels, *columns]
    owners = [side if isinstance(side, int) else side[0].index for side in sides]
    listed = [
        (i, j)
        for i in range(len(indicators))
        for j in range(i, len(sides))
        if owners[i] != owners[j]
    ]
    if not listed:
        return []
    listed.sort(
        key=lambda pair: sum(side[1] for k in pair if not isinstance(side := sides[k], int))
    )
    pairs = torch.tensor(listed[: 2 * _OTHER_PAIRS], device=device)  # those of the commonest levels

    def coordinates(rows: slice) -> Tensor:
        return torch.cat([indicators(rows), pool.u[rows][..., columns]], -1)

    means = coordinates(spaced(pool.n, at_most=4096)).mean((0, 1))

    def centred(rows: slice) -> Tensor:
        values = coordinates(rows)
        return values - (
            values.mean(1, keepdim=True) if pool.conditional and pool.slots > 2 else means
        )

    squares = _squared_products(picks, centred, pairs)

    return [Statistic(squares.amax(1), 1.5), Statistic(squares.sum(1), 0.7)]


def _squared_products(picks: Randomization, values: Features, pairs: Tensor) -> Tensor:
    parts = [
        picks.z_scores(partial(pair_products, values, pairs[group]), len(pairs[group]))
        for group in picks.groups(len(pairs), 1)
    ]
    return torch.cat(parts, 1).square()


DEPENDENCE = Check(
    "dependence",
    "how the columns vary together",
    {(Pool, Randomization): check_dependence},
    weight=1.0,
    sees=("dependence",),
    sees_features=True,
)


def check_direction(pool: Pool, picks: Randomization) -> list[Statistic]:
    """The largest squared z-score of the learned features, if it has the sign that was learned."""
    if pool.dim < 3:
        raise DoesNotApply("with one or two columns, the other checks cover every direction")
    if pool.n < _FEWEST_ROWS:
        raise DoesNotApply(
            f"it needs {_FEWEST_ROWS} {pool.unit}, some to learn from and some to test"
        )
    directions, points, tested = learn_directions(pool)
    witness = _DirectionWeights(points, directions)

    def features(rows: slice) -> Tensor:
        return witness(pool.u[rows]) * tested[rows, None, None]

    z = picks.z_scores(features, len(SHAPES)).clamp_min(0)
    return [Statistic(z.amax(1).square(), 1.0)]


class _DirectionWeights:
    """For each direction, the mix of waves along it that best tells rows from their companions.

    Each mix is made uncorrelated with the value t along the direction, and with t². The other
    checks cover means and variances, a fit may have matched them, and here they would add noise.
    """

    def __init__(self, points: Tensor, directions: Tensor) -> None:
        values = (points @ directions).flatten(0, 1)
        spread = values.std(0).clamp_min(1e-6)
        self.slopes = directions / spread
        self.offsets = -values.mean(0) / spread
        t = self._along(points)[..., None]
        basis = torch.cat(
            [torch.ones_like(t), t, t * t, waves(t, _DIRECTION_FREQUENCIES)], -1
        ).double()
        flat = basis.flatten(0, 1).transpose(0, 1)
        gram = flat.mT @ flat / flat.shape[1]
        # Orthonormal in the basis's order, so that the waves lose their part in 1, t and t².
        whitening = invert_lower(cholesky(gram + 1e-3 * identity(gram.shape[-1], gram)))[:, 3:]
        gaps = less_companions(basis).mean(0)
        weights = normalize(matvec(whitening.mT @ whitening, gaps), dim=1).T.float().contiguous()
        self.linear, self.quadratic = weights[1:3]
        # a·sin + b·cos is one shifted cosine, which halves the work on each point.
        sines, cosines = weights[3:].chunk(2)
        self.waves = list(
            zip(
                _DIRECTION_FREQUENCIES,
                torch.hypot(sines, cosines),
                -sines.atan2(cosines),
                strict=True,
            )
        )

    def __call__(self, points: Tensor) -> Tensor:
        """(rows, slots, d) to (rows, slots, directions)."""
        t = self._along(points)
        total = torch.addcmul(self.linear, self.quadratic, t).mul_(t)
        for frequency, height, phase in self.waves:
            total.addcmul_(height, torch.add(phase, t, alpha=frequency).cos_())
        return total

    def _along(self, points: Tensor) -> Tensor:
        return (points @ self.slopes).add_(self.offsets).clamp_(-4, 4)


DIRECTION = Check(
    "direction",
    "the shape of the data along a learned direction",
    {(Pool, Randomization): check_direction},
    weight=0.4,
    sees=("direction",),
    sees_features=True,
)
