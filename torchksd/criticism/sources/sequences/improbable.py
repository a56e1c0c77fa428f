"""Single steps that the model all but rules out, named by their sequence and their place in it."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...checks.check import Evidence
from ...findings.account import Account
from ...findings.tilt import fit_events, tilt_of
from ...findings.views import bars_view, make_view
from ...findings.words import listing, number, two_shares
from ...pool.points import Pool
from .steps import Steps

_SMALLEST_PVALUE = 1e-300
_NAMED = 3


def check_single_steps(pool: Pool, steps: Steps, name: Callable[[int], str]) -> Evidence:
    """Bonferroni's rule over the steps. Picks could not reject on one step alone."""
    excess = steps.log_e.nan_to_num(-math.inf, math.inf, -math.inf) - math.log(pool.n)
    pvalue = max(_SMALLEST_PVALUE, math.exp(-max(float(excess.max()), 0.0)))
    return Evidence(pvalue, partial(_explain, pool, steps, name, excess))


def _explain(pool: Pool, steps: Steps, name: Callable[[int], str], excess: Tensor) -> Account:
    count = max(1, int((excess > math.log(20)).sum()))  # each is enough by itself
    rows = excess.argsort(descending=True, stable=True)[:count]
    row = int(rows[0])
    errors = pool.x - steps.predicted[:, :1]
    column = int((errors[row, 0] / steps.predicted[row, 1]).abs().argmax())
    observed = float(pool.x[row, 0, column])
    expected, spread = steps.predicted[row, :, column].tolist()
    start = f"At {name_steps(steps, rows[:1])},"
    columns: tuple[str, ...] = ()
    impossible = int((excess == math.inf).sum())
    if steps.odds is None:
        columns = (pool.names[column],)
        text = (
            f"{start} {columns[0]} is {number(observed, spread)}, where the model expects "
            f"{number(expected, spread)} ± {number(spread)}."
        )
        text += " It gives that value probability 0." if impossible else ""
    elif impossible:
        observed, expected = float(impossible), 0.0
        text = (
            f"{start} the model gives probability 0 to {name(int(steps.odds.labels[row, 0]))}. "
            f"The data have {impossible:,} such token{'s' if impossible > 1 else ''}, where it "
            "expects 0."
        )
    else:
        observed = -float(steps.log_p[row, 0])
        text = (
            f"{start} {name(int(steps.odds.labels[row, 0]))} is junk to the model: its log loss is "
            f"{number(observed)} nats, where the model expects {number(expected)}."
        )
    if count > 1:
        text += f" Also far outside the model: {name_steps(steps, rows[1:])}."
    errors = errors[..., column]
    label = f"{pool.names[column]} less the model's mean"
    view = make_view((label,), errors[:, 0], errors[:, 1:], marked=errors[rows, 0], marks="named")
    # More than any other finding can gain from these steps alone.
    strength = 12 + 2.5 * math.log(pool.slots) * count
    tilt = tilt_of(pool, steps.log_p <= steps.log_p[rows, 0].max())
    named = sequences_of(steps, rows)
    return Account(text, view, columns, named, observed, expected, "junk", strength, tilt)


def explain_density(pool: Pool, steps: Steps) -> Account:
    """By each point's place among its step's points, from the least probable."""
    log_p = steps.log_p
    slices = pool.row_slices(pool.slots)
    above = torch.cat([(log_p[rows, None] > log_p[rows, :, None]).sum(2) for rows in slices])
    levels = torch.arange(1, pool.slots, device=above.device)
    changes = fit_events(pool, lambda rows: above[rows, :, None] >= levels, len(levels))
    level, change = max(enumerate(changes, 1), key=lambda each: each[1].gain)
    too_narrow = change.beta > 0
    part, figures = "thinnest", (change.observed, change.expected)
    if 2 * level < pool.slots:
        part, figures = "densest", (1 - change.observed, 1 - change.expected)
    data, model = two_shares(*figures)
    text = f"{data} of steps lie in the {part} part of their law, where the model puts {model}. "
    worst = (log_p[:, 0] - log_p[:, 1:].mean(1)).argsort()[: _NAMED if too_narrow else 0]
    if too_narrow:
        text += f"It is too narrow, or misplaced. Least probable: {name_steps(steps, worst)}."
    else:
        text += "It spreads its mass more widely than the data do."
    ours, theirs = (
        100 * part.flatten().bincount(minlength=pool.slots) / part.numel()
        for part in (above[:, 0], above[:, 1:])
    )
    ticks = [str(count) for count in range(pool.slots)]
    view = bars_view(
        "draws that are more probable than the step", ticks, ours, theirs, ylabel="% of steps"
    )
    # Any fault upsets the density, so the checks that name a cause come first.
    rows = sequences_of(steps, worst)
    tilt = tilt_of(pool, above >= level)
    return Account(text, view, (), rows, *figures, "density", 0.15 * change.gain, tilt)


def sequences_of(steps: Steps, rows: Tensor) -> tuple[int, ...]:
    return tuple(dict.fromkeys(steps.sequence[rows].tolist()))


def name_steps(steps: Steps, rows: Tensor) -> str:
    pairs = zip(steps.step[rows[:_NAMED]].tolist(), steps.sequence[rows].tolist(), strict=False)
    places = [f"step {step} of sequence {sequence}" for step, sequence in pairs]
    return listing(places + ([f"{len(rows) - _NAMED:,} more"] if len(rows) > _NAMED else []))
