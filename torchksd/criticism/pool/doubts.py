"""Reasons to doubt the context and the companions themselves, whatever the verdict."""

import math

import torch
from torch import Tensor

from ..._advice import row_keys
from ..._base import Advice, median
from ..._data import Sample, flatten_rows
from .points import Pool
from .scores import normal_scores

_FEWEST_GROUPS = 20
_MOST_NUMBERS = 2**20  # that are searched for repeats
_FEWEST_COPIED = 5
_ROWS_COMPARED = 512
_FEWEST_UNUSUAL = 10  # rows that differ from a column's median; fewer may agree by chance


def few_groups(groups: Tensor | None) -> Advice | None:
    if groups is None:
        return None
    sizes = groups.unique(return_counts=True)[1].double()
    count = len(sizes)
    worth = float(sizes.sum() ** 2 / sizes.square().sum())  # as groups of equal size
    if count == len(groups) or (count >= _FEWEST_GROUPS and worth >= _FEWEST_GROUPS / 2):
        return None
    if count < _FEWEST_GROUPS:
        cause = "There is only one group" if count == 1 else f"There are only {count} groups"
    else:
        cause = f"A few of the {count:,} groups hold most of the rows"
    return Advice(
        "few groups",
        f"{cause}, so the p-value is rough and a fault may be missed. Use {_FEWEST_GROUPS} or more "
        "groups of similar size, or keep one row of each and leave groups= out.",
    )


def target_in_context(sample: Sample) -> Advice | None:
    """A column of the context that is one of x, on whatever scale."""
    if sample.context is None:
        return None
    rows = slice(0, None, -(-len(sample) // _ROWS_COMPARED))
    x, context = (flatten_rows(part[rows]).double() for part in (sample.x, sample.context))
    ours, theirs = normal_scores(x), normal_scores(context)
    varies = (ours != median(ours, 0)).sum(0) >= _FEWEST_UNUSUAL
    # A total that only grows has the ranks of the time, and is not the time.
    is_sorted = (x.diff(dim=0) >= 0).all(0) | (x.diff(dim=0) <= 0).all(0)
    for own, other, usable in [
        (x.float(), context.float(), varies),
        (ours, theirs, varies & ~is_sorted),
        (ours, -theirs, varies & ~is_sorted),
    ]:
        keys = row_keys(torch.cat([own, other], 1).T)
        own, other = keys[: x.shape[1]], keys[x.shape[1] :]
        for index in (torch.isin(own, other) & usable).nonzero()[:1, 0].tolist():
            name = sample.context_columns()[int((other == own[index]).nonzero()[0])].name
            return Advice(
                "target in context",
                f"The context's column {name!r} gives away {sample.x_columns()[index].name!r}, "
                "which the model predicts. Beside its own target even a true model looks wrong, "
                "so take that column out of context=.",
            )
    return None


def repeated_draws(pool: Pool) -> Advice | None:
    """Discrete draws repeat by nature, but then they equal a row as often as they do each other."""
    if pool.log_density is not None or pool.unit != "rows":  # a chain may stay where it is
        return None
    keys = _keys(pool.x[: max(2, _MOST_NUMBERS // (pool.slots * pool.dim))])
    is_common = _matches(keys, keys[:, 0]) > 1  # such as 0, in data with many zeros
    if is_common[:, 0].double().mean() > 0.75:
        return None
    rows = (_matches(keys[:, 0], keys[:, 1:]) > 0)[~is_common[:, 0]]
    draws = (_matches(keys[:, 1:], keys[:, 1:]) > 1)[~is_common[:, 1:]]
    share = float(draws.double().mean())
    # Resampling from one store does no harm until most of the draws repeat. Two matches are added
    # to the rows', so that a few repeats are not enough.
    harmless = 0.05 if pool.conditional else 0.5
    if not share > max(harmless, 4 * (int(rows.sum()) + 2) / len(rows)):
        return None
    return Advice(
        "repeated draws",
        f"{share:.1%} of the model's draws repeat another draw exactly, far more often than "
        "they equal a row. If they were resampled from stored draws, that alone can reject a right "
        "model. Pass each stored draw just once: in Ensemble(draws) if each row has its own, and "
        "otherwise in Generated(rows).",
    )


def copied_rows(real: Tensor, generated: Tensor) -> Advice | None:
    """For (n, d) and (N, d) rows. Only real rows that occur once can show that they were copied.

    A new row equals one of those about as often as a real row has just one twin (Good, 1953).
    """
    ours, theirs = _keys(real), _keys(generated)
    copies = theirs[_matches(theirs, ours) == 1]
    if len(copies.unique()) < _FEWEST_COPIED:  # a count that the data have just once
        return None
    share = len(copies) / len(theirs)
    chance = float((_matches(ours, ours) == 2).double().mean())
    variance = share / len(theirs) + 3 * chance / len(ours)
    if share - chance <= max(0.01, chance / 2, 3 * math.sqrt(variance)):
        return None
    return Advice(
        "copied rows",
        f"{share:.1%} of the generated rows are exact copies of real rows, where chance would "
        f"give {chance:.1%}. Copies pass every check, so they hide the generator's faults. "
        "Compare with real rows that it was not trained on, and check it for memorisation.",
    )


def _keys(points: Tensor) -> Tensor:
    """A hash of the last axis, in which equal points agree."""
    return row_keys(points.flatten(0, -2)).view(points.shape[:-1])


def _matches(keys: Tensor, among: Tensor) -> Tensor:
    """How many of `among` equal each key."""
    ordered, keys = among.flatten().sort().values, keys.contiguous()
    return torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)
