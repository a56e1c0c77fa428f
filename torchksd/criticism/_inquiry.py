"""Running the checks on what a source offers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._base import enter_stage
from ._summaries import pool_of_features
from .checks.check import Check, Evidence, Statistic
from .pool.doubts import few_groups, repeated_draws
from .pool.groups import dependent_groups
from .pool.picks import Picks
from .pool.points import Pool
from .pool.skip import DoesNotApply, Skip
from .sources.source import Offers, Source


@dataclass
class Inquiry:
    """What each check gave, by name."""

    features: Pool | None = None  # the user's, as columns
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
    inquiry = Inquiry()
    if isinstance(pool, Pool):
        offers[Picks] = Picks(pool, request.n_resamples)
        if request.features:
            inquiry.features = pool_of_features(pool, request.features, source.sample)
    elif request.features:
        raise ValueError(f"features= needs draws to compare the rows with, and {pool}.")
    offers |= source.offers(pool if isinstance(pool, Pool) else None)
    has_groups = request.groups is not None and (
        not isinstance(pool, Pool) or dependent_groups(pool) is not None
    )
    for place, check in enumerate(checks):
        enter_stage(*(55 + 40 * done // len(checks) for done in (place, place + 1)))
        found = source.skips.get(check.name) or _run(check, offers, has_groups)
        if inquiry.features is not None and check.sees_features:
            more = _run(check, offers | {Pool: inquiry.features}, has_groups)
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


def _run(check: Check, offers: Offers, has_groups: bool) -> list[Statistic] | Evidence | Skip:
    needs = next((needs for needs in check.ways if offers.keys() >= set(needs)), None)
    if needs is None:
        return check.otherwise or Skip("the model does not offer what it needs")
    given = [offers[need] for need in needs]
    if reason := next((each for each in given if isinstance(each, Skip)), None):
        return reason
    if has_groups and not check.allows_for_groups:
        return Skip("it needs independent rows; to run it, pass one row of each group")
    try:
        found = check.ways[needs](*(each() if callable(each) else each for each in given))
    except Skip as reason:
        return reason
    if isinstance(found, Evidence):
        return found
    return [replace(part, weight=check.weight * part.weight) for part in found]
