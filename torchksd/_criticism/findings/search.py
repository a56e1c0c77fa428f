"""From a rejection to its faults: the topics that are searched, with each fault told once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._runtime.tensors import ceil_div
from ..checks.direction import learn_directions
from ..pool.null import Evidence
from ..pool.points import Pool
from .columns import column_topic, suspect_columns
from .density import density_topic, flagged_rows, improbable_rows, outlier_fault
from .fault import Fault
from .joint import mix_topics, pair_topics, pattern_topics
from .remedies import with_remedy
from .selector import FURTHER, Scope, Selected, Selector, Topic, joint_scores, with_adjustments
from .wide import area_topics

_MOST_POINTS = 2**17  # on which faults are chosen at first; if none is clear, on more
_MOST_POINTS_AT_LAST = 2**20  # the search holds hundreds of features of each
_MOST_NUMBERS = 2**23
_WORTH_A_GUESS = 0.3  # a p-value that allows for the search
Topics = Callable[[Scope], Sequence[Topic]]
_JOINT = ("dependence", "direction", "density", "unclear")
_EXPLAINED = 0.25  # a fault goes if the others leave less than this share of its z²
_MOSTLY_NEW = 0.6  # the same for a table's, which says less than any other


@dataclass(frozen=True)
class Case:
    """All that the search for faults starts from."""

    pool: Pool | None
    failed: Mapping[str, Evidence]  # the checks that reject
    alpha: float
    features: Pool | None = None  # the user's, as columns
    suspects: tuple[int, ...] = ()  # the columns of the tables that reject


def usual_topics(scope: Scope) -> list[Topic]:
    """Each suspect column, the pairs of columns, and the areas."""
    columns = [column_topic(scope, index) for index in suspect_columns(scope)]
    return columns + pair_topics(scope) + area_topics(scope)


def find_faults(case: Case, topics: Topics = usual_topics) -> list[Fault]:
    """Each fault that beats chance. If none does, a guess that says so, or nothing."""
    if case.pool is None:
        return []
    pool = case.pool.with_moments()
    scope = Scope(pool, slice(0, None, 1), case.alpha)
    by_row = case.failed["outliers"].by_row if "outliers" in case.failed else None
    outliers = None
    if by_row is not None:
        outliers, rows, stand_apart = outlier_fault(scope, flagged_rows(by_row, case.alpha))
        if stand_apart:
            return _beside(outliers, rows, case, pool, topics)
    faults = _select(case, pool, topics)
    # Among columns that go closely together, a few stray rows can pass for a wrong dependence.
    is_joint = all(each.kind in _JOINT for each in faults)
    if is_joint and pool.dim > 1 and (strays := improbable_rows(scope)) is not None:
        found = _beside(outlier_fault(scope, strays)[0], strays, case, pool, topics)
        if len(found) == 1:
            return found
    if outliers is None:
        return faults
    faults = [each for each in faults if each.kind != "unclear"]
    # A model that is too narrow, or misplaced, makes outliers of innocent rows.
    is_explained = any(_shares_a_column(each, outliers) for each in faults)
    return faults if is_explained else [*faults, outliers]


def _beside(outliers: Fault, rows: Tensor, case: Case, pool: Pool, topics: Topics) -> list[Fault]:
    """The outliers in these rows, and the faults of the rest, whose figures they would bend."""
    rest = pool.subset(torch.ones_like(pool.numbers, dtype=torch.bool).index_fill_(0, rows, False))
    faults = _select(replace(case, features=None), rest, topics)
    clear = [each for each in faults if each.kind != "unclear"]
    return [outliers, *(each for each in clear if not _is_bent(each, outliers, rest))]


def _select(case: Case, pool: Pool, topics: Topics) -> list[Fault]:
    """On a few rows at first, and then on four times as many until some fault is clear."""
    points = pool.n * pool.slots
    stride = max(ceil_div(points, _MOST_POINTS), ceil_div(points * pool.dim, _MOST_NUMBERS))
    while True:
        scope = Scope(pool, slice(0, None, stride), case.alpha)
        selectors: list[Selector] = []
        for stage in (_likely, _last_resorts):
            found = []
            for topic, own in stage(case, scope, topics):
                selector = Selector(topic, own)
                found += selector.select()
                selectors = _with_best_guess([*selectors, selector])
            if found:
                told = _without_explained(found, scope)
                return [with_remedy(each.fault, each.scope.pool) for each in told]
        if stride <= ceil_div(points, _MOST_POINTS_AT_LAST):
            return [each.guess() for each in selectors]
        stride = max(ceil_div(stride, 4), ceil_div(points, _MOST_POINTS_AT_LAST))


def _likely(case: Case, scope: Scope, topics: Topics) -> list[tuple[Topic, Scope]]:
    """The source's topics, those of the user's features, and any direction that rejects."""
    found = [(topic, scope) for topic in topics(scope)]
    pools = [scope]
    if case.features is not None:
        pools.append(replace(scope, pool=case.features))
        found += [(t._replace(of_features=True), pools[1]) for t in usual_topics(pools[1])]
    for each in pools if "direction" in case.failed else ():
        if each.pool.dim > 2:
            directions, _, tested = learn_directions(each.pool)
            found += [(topic, each) for topic in mix_topics(each, directions, tested)]
    if case.suspects and scope.pool.unit != "tokens":
        found += [(topic, scope) for topic in pattern_topics(scope, case.suspects)]
        for each in pools[1:]:
            found += [(topic, each) for topic in pattern_topics(each, suspect_columns(each))]
    return found


def _last_resorts(case: Case, scope: Scope, topics: Topics) -> list[tuple[Topic, Scope]]:
    """The density, and the principal axes."""
    pool = scope.pool
    # One label's density is its probability, of which its own topic speaks more plainly.
    is_one_label = pool.dim == 1 and pool.is_label(0)
    found = [] if pool.log_density is None or is_one_label else [density_topic(scope)]
    if pool.dim > 1 and not any(column.kind == "label" for column in pool.columns):
        found += mix_topics(scope, pool.axes)
    # They come after all the other terms have had their chance, so they are dearer.
    return [(topic._replace(share=topic.share / 10), scope) for topic in found]


def _with_best_guess(selectors: list[Selector]) -> list[Selector]:
    """The one whose guess has the most evidence, if any is worth telling."""
    kept = [each for each in selectors if each.guesses and each.guesses[0].pvalue < _WORTH_A_GUESS]
    return sorted(kept, key=lambda each: -each.guesses[0].evidence)[:1]


def _shares_a_column(fault: Fault, outliers: Fault) -> bool:
    if not (outliers.columns and fault.columns):
        return True
    return outliers.columns[0] in fault.columns


def _is_bent(fault: Fault, outliers: Fault, pool: Pool) -> bool:
    """Outliers bend a fit, by which the rest look wrong. A skewness or a kurtosis is immune."""
    low, high = fault.interval
    is_immune = fault.kind in ("skew", "tails") and abs(low + high) > 1.5 * (high - low)
    return bool(pool.n_tangents) and _shares_a_column(fault, outliers) and not is_immune


def _without_explained(found: list[Selected], scope: Scope) -> list[Selected]:
    """Backward elimination across topics: from the weakest up, drop each that others explain."""
    first, *further = sorted(found, key=lambda each: -each.candidate.evidence)
    level = FURTHER.share_of_alpha * scope.alpha
    further = [each for each in further if each.candidate.pvalue < level and each.z > FURTHER.z]
    if not further:
        return [first]
    found = at_first = [first, *further]
    added = joint_scores(with_adjustments(term for each in found for term in each.terms), scope)
    for each in reversed(at_first):
        others = [t for other in found if _may_explain(other, each) for t in other.terms]
        needed = _EXPLAINED
        if each.depth == 3:  # of a fault's many ranges, only the first is told
            untold = {t for other in found for t in other.terms[1:] if t.key[0] == "range"}
            others, needed = [t for t in others if t not in untold], _MOSTLY_NEW
        left = added(each.terms, others) / max(added(each.terms, []), 1e-9)
        rest = each.candidate._replace(deviance=left * each.candidate.deviance)
        is_explained = others and (left < needed or rest.pvalue > scope.alpha)
        # A direction is named by just a few of its columns, so any column's fault counts.
        causes = at_first if each.fault.kind == "direction" else found
        if is_explained or (len(found) > 1 and any(_is_trace_of(c, each) for c in causes)):
            found = [other for other in found if other is not each]
    return found


def _is_trace_of(cause: Selected, effect: Selected) -> bool:
    """One fault shows in many forms, which a tilt by it does not quite remove."""
    ours, theirs = set(cause.fault.columns), set(effect.fault.columns)
    if effect.fault.kind == "direction":
        return not cause.depth and bool(ours & theirs) and cause.fault.gain > effect.fault.gain / 3
    if cause.fault.kind == "direction":
        return theirs <= ours and effect.fault.gain < cause.fault.gain / (1 if effect.depth else 3)
    is_wide = max(len(ours), len(theirs)) > 2 and (theirs < ours or ours < theirs)
    return is_wide and effect.fault.gain < cause.fault.gain / 10


def _may_explain(cause: Selected, effect: Selected) -> bool:
    """What is made from columns does not explain them. A shift explains only its own columns'."""
    if cause.topic is effect.topic or cause.depth > effect.depth:
        return False
    ours, theirs = cause.terms[0].shape.fault, effect.terms[0].shape.fault
    if effect.depth or ours.kind not in ("location", "scale"):
        return True
    return theirs.kind in ("location", "scale") and bool(set(ours.columns) & set(theirs.columns))
