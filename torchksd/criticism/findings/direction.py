"""Putting a learned direction in words."""

import math

import torch
from torch import Tensor

from ..pool.points import Pool
from .account import Account
from .columns import describe_column
from .pairs import JOINT, describe_direction
from .regions import Contrast, worst_interval
from .shapes import describe_shape
from .tilt import gain, tilt_of
from .views import make_view
from .words import listing

_MOST_NAMED = 5
_NEGLIGIBLE = 0.2  # a weight, beside the largest
_ENOUGH = 0.5  # of the whole direction's strength


def explain_direction(pool: Pool, direction: Tensor) -> Account:
    """A direction in `pool.u`: as one column or a short sum, if that shows most of the fault."""
    sizes, leading = direction.abs().topk(min(_MOST_NAMED, pool.dim))
    whole = _describe_mix(pool, direction, leading.tolist())
    if sizes[1] < _NEGLIGIBLE * sizes[0]:
        short = describe_column(pool, int(leading[0]))
    else:
        kept = torch.zeros_like(direction).index_copy_(0, leading, direction[leading])
        short = describe_direction(pool, kept)
    return short if short.strength > max(0.0, _ENOUGH * whole.strength) else whole


def _describe_mix(pool: Pool, direction: Tensor, leading: list[int]) -> Account:
    values = (pool.u @ (direction * direction[leading[0]].sign())).double()
    t = (values - values[:, 1:].mean()) / values[:, 1:].std().clamp_min(1e-12)
    contrast = Contrast("the mix, in the model's standard deviations", t[:, 0], t[:, 1:])
    region = worst_interval(contrast)
    names = tuple(pool.names[index] for index in leading)
    where = f"lie {contrast.phrase(region.intervals[0])} standard deviations from the model's mean"
    shape = describe_shape(contrast)
    if not shape and all(map(math.isfinite, region.intervals[0])):
        kind = "a bump" if region.data_share > region.model_share else "a dip"
        shape = f" The data have {kind} there that the model lacks."
    text = (
        f"Along a mix of the columns in which {listing(names)} weigh most, "
        f"{region.sentence(where, pool.unit)}.{shape}"
    )
    tilt = tilt_of(pool, t, t * t, contrast.inside(region.intervals[0]))
    return Account(
        text,
        make_view((contrast.label,), contrast.data, contrast.model, region.intervals),
        names,
        observed=region.data_share,
        expected=region.model_share,
        fault="joint",
        # The mix was chosen on most of these rows, so chance gives it a gain for each column.
        strength=JOINT * (gain(tilt) - 20 - min(pool.dim, 100)) * pool.n / len(tilt),
        tilt=tilt,
    )
