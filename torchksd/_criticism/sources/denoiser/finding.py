"""The finding of the `denoising` check: when the network is wrong, how, and by which usual slip.

Each is named only if undoing it removes most of the fault. That is tried on a share of the rows.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ...._predictors.noising import DRAWS, Noising
from ...._report.numbers import number
from ...._runtime.seeds import derive, generator
from ....families._denoiser import PREDICTIONS
from ...checks.denoising import spread_by_chance
from ...findings.fault import Fault
from ...findings.render import name_times
from ...findings.views import View, curve_view
from .faults import describe
from .residuals import Correction, Excess, LevelSums, Residuals, excess_loss

_CLEAR = 4.0  # standard deviations of a sum of squares, whose tail is long
_MOST_ROWS = 256
_SOLVER_STEPS = 14
_TIMESTEPS = 1000.0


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


def find_slip(residuals: Residuals, excess: Excess) -> Fault | None:
    if excess.total < 3 * excess.error:  # a slip is never a near thing
        return None
    return _wrong_call(residuals.noising, excess) or _other_scale(residuals, excess)


def _wrong_call(noising: Noising, excess: Excess) -> Fault | None:
    """The output may be another prediction, or t may run to 1 where it is given to 1,000."""
    rows, schedule = _some_rows(noising, 8), noising.schedule
    readings = [name for name in PREDICTIONS if name != "velocity" or schedule.rates]
    losses, blank_losses = _losses(noising, rows, readings)
    given = losses[noising.prediction]
    best = min(losses, key=losses.__getitem__)
    details = {"better": repr(best), "given": repr(noising.prediction)}
    slips = [(Fault("setup", form="prediction", details=details, expected=losses[best]), best)]
    if schedule.times.max() > 1:
        rescaled = replace(noising, schedule=replace(schedule, times=schedule.times / _TIMESTEPS))
        with suppress(RuntimeError, IndexError, ValueError, AssertionError):  # t may index a table
            loss = _losses(rescaled, rows, [noising.prediction])[0][noising.prediction]
            remedy = {"time_scale": 1 / _TIMESTEPS}
            fault = Fault("setup", form="times", expected=loss, remedy=remedy)
            slips.append((fault, noising.prediction))
    fault, reading = min(slips, key=lambda slip: slip[0].expected)
    is_clear = given - fault.expected >= max(0.6 * excess.total, 0.05 * given)
    if not is_clear or fault.expected > 0.98 * blank_losses[reading]:
        return None
    return replace(fault, observed=given)


def _losses(
    noising: Noising, rows: Tensor, readings: list[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """For each reading of the output: the network's, and that of one that returns zeros."""
    losses, blank_losses = dict.fromkeys(readings, 0.0), dict.fromkeys(readings, 0.0)
    for index, level in enumerate(noising.levels):
        weight = float(level.widths.sum()) / (DRAWS * len(rows))
        for draws in noising.draws(index, rows):
            for totals, output in (losses, draws.output), (blank_losses, 0 * draws.output):
                for name in readings:
                    predicted = noising.as_noise(output, draws.noised, draws.entries, name)
                    totals[name] += weight * float((draws.noise - predicted).square().sum())
    return losses, blank_losses


def _other_scale(residuals: Residuals, excess: Excess) -> Fault | None:
    noising = residuals.noising
    draws = _rough_draws(noising, _some_rows(noising, 3))
    mean, spread = float(noising.flat.mean()), float(noising.flat.std())
    own_mean, own_spread = float(draws.mean()), float(draws.std())
    is_stretched = not 2 / 3 < own_spread / max(spread, 1e-300) < 3 / 2
    is_shifted = abs(own_mean - mean) > spread * (0.5 + 2 / len(draws) ** 0.5)
    rows = _some_rows(noising, 4)
    if not (is_stretched or is_shifted) or not own_spread * spread > 0 or len(rows) < 8:
        return None
    if own_spread > 0.2 * math.exp(_range_of_noise(noising)[1]):
        return None  # it leaves the noise in, which would be right for very wide data
    rescaled = own_mean + (noising.x[rows] - mean) * own_spread / spread
    left = excess_loss(Residuals(noising.on(rescaled, rows), residuals.layout))
    if not left.total + left.error < 0.4 * excess.total:
        return None
    observed, expected = (spread, own_spread) if is_stretched else (mean, own_mean)
    factor = own_spread / spread
    return Fault(
        "setup",
        subject="standard deviation" if is_stretched else "mean",
        form="units",
        observed=observed,
        expected=expected,
        remedy={"multiply": factor, "add": own_mean - factor * mean},
    )


def _rough_draws(noising: Noising, rows: Tensor) -> Tensor:
    """A few steps of DPM-Solver++(2M) (Lu et al., 2022), which are enough for a mean and spread."""
    schedule, noise = noising.schedule, noising.schedule.log_noise
    bottom, top = _range_of_noise(noising)
    targets = torch.linspace(top, bottom, _SOLVER_STEPS, dtype=noise.dtype, device=noise.device)
    steps = (noise - targets[:, None]).abs().argmin(1).unique_consecutive().tolist()
    source = generator(derive(noising.seed, "rough draws"), rows.device)
    point = torch.empty_like(noising.flat[rows, None]).normal_(generator=source)
    point *= float(noise[steps[0]].exp())  # x_t / α throughout
    last: Tensor | None = None
    for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
        entries = torch.full_like(rows, step)[:, None, None]
        noised = float(schedule.alpha[step]) * point
        output = noising.output(noised, entries, rows)
        predicted = noising.as_noise(output, noised, entries, noising.prediction)
        estimate = point - float(noise[step].exp()) * predicted
        target = estimate if last is None else 1.5 * estimate - 0.5 * last
        point, last = target.lerp(point, float((noise[following] - noise[step]).exp())), estimate
    return estimate


def _range_of_noise(noising: Noising) -> tuple[float, float]:
    """In log(σ/α). Levels that were fitted to the rows may end too low for the network."""
    noise, levels = noising.schedule.log_noise, noising.levels
    bottom, top = float(noise[levels[0].entries[0]]), float(noise[levels[-1].entries[-1]])
    return bottom, top + 2 * noising.schedule.endless


def _some_rows(noising: Noising, one_in: int) -> Tensor:
    n, device = len(noising.x), noising.x.device
    source = generator(derive(noising.seed, "slips"), device)
    return torch.randperm(n, generator=source, device=device)[: min(_MOST_ROWS, n // one_in)]
