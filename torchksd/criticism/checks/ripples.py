"""The `ripples` check: has a column bumps, gaps or spikes that the model lacks?"""

import math
from functools import partial

import torch
from torch import Tensor

from .._check import Check, Skip, Statistic
from .._picks import Picks
from .._pool import Pool
from ..findings.account import Account
from ..findings.regions import column, worst_interval
from ..findings.views import make_view
from .features import waves

_FREQUENCIES = tuple(2 + 14 * step / 11 for step in range(12))
_WAVES = 2 * len(_FREQUENCIES)


def check_ripples(pool: Pool, picks: Picks) -> list[Statistic]:
    """The largest sin² + cos² of the z-scores, over the columns and twelve frequencies."""
    some = pool.x[:256].flatten(0, 1)
    if ((some == some.amin(0)) | (some == some.amax(0))).all():
        raise Skip("each column has only two values")
    largest = []
    observed = []
    for columns in picks.groups(pool.dim, _WAVES):
        u = pool.u[..., columns]
        z = picks.z_scores(partial(_features, u), _WAVES * u.shape[-1], even_tails=False)
        sines, cosines = z.square().chunk(2, 1)
        energy = (sines + cosines).unflatten(1, (len(_FREQUENCIES), -1))
        largest.append(energy.amax((1, 2)))
        observed.append(energy[0].amax(0))
    explain = partial(_explain, pool, torch.cat(observed))
    return [Statistic(torch.stack(largest).amax(0), 1.0, explain)]


def _features(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows], _FREQUENCIES)


def _explain(pool: Pool, energies: Tensor) -> Account:
    index = int(energies.argmax())
    contrast = column(pool, index)
    region = worst_interval(contrast, count=50, widest=0.25)
    kind = "a bump" if region.data_share > region.model_share else "a dip"
    where = f"lie {contrast.phrase(region.intervals[0])}"
    text = f"{contrast.label} has {kind} that the model lacks: {region.sentence(where)}."
    if not all(map(math.isfinite, region.intervals[0])):
        text = f"{contrast.label} differs from the model in a tail: {region.sentence(where)}."
    values, counts = pool.x[:, 0, index].unique(return_counts=True)
    if len(values) < pool.n / 4 and not contrast.tied:
        text += f" It has only {len(values)} distinct values: if it was rounded, pass resolution=."
    elif counts.max() > max(5, 0.03 * pool.n) and not contrast.tied:
        text += f" {int(counts.max())} rows are exactly {float(values[counts.argmax()]):.7g}."
    view = make_view((contrast.label,), contrast.data, contrast.model, region.intervals)
    return Account(text, view, (pool.names[index],))


CHECK = Check(
    "ripples",
    "bumps and gaps in a column",
    (Pool, Picks),
    check_ripples,
    weight=1.0,
    sees_features=True,
)
