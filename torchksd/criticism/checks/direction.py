"""The `direction` check: is the shape of the data wrong along some mix of the columns?

Fixed features cannot find one such direction among many. So some rows choose it, and what to look
for along it, and only the other rows are tested.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._base import cholesky, identity, invert_lower, matvec
from ..features.directions import learn_directions
from ..features.pursuit import SHAPES
from ..features.waves import waves
from ..pool.picks import Picks
from ..pool.points import Pool
from ..pool.sides import less_companions
from ..pool.skip import DoesNotApply
from .check import Check, Statistic

_FEWEST_ROWS = 150
_FREQUENCIES = (1.0, 2.0, 3.0)


def check_direction(pool: Pool, picks: Picks) -> list[Statistic]:
    """The largest squared z-score of the learned features, if it has the sign that was learned."""
    if pool.dim < 3:
        raise DoesNotApply("with one or two columns, the other checks cover every direction")
    if pool.n < _FEWEST_ROWS:
        raise DoesNotApply(
            f"it needs {_FEWEST_ROWS} {pool.unit}, some to learn from and some to test"
        )
    directions, points, tested = learn_directions(pool)
    witness = _Witness(points, directions)

    def features(rows: slice) -> Tensor:
        return witness(pool.u[rows]) * tested[rows, None, None]

    z = picks.z_scores(features, len(SHAPES)).clamp_min(0)
    return [Statistic(z.amax(1).square(), 1.0)]


class _Witness:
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
        basis = torch.cat([torch.ones_like(t), t, t * t, waves(t, _FREQUENCIES)], -1).double()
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
            zip(_FREQUENCIES, torch.hypot(sines, cosines), -sines.atan2(cosines), strict=True)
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


CHECK = Check(
    "direction",
    "the shape of the data along a learned direction",
    {(Pool, Picks): check_direction},
    weight=0.4,
    sees=("direction",),
    sees_features=True,
)
