"""The plainest account of what is wrong with one column."""

import math
from dataclasses import replace

import torch

from ..pool.points import Pool
from .account import Account
from .levels import describe_levels, levels_view
from .moments import compare_means, compare_spreads
from .regions import Contrast, Region, column, column_view, raw_column, worst_interval
from .shapes import describe_shape, has_modes
from .tilt import strength_of, tilt_of
from .views import View

_PLAINER = 0.8  # a plainer account is worth this share of a better one's strength
_INTERVALS = 100  # about how many distinct ones a search tries


def describe_column(pool: Pool, index: int) -> Account:
    """Several checks may ask, so the pool keeps the answer."""
    if index not in pool.accounts:
        pool.accounts[index] = _describe(pool, index)
    account: Account = pool.accounts[index]
    return account


def describe_bump(pool: Pool, index: int) -> Account:
    """The worst narrow interval; or a single value, if that is what is wrong."""
    plain = describe_column(pool, index)
    contrast = column(pool, index)
    if plain.fault == "share" or contrast.tied or (pool.conditional and pool.is_discrete(index)):
        return replace(plain, strength=plain.strength - 1)
    region = worst_interval(contrast, count=50, widest=0.25)
    if all(map(math.isfinite, region.intervals[0])):
        start = f"{contrast.label} has {_bump_or_dip(region)} that the model lacks"
    else:
        start = f"{contrast.label} differs from the model in a tail"
    account = _of_region(pool, index, contrast, region, start)
    distinct = len(raw_column(pool, index).values.unique())
    if distinct < pool.n / 4 and not pool.is_discrete(index):
        advice = f" It has only {distinct} distinct values: if it was rounded, pass resolution=."
        account = replace(account, text=account.text + advice)
    return replace(account, strength=_PLAINER * account.strength)


def plain_view(pool: Pool, index: int) -> View:
    """A column in its own shape, with nothing marked."""
    factors = pool.factors_of(index) if pool.is_label(index) else []
    return levels_view(pool, factors[0]) if factors else column_view(pool, index)


def _describe(pool: Pool, index: int) -> Account:
    factors = pool.factors_of(index)
    level = describe_levels(pool, factors) if factors else None
    raw = raw_column(pool, index)
    if level is not None and (pool.is_label(index) or min(len(raw.values), len(raw.draws)) < 2):
        return level
    u = pool.u[..., index]
    square = u.square().clamp_max(9)
    shift, stretch = (strength_of(pool, tilt_of(pool, part)) for part in (u, square))
    plain = strength_of(pool, tilt_of(pool, u, square))
    smooth = tilt_of(pool, u, square, (1.5 * u).sin(), (1.5 * u).cos())
    contrast = column(pool, index)
    region = worst_interval(contrast)
    shape = _of_region(pool, index, contrast, region, contrast.label)
    assert shape.tilt is not None
    wavy = strength_of(pool, smooth)
    best = max(shift, stretch, plain, wavy, shape.strength)
    tilt = torch.cat([smooth, shape.tilt], -1)
    if level is not None and level.tilt is not None:
        # A fit moves the rest of the model to make up for a heap, which hides part of the heap.
        moved = strength_of(pool, torch.cat([level.tilt, smooth[..., :2]], -1)) - plain
        heap = max(level.strength, plain + moved if pool.n_tangents and moved > plain / 2 else 0)
        # One value takes a single number to mend, so it may gain a little less than a new shape.
        if heap > max(shift, stretch, _PLAINER * best):
            tilt = torch.cat([level.tilt, smooth[..., :2]], -1) if pool.n_tangents else level.tilt
            return replace(level, strength=max(heap, best), tilt=tilt)
    is_plain = max(shift, stretch, plain) > _PLAINER * best
    if pool.conditional and pool.slots > 2 and (is_plain or pool.is_discrete(index)):
        compared = (compare_means if shift > stretch else compare_spreads)(raw)
        if math.isfinite(compared.observed):
            view = column_view(pool, index, raw=pool.is_discrete(index))
            text = f"{raw.label} {compared.text}."
            return Account(text, view, (raw.label,), (), *compared[1:], "shape", best, tilt)
    remark = describe_shape(contrast)
    is_local = _PLAINER * shape.strength > max(plain, wavy)
    if is_local and all(map(math.isfinite, region.intervals[0])) and not has_modes(contrast):
        remark = f" The data have {_bump_or_dip(region)} there that the model lacks."
    elif not remark and max(region.data_share, region.model_share) < 0.1:
        remark = _describe_tail(region)
    return replace(shape, text=shape.text + remark, strength=best, tilt=tilt)


def _describe_tail(region: Region) -> str:
    lower, upper = region.intervals[0]
    if math.isfinite(lower) and math.isfinite(upper):
        return ""
    side = "upper" if math.isfinite(lower) else "lower"
    length = "longer" if region.data_share > region.model_share else "shorter"
    return f" The data's {side} tail is {length} than the model's."


def _bump_or_dip(region: Region) -> str:
    return "a bump" if region.data_share > region.model_share else "a dip"


def _of_region(pool: Pool, index: int, contrast: Contrast, region: Region, start: str) -> Account:
    (interval,) = region.intervals
    sentence = region.sentence(f"lie {contrast.phrase(interval)}", contrast.unit(pool))
    tilt = tilt_of(pool, contrast.inside(interval))
    return Account(
        f"{start}: {sentence}.",
        column_view(pool, index, region.intervals),
        (pool.names[index],),
        observed=region.data_share,
        expected=region.model_share,
        fault="shape",
        strength=strength_of(pool, tilt, _INTERVALS),
        tilt=tilt,
    )
