"""The steps of a forecast, in words."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...._data import Sample
from ...findings.account import Account
from ...findings.words import listing


def has_steps(sample: Sample) -> bool:
    """Unnamed columns of shape (steps,) or (steps, k) are taken to be a forecast's."""
    return sample.columns is None and sample.x.ndim in (2, 3) and sample.x.shape[1] > 1


def name_steps(steps: Sequence[int]) -> str:
    """Such as "steps 0 and 3 to 5", for distinct steps in order."""
    runs: list[list[int]] = []
    for step in steps:
        if runs and runs[-1][-1] == step - 1:
            runs[-1].append(step)
        else:
            runs.append([step])
    parts = [p for run in runs for p in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run)]
    return f"step{'s' if len(steps) > 1 else ''} {listing(parts)}"


def with_steps(account: Account, sample: Sample) -> Account:
    """A finding that also says at which steps its columns lie."""
    if not has_steps(sample):
        return account
    width = math.prod(sample.x.shape[2:])
    named = set(account.columns)
    steps = {i // width for i, column in enumerate(sample.x_columns()) if column.name in named}
    if len(steps) in (0, sample.x.shape[1]):
        return account
    where = f"This shows at {name_steps(sorted(steps))}, counting from 0."
    return replace(account, text=f"{account.text} {where}")
