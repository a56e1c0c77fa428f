"""The `ripples` check: has a column bumps, gaps or spikes that the model lacks?"""

from functools import partial

import torch
from torch import Tensor

from ..features.areas import pixel_grid
from ..features.waves import waves
from ..pool.picks import Picks
from ..pool.points import Pool
from ..pool.skip import Skip
from .check import Check, Statistic

_FREQUENCIES = tuple(2 + 14 * step / 11 for step in range(12))
_WAVES = 2 * len(_FREQUENCIES)
_MOST_PIXELS = 256


def check_ripples(pool: Pool, picks: Picks) -> list[Statistic]:
    """The largest sin² + cos² of the z-scores, over the columns and twelve frequencies."""
    some = pool.x[:256].flatten(0, 1)
    if ((some == some.amin(0)) | (some == some.amax(0))).all():
        raise Skip("each column has only two values")
    if all(column.kind == "label" for column in pool.columns):
        raise Skip("each column is a label")
    largest = []
    # An image's pixels are much alike. An odd stride visits every column of pixels.
    stride = 1 if pixel_grid(pool) is None else (pool.dim // _MOST_PIXELS) | 1
    chosen = pool.u[..., ::stride]
    for columns in picks.groups(chosen.shape[-1], _WAVES):
        u = chosen[..., columns]
        z = picks.z_scores(partial(_features, u), _WAVES * u.shape[-1], even_tails=False)
        sines, cosines = z.square().chunk(2, 1)
        energy = (sines + cosines).unflatten(1, (len(_FREQUENCIES), -1))
        largest.append(energy.amax((1, 2)))
    return [Statistic(torch.stack(largest).amax(0), 1.0)]


def _features(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows], _FREQUENCIES)


CHECK = Check(
    "ripples",
    "bumps and gaps in a column",
    {(Pool, Picks): check_ripples},
    weight=1.0,
    sees=("range",),
    sees_features=True,
)
