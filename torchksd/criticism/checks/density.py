"""The `density` check: are the rows as probable as the model's own draws?"""

from functools import partial
from statistics import NormalDist

import torch
from torch import Tensor

from ..features.waves import SMOOTH, waves
from ..pool.picks import Picks
from ..pool.points import Pool
from ..pool.skip import Skip
from .check import Check, Statistic

_LOWEST = tuple(NormalDist().inv_cdf(share) for share in (0.001, 0.005, 0.02))
WIDTH = 2 * len(SMOOTH) + len(_LOWEST)


def check_density(pool: Pool, picks: Picks) -> list[Statistic]:
    """The largest squared z-score of the waves of log p, and of its being among the lowest."""
    if pool.log_density is None:
        raise Skip("the model has no density")
    z = picks.z_scores(partial(features, pool), WIDTH)
    smooth, lowest = z.split([2 * len(SMOOTH), len(_LOWEST)], 1)
    # Too few rows in a rare set is hardly ever evidence.
    squares = torch.cat([smooth, lowest.clamp_min(0)], 1).square()
    return [Statistic(squares.amax(1), 1.0)]


def features(pool: Pool, rows: slice) -> Tensor:
    scores = pool.density_scores[rows]
    return torch.cat([waves(scores), (scores < scores.new_tensor(_LOWEST)).float()], -1)


CHECK = Check(
    "density",
    "whether the rows are as probable as the model's draws",
    {(Pool, Picks): check_density},
    weight=1.5,
    sees=("density",),
)
