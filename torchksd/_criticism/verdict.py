"""Running the checks, and joining their statistics into one p-value."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.checks import GRID, REPEATED_ROWS, TIES, check_data, count_matches, point_keys
from .._data.recording import Grid, grid_origin
from .._ksd.advice import coarse_grid, coarseness, undeclared_steps
from .._model.blind_spots import hidden_boundary
from .._predictors.base import MOST_RESAMPLES
from .._runtime.errors import Advice, DoesNotApply, Skip
from .._runtime.workspace import enter_stage
from .checks import CHECKS, Check
from .checks.tables import TableSearch
from .pool.null import Evidence, Randomization, Statistic, dependent_groups
from .pool.points import Pool, less_companions, share_off_grid
from .sources.model import ModelSource
from .sources.source import SEEN_ROWS, Offers, Source
from .summaries import pool_of_features

_RANKED_SHARE = 0.68  # of α, for all the checks that are ranked together
_TAIL = 0.2
_TRIMMED = 0.02
_TIE = 1e-3  # statistics that differ by rounding alone must count as equal
_MOST_NUMBERS = 2**20  # that are searched for repeats
TOO_FEW = "too few resamples"


@dataclass
class CheckResults:
    """What each check gave, by name."""

    features: Pool | None = None  # the user's, as columns
    search: TableSearch | None = None  # the misfit shares it with the `tables` check
    statistics: dict[str, list[Statistic]] = field(default_factory=dict)
    evidence: dict[str, Evidence] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)


def pool_or_reason(source: Source) -> Pool | Skip:
    """The source's pool, or why it has none."""
    try:
        pool = source.pool()
    except Skip as reason:
        return reason
    source.workspace.advise(repeated_draws(pool))
    return pool


