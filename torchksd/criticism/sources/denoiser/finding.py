"""The finding of the `denoising` check: at which times the network is wrong, and how."""

from dataclasses import replace

import torch
from torch import Tensor

from ...checks.denoising import spread_by_chance
from ...findings.fault import Fault
from ...findings.render import name_times
from ...findings.views import View, curve_view
from ...findings.words import number
from .excess import Excess
from .faults import describe
from .noising import Noising
from .residuals import Correction, LevelSums, Residuals
from .slips import find_slip

_CLEAR = 4.0  # standard deviations of a sum of squares, whose tail is long


def network_faults(residuals: Residuals, excess: Excess, alpha: float) -> list[Fault]:
    """A slip in the setup; or else the costliest fault, apart from any levels in the data."""
    noising = residuals.noising
    slip = find_slip(residuals, excess)
    if slip is not None:
        return [replace(slip, gain=excess.total, view=excess_view(noising, excess))]
    evidence = [max(map(_z, level.products.values())) for level in residuals.levels]
    is_sure = (excess.by_level > 3 * excess.errors).tolist()
    count, step = _grid_of(noising.flat)
    noise = noising.schedule.log_noise[[int(level.entries[0]) for level in noising.levels]].exp()
    sees_grid = (noise < step / 2).tolist()
    faults = []
    if any(sure and sees for sure, sees in zip(is_sure, sees_grid, strict=True)):
        fault = Fault("denoising", form="grid", details={"values": count, "step": step})
        faults.append(_at_levels(fault, noising, excess, 0, sum(sees_grid) - 1))
    rest = [index for index, sees in enumerate(sees_grid) if not (faults and sees)]
    sure = [index for index in rest if is_sure[index]]
    if faults and not sure:
        return faults
    worst = (
        max(sure, key=lambda i: float(excess.by_level[i]))
        if sure
        else max(rest, key=evidence.__getitem__)
    )
    kind = _plainest(residuals.levels[worst])
    wrong = {index for index in rest if _z(residuals.levels[index].products[kind]) > _CLEAR}
    first = last = worst
    while first - 1 in wrong:
        first -= 1
    while last + 1 in wrong:
        last += 1
    fault = _at_levels(describe(residuals, worst, kind, alpha), noising, excess, first, last)
    # The figures are those of the worst level alone.
    return [
        *faults,
        replace(fault, details={**fault.details, "times": noising.times_of(worst, worst)}),
    ]


def _at_levels(fault: Fault, noising: Noising, excess: Excess, first: int, last: int) -> Fault:
    times = noising.times_of(first, last)
    gain = max(0.0, float(excess.by_level[first : last + 1].sum()))
    view = excess_view(noising, excess, times)
    return replace(fault, details={**fault.details, "times": times}, gain=gain, view=view)


def _grid_of(flat: Tensor) -> tuple[int, float]:
    """How many values the rows take, and their usual spacing; 0 unless those are few."""
    some = flat[:: -(-flat.numel() // 2**18)]
    values = some.unique()
    is_grid = 1 < len(values) <= min(256, some.numel() / 8)
    return len(values), float(values.diff().median()) if is_grid else 0.0


def excess_by_level(noising: Noising, excess: Excess) -> str:
    entries = [
        f"{number(value, error)} ± {number(error, error)} at "
        f"{name_times(*noising.times_of(index, index))}"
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
