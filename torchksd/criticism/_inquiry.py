"""Running the checks on what a source offers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from .._base import enter_stage
from ._summaries import pool_of_features
from .checks.check import Check, DoesNotApply, Evidence, Skip, Statistic
from .pool.doubts import few_groups, repeated_draws
from .pool.groups import dependent_groups
from .pool.picks import Picks
from .pool.points import Pool
from .sources.source import Offers, Source


@dataclass
class Inquiry:
    """What each check gave, by name."""

    statistics: dict[str, list[Statistic]] = field(default_factory=dict)
    evidence: dict[str, Evidence] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)


def pool_or_reason(source: Source) -> Pool | Skip:
    try:
        pool = source.pool()
    except Skip as reason:
        return reason
    source.workspace.advise(repeated_draws(pool))
    source.workspace.advise(few_groups(pool.groups))
    return pool


def run_checks(checks: Sequence[Check], source: Source, pool: Pool | Skip) -> Inquiry:
    request = source.request
    offers: dict[type, Any] = {Pool: pool, Picks: pool}
    features = None
    if isinstance(pool, Pool):
        offers[Picks] = Picks(pool, request.n_resamples)
        if request.features:
            features = pool_of_features(pool, request.features, source.sample)
    elif request.features:
        raise ValueError(f"features= needs draws to compare the rows with, and {pool}.")
    offers |= source.offers(pool if isinstance(pool, Pool) else None)
    inquiry = Inquiry()
    has_groups = request.groups is not None and (
        not isinstance(pool, Pool) or dependent_groups(pool) is not None
    )
    for place, check in enumerate(map(source.adapt, checks)):
        enter_stage(*(55 + 40 * done // len(checks) for done in (place, place + 1)))
        check = _for_groups(check) if has_groups else check
        found = _run(check, offers, source)
        if features is not None and check.sees_features:
            more = _run(check, offers | {Pool: features}, None)
            if isinstance(more, list):
                found = found + more if isinstance(found, list) else more
        if isinstance(found, list):
            inquiry.statistics[check.name] = found
        elif isinstance(found, Evidence):
            inquiry.evidence[check.name] = found
        elif request.checks is not None or not isinstance(found, DoesNotApply):
            inquiry.skipped[check.name] = str(found)
    if not (inquiry.statistics or inquiry.evidence):
        reasons = (f"{name}: {reason}" for name, reason in inquiry.skipped.items())
        raise ValueError(f"No check can run. {'; '.join(reasons)}.")
    return inquiry


def _for_groups(check: Check) -> Check:
    """The picks allow for groups. Any other check gets one row of each, or is skipped."""
    if Picks in check.needs or check.allows_for_groups:
        return check

    def run(*arguments: Any) -> list[Statistic] | Evidence:
        if check.needs != (Pool,):
            raise Skip("it needs independent rows; to run it, pass one row of each group")
        return check.run(_one_row_of_each_group(*arguments))

    return replace(check, run=run)


def _one_row_of_each_group(pool: Pool) -> Pool:
    groups = dependent_groups(pool)
    assert groups is not None
    order = torch.randperm(pool.n, generator=pool.generator("one row"), device=groups.device)
    firsts = order.new_full((int(groups.max()) + 1,), pool.n).scatter_reduce(
        0, groups[order], torch.arange(pool.n, device=groups.device), "amin"
    )
    return pool.subset(order[firsts].sort().values)


def _run(check: Check, offers: Offers, source: Source | None) -> list[Statistic] | Evidence | Skip:
    """With a source, the findings will be in its terms."""
    missing = check.otherwise or Skip("the model does not offer what it needs")
    arguments = [offers.get(need, missing) for need in check.needs]
    reasons = [argument for argument in arguments if isinstance(argument, Skip)]
    if reasons:
        return missing if missing in reasons else reasons[0]
    try:
        found = check.run(*arguments)
    except Skip as reason:
        return reason

    def worded(part: Any) -> Any:
        if source is None:
            return part
        return replace(part, explain=partial(source.explain, check.name, part.explain))

    if isinstance(found, Evidence):
        return worded(found)
    return [replace(worded(part), weight=check.weight * part.weight) for part in found]