def run_checks(source: Source, pool: Pool | Skip) -> CheckResults:
    """Each check, on the rows and on any features of the user's."""
    request = source.request
    checks = [CHECKS[name] for name in request.checks or CHECKS]
    offers: dict[type, Any] = {Pool: pool, Randomization: pool, TableSearch: pool}
    results = CheckResults()
    if isinstance(pool, Pool):
        offers[Randomization] = Randomization(pool, request.n_resamples)
        if request.features:
            results.features = pool_of_features(pool, request.features, source.sample)
        offers[TableSearch] = results.search = TableSearch(pool, results.features)
    elif request.features:
        raise ValueError(f"features= needs draws to compare the rows with, and {pool}.")
    offers |= source.offers(pool if isinstance(pool, Pool) else None)
    may_be_dependent = isinstance(pool, Skip) or dependent_groups(pool) is not None
    has_groups = source.sample.groups is not None and may_be_dependent
    for place, check in enumerate(checks):
        enter_stage(*(55 + 40 * done // len(checks) for done in (place, place + 1)))
        found = source.skips.get(check.name) or _run(check, offers, has_groups)
        if results.features is not None and check.sees_features:
            more = _run(check, offers | {Pool: results.features}, has_groups)
            if isinstance(more, list):
                found = found + more if isinstance(found, list) else more
        if isinstance(found, list):
            results.statistics[check.name] = found
        elif isinstance(found, Evidence):
            results.evidence[check.name] = found
        elif request.checks is not None or not isinstance(found, DoesNotApply):
            results.skipped[check.name] = str(found)
    if not (results.statistics or results.evidence):
        reasons = (f"{name}: {reason}" for name, reason in results.skipped.items())
        raise ValueError(f"No check can run. {'; '.join(reasons)}.")
    return results


def _run(check: Check, offers: Offers, has_groups: bool) -> list[Statistic] | Evidence | Skip:
    """One check, in the first of its ways that the offers allow."""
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
    return [Statistic(values, check.weight * weight) for values, weight in found]


class Verdict(NamedTuple):
    pvalue: float  # the smallest of the `pvalues`
    pvalues: dict[str, float]  # each check's, adjusted for all of them
    evidence: dict[str, Evidence]
    shares: dict[str, float]  # of α


def join(results: CheckResults) -> Verdict:
    """Bonferroni's rule over the ranked checks and each of the others, by their shares of α.

    The share of a check that did not run goes to the rest.
    """
    evidence = dict(results.evidence)
    weights = {name: CHECKS[name].weight for name in evidence}
    total = sum(weights.values())
    if results.statistics:
        evidence |= rank_statistics(results.statistics)
        weights |= dict.fromkeys(results.statistics, _RANKED_SHARE)
        total += _RANKED_SHARE
    shares = {name: weights[name] / total for name in CHECKS if name in weights}
    pvalues = {name: min(1.0, evidence[name].pvalue / share) for name, share in shares.items()}
    return Verdict(min(pvalues.values()), pvalues, evidence, shares)


def rank_statistics(checks: Mapping[str, list[Statistic]]) -> dict[str, Evidence]:
    """For each check, the share of picks whose worst statistic of any check is as bad as its own.

    This is Westfall and Young's single-step rule, so the smallest is a p-value for all of them.
    """
    scores = {
        name: torch.stack([surprise(values) + math.log(weight) for values, weight in statistics])
        for name, statistics in checks.items()
    }
    worst = torch.cat(list(scores.values())).amax(0)
    observed = torch.stack([score[:, 0].max() for score in scores.values()])
    counts = (worst >= observed[:, None] - _TIE).sum(1).tolist()
    return {name: Evidence(count / len(worst)) for name, count in zip(scores, counts, strict=True)}


def surprise(values: Tensor) -> Tensor:
    """About −log p for each pick, plus a constant, from an exponential fit to the upper tail.

    Ranks would not do: each statistic's top rank ties with every other's.
    """
    ordered = values.sort(descending=True).values
    start = int(_TAIL * len(values))
    trimmed = min(start, max(1, int(_TRIMMED * len(values))))  # the data may be far out
    excess = ordered[:start].clamp_max(ordered[trimmed]) - ordered[start]
    scale = excess.sum() / max(1, start - trimmed)
    # A squared z-score has a scale near 2. One far below it has been explained by the fit.
    return (values - ordered[start]) / scale.clamp_min(1.0)


def repeated_draws(pool: Pool) -> Advice | None:
    """Discrete draws repeat by nature, but then they equal a row as often as they do each other."""
    if pool.log_density is not None or pool.unit != "rows":  # a chain may stay where it is
        return None
    keys = point_keys(pool.x[: max(2, _MOST_NUMBERS // (pool.slots * pool.dim))])
    is_common = count_matches(keys, keys[:, 0]) > 1  # such as 0, in data with many zeros
    if is_common[:, 0].double().mean() > 0.75:
        return None
    rows = (count_matches(keys[:, 0], keys[:, 1:]) > 0)[~is_common[:, 0]]
    draws = (count_matches(keys[:, 1:], keys[:, 1:]) > 1)[~is_common[:, 1:]]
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


# --------------------------------------------------------------------------------------------------
# Reasons to doubt a verdict of `criticize`.
# --------------------------------------------------------------------------------------------------


def advise(source: Source, pool: Pool | None, verdict: Verdict) -> None:
    """Give the source's workspace all the advice that the verdict calls for."""
    request, workspace = source.request, source.workspace
    rejected = verdict.pvalue <= request.alpha
    check_data(source.observed(pool, rejected), workspace.log)
    workspace.advise(_few_resamples(verdict, request.alpha, request.n_resamples))
    if isinstance(source, ModelSource):
        workspace.advise(hidden_boundary(source.fit.model, source.fit.theta))
    if rejected and not workspace.log.codes & {GRID, REPEATED_ROWS, TIES}:
        workspace.advise(_grid(source, pool))
    if rejected and pool is not None and source.predictor.holds_outputs and _is_too_near(pool):
        source.notes.append(SEEN_ROWS)


def _few_resamples(verdict: Verdict, alpha: float, n_resamples: int) -> Advice | None:
    shares = [share for check, share in verdict.shares.items() if check != "outliers"]
    needed = math.ceil(1 / (alpha * min(shares)) - 1e-9) - 1 if shares else 0
    if n_resamples >= needed:
        return None
    remedy = f"n_resamples={needed} or more" if needed <= MOST_RESAMPLES else "a larger alpha"
    cause = f"With {n_resamples} resamples some checks can never reject at alpha={alpha:g}"
    return Advice(TOO_FEW, f"{cause}. Use {remedy}.")


def _is_too_near(pool: Pool) -> bool:
    """Whether the rows are clearly nearer the centres of their laws than the draws are."""
    gaps = less_companions(pool.u.abs().mean(2))
    return pool.conditional and bool(gaps.mean() < -2.5 * gaps.std() / pool.n**0.5)


def _grid(source: Source, pool: Pool | None) -> Advice | None:
    """For a rejection of data that lie on a grid which the model's own draws do not."""
    recorded = source.predictor.sample
    sample = source.sample if recorded.censored is None else recorded  # not the completed values
    steps = undeclared_steps(sample)
    if steps is None:
        return None
    advice = None
    if isinstance(source, ModelSource) and source.fit.model.no_score is None:
        advice = coarse_grid(sample, steps, coarseness(source.fit, steps))
    if advice or pool is None or pool.names != tuple(each.name for each in sample.x_columns):
        return advice
    # The other checks see the ties themselves, whatever was fitted.
    x = pool.x[:, 0]
    is_off_grid = share_off_grid(pool.x[:, -1], Grid(steps, grid_origin(x, steps))) > 0.02
    if source.assumed_grid is not None:  # we rounded those draws, and to the nearest value
        is_off_grid |= source.assumed_grid.step > 0
    steps = steps * is_off_grid
    spread = (x - x.nanmean(0)).square().nanmean(0).sqrt()
    return coarse_grid(sample, steps, float((steps / spread).nan_to_num(0.0).max()))
