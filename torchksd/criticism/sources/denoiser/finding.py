"""The finding of the `denoising` check: at which times the network is wrong, and how."""

import math

import torch
from torch import Tensor

from ...findings.account import Account
from ...findings.views import View, curve_view
from ...findings.words import number
from .excess import Excess, spread_by_chance
from .faults import describe
from .noising import Noising
from .residuals import Correction, LevelSums, Residuals
from .slips import find_slip

_CLEAR = 4.0  # standard deviations of a sum of squares, whose tail is long


def explain_residuals(residuals: Residuals, excess: Excess, found_at: int) -> Account:
    """`found_at` is the level with the most evidence. A network's fault leads its draws' faults."""
    noising = residuals.noising
    slip = find_slip(residuals, excess)
    if slip is not None:
        view = excess_view(noising, excess)
        return Account(slip.text, view, (), (), slip.observed, slip.expected, strength=math.inf)
    sure = excess.by_level > 3 * excess.errors
    worst = int((excess.by_level * sure).argmax()) if sure.any() else found_at
    kind = _plainest(residuals.levels[worst])
    is_wrong = [_z(level.products[kind]) > _CLEAR for level in residuals.levels]
    first = last = worst
    while first > 0 and is_wrong[first - 1]:
        first -= 1
    while last + 1 < len(is_wrong) and is_wrong[last + 1]:
        last += 1
    fault = describe(residuals, worst, kind)
    text = f"At {span_of_times(noising, worst, worst)}, {fault.clause}."
    if first < last:
        text += f" Errors of this kind show at {span_of_times(noising, first, last)}."
    view = excess_view(noising, excess, noising.times_of(first, last))
    figures = fault.observed, fault.expected
    return Account(text, view, fault.columns, fault.rows, *figures, strength=math.inf)


def span_of_times(noising: Noising, first: int, last: int) -> str:
    low, high = (
        number(time) if time % 1 else f"{time:.0f}" for time in noising.times_of(first, last)
    )
    return f"t = {low}" if low == high else f"t = {low} to {high}"


def excess_by_level(noising: Noising, excess: Excess) -> str:
    entries = [
        f"{number(value)} ± {number(error)} at {span_of_times(noising, index, index)}"
        for index in excess.by_level.argsort(descending=True)[:3].tolist()
        for value, error in [(float(excess.by_level[index]), float(excess.errors[index]))]
    ]
    return f"The levels with the most excess loss have {'; '.join(entries)}. plot() shows all."


def excess_view(noising: Noising, excess: Excess, *region: tuple[float, float]) -> View:
    middles = [noising.middle_of(index) for index in range(len(noising.levels))]
    times = noising.schedule.times[middles].tolist()
    return curve_view(
        "t",
        "excess loss of each level, in nats a row (at least)",
        times,
        excess.by_level,
        torch.zeros_like(excess.by_level),
        excess.errors,
        log_x=min(times) > 0 and times[0] < times[-1],
        region=region,
    )


def _z(products: Tensor) -> float:
    return float(products.sum() / spread_by_chance(products))


def _plainest(level: LevelSums) -> Correction:
    """Of the corrections that clearly help, the plainest, unless another does much better."""
    products = level.products
    z = {kind: _z(found) for kind, found in products.items()}
    bar = min(max(z.values()), max(_CLEAR, 0.5 * max(z.values())))
    chosen, *others = (kind for kind in products if z[kind] >= bar)
    for kind in others:
        margin = 1.03 if kind.field == chosen.field else 1.6
        is_larger = products[kind].sum() > margin * products[chosen].sum()
        if is_larger and _z(products[kind] - products[chosen]) > _CLEAR:
            chosen = kind
    return chosen
