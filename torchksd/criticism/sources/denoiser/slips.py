"""The usual slips: the wrong `prediction`, and times or rows on another scale than in training.

Each is named only if undoing it removes most of the fault. That is tried on a share of the rows.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ...._base import derive, generator
from ....families import PREDICTIONS
from ...findings.fault import Fault
from .excess import Excess, excess_loss
from .noising import DRAWS, Noising
from .residuals import Residuals

_MOST_ROWS = 256
_SOLVER_STEPS = 14
_TIMESTEPS = 1000.0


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
