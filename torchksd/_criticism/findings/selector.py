"""Choosing the terms that explain a rejection."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import torch
from scipy.special import chdtrc
from torch import Tensor

from ..._data.places import Covariate, Limit, Place, best_places, sums_by_bin
from ..._runtime.tensors import ceil_div
from ..pool.null import whitened_tangents
from ..pool.points import BLOCKS, Pool, less_companions
from .fault import Fault, figure_name
from .sizes import Figure, Size, heights
from .views import View, bars_view, curve_view

_MOST_TANGENTS = 24
_STRONG = 5.0  # a z-score
_MATCHED = 0.85  # an R²

# Each kind's share of the prior, which is split evenly among its terms. So a plain explanation is
# cheap, and one that was searched for is dear.
PRIORS = {
    **dict.fromkeys(["location", "scale", "confidence", "coverage"], 0.25),
    "modes": 1.0,
    **dict.fromkeys(["value", "dependence", "direction", "lag"], 0.2),
    **dict.fromkeys(["skew", "tails", "range", "repetition", "ranks", "density"], 0.1),
}
_RIDGE = 0.02
_MOST_STEPS = 20
_SETTLED = 0.05  # a step that would add less deviance is not taken
_MOST_TERMS = 6  # of a topic
_MOST_RIVALS = 2
_MOST_TILTS = 8  # that are kept
_MOST_FITTED = 6  # terms in a round, of those with the best scores
_LEEWAY = 0.025  # a log likelihood ratio is discounted by its prior to this power
_RESIDUAL_KINDS = ("skew", "tails", "range", "ranks")  # most often left over from another fault
_CLOSE = math.log(3)  # two explanations whose evidence differs by less cannot be told apart,
_BEYOND_DOUBT = 10.0  # unless there is so much of it that both are true
_END = 0.005  # a range with less of the model's mass lies past its end
_SHOWN = 0.04  # if a term's own figures have a smaller share of its z², it stands for another
_POINTS = 8  # of a curve
_MOST_BARS = 20


# --------------------------------------------------------------------------------------------------
# What the selector chooses from, and the tilt by which it weighs its choices.
#
# A shape is one way in which the points may differ, and a term is a shape in a place. A topic, such
# as a column, offers shapes.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Scope:
    """A pool, and the rows of it on which faults are chosen. Sizes use all of them."""

    pool: Pool
    rows: slice
    alpha: float

    @cached_property
    def weights(self) -> Tensor:
        """Of the rows on which faults are chosen; all 1 if the pool has none."""
        return self.pool.weighted(self.pool.u.new_ones(self.pool.n))[self.rows].contiguous()

    def size(self, figure: Figure, inside: Tensor | None = None) -> Size:
        return figure.size(self.pool.blocks, inside, self.pool.weights)

    def size_of(self, term: "Term") -> Size:
        return self.size(term.shape.figure, None if term.place is None else term.place.inside)

    def percentages(self, shares: Iterable[Figure]) -> tuple[list[float], ...]:
        """The data's, the model's and the errors, for a chart."""
        return heights([self.size(share) for share in shares], 100)

    def fault_of(self, term: "Term") -> Fault:
        """The term's fault, with its figures."""
        return self.sized(term.shape.fault, term.shape.figure, term.place, term.searched)

    def sized(self, fault: Fault, figure: Figure, place: Place | None, searched: int) -> Fault:
        """The fault in this place, with its figures, as the best of so many that were tried."""
        size = self.size(figure, None if place is None else place.inside)
        return replace(
            fault,
            unit=fault.unit if fault.unit != "rows" else self.pool.unit,
            place=place,
            count=size.n_rows,
            observed=size.observed,
            expected=size.expected,
            # The best of many looks better than it is, so its interval must hold for them all.
            interval=size.interval(self.alpha / searched),
            searched=searched,
        )

    @cached_property
    def fitted(self) -> list[Tensor]:
        """The directions in which a fit has moved the model, if they are few."""
        pool = self.pool
        if not 0 < pool.n_tangents <= _MOST_TANGENTS:
            return []
        whitened = whitened_tangents(pool.subset(self.rows))(slice(None))
        return [as_feature(each) for each in whitened.unbind(2) if each.any()]

    def is_fitted(self, feature: Tensor) -> bool:
        """Whether the fit has matched this already. What is left of it is then another shape."""
        if not self.fitted:
            return False
        overlap = feature_covariance(torch.stack([*self.fitted, feature])[:, 1:])
        explained = overlap[-1, :-1] @ torch.linalg.pinv(overlap[:-1, :-1]) @ overlap[-1, :-1]
        return bool(explained > _MATCHED * overlap[-1, -1])


@dataclass(frozen=True, eq=False)
class Shape:
    """One way in which the points may differ, such as a column's scale."""

    fault: Fault  # all that is known of it before it is sized
    values: Tensor  # (rows, slots), on the scope's rows: the feature by which it tilts the model
    figure: Figure
    view: Callable[[], View]
    share: float = 1.0  # of its kind's prior
    searched: int = 1  # about how many like it were tried
    forms: tuple[Tensor, ...] = ()  # more features, which fit a strong fault everywhere better
    adjust_for: tuple["Shape", ...] = ()  # fitted first, so that a shift is not reported as skew
    key: str = ""  # shapes of one kind with the same key make one fault
    has_places: bool = False
    finish: Callable[[Fault], Fault] = lambda fault: fault  # may add a remedy, or rows

    def adjusted_for(self, *features: Tensor) -> "Shape":
        """With nuisance features, which are fitted first and never reported."""
        nuisances = tuple(replace(self, values=each, key="nuisance") for each in features)
        return replace(self, adjust_for=nuisances)

    @cached_property
    def everywhere(self) -> "Term":
        return Term(self, None)


@dataclass(frozen=True, eq=False)
class Term:
    """A shape in a place, or everywhere. It is one candidate for a fault."""

    shape: Shape
    place: Place | None
    rows: slice | None = None  # the scope's, if it has a place

    @cached_property
    def features(self) -> list[Tensor]:
        if self.place is None:
            return [as_feature(each) for each in (self.shape.values, *self.shape.forms)]
        forms = self.shape.forms if self.shape.fault.kind == "value" else ()
        weights = self.place.weights[self.rows][:, None]
        return [as_feature(each * weights) for each in (self.shape.values, *forms)]

    @cached_property
    def adjust_for(self) -> list["Term"]:
        """The shape's own, everywhere; and in this place too, but for a form of itself."""
        terms = [shape.everywhere for shape in self.shape.adjust_for]
        if self.place is None:
            return terms
        others = [shape for shape in self.shape.adjust_for if shape.values is not self.shape.values]
        return terms + [Term(shape, self.place, self.rows) for shape in others]

    @property
    def key(self) -> tuple[str, ...]:
        """Terms with one key are told as one fault."""
        limits = () if self.place is None else self.place.limits
        names = sorted(limit.covariate.key for limit in limits)
        return self.shape.fault.kind, self.shape.key, *names

    @property
    def searched(self) -> int:
        return self.shape.searched * (1 if self.place is None else self.place.searched)

    @property
    def prior(self) -> float:
        prior = PRIORS[self.shape.fault.kind] * self.shape.share / self.shape.searched
        return prior if self.place is None else prior * self.place.prior


def with_adjustments(terms: Iterable[Term]) -> list[Term]:
    """The terms, and all that they adjust for, each once."""
    return list(dict.fromkeys(each for term in terms for each in (*term.adjust_for, term)))


def squared_z(feature: Tensor) -> float:
    """Of the paired difference between each datum and its companions' mean."""
    gaps = less_companions(feature)
    return float(gaps.sum().square() / gaps.square().sum().clamp_min(1e-12))


def is_strong(*features: Tensor) -> bool:
    """Whether one of these differs so much between the sides that its exact form matters."""
    return max(map(squared_z, features)) > _STRONG**2


Search = Callable[[Tensor], Sequence[Shape]]  # given each point's weighted chance, (slots, rows)


def offering(shapes: Sequence[Shape], *searches: Search) -> Search:
    """Some fixed shapes, and then whatever each search finds."""
    return lambda chances: [*shapes, *(shape for search in searches for shape in search(chances))]


class Topic(NamedTuple):
    """Something that may have several faults, such as a column or a pair of columns."""

    shapes: Search
    share: float = 1.0  # of the prior of each kind
    covariates: Sequence[Covariate] = ()
    gain_factor: float = 1.0  # from nats for each row of the scope, to nats for each of the user's
    of_features: bool = False  # the user's


class ScoreTest(NamedTuple):
    """What one more feature would add to a tilt."""

    square: float  # its z², which is near the deviance that it adds
    errors: Tensor  # (rows,): its value at the datum, less its mean under the tilt
    variances: Tensor  # (rows,)


class Tilt:
    """An exponential tilt, fitted as a conditional logistic regression with a stratum for each row.

    Mend the model by the factor exp(β·f(x)). A datum then has the chance exp(β·f) / Σ exp(β·f)
    among the points of its row (Breslow and Day, Statistical Methods in Cancer Research, 1980). The
    deviance is twice the log likelihood that the best β adds, which is one scale for all faults.

    Newton's method finds β, with a small ridge. The features have the shape (k, slots, rows).
    """

    def __init__(self, features: Tensor, start: Tensor, weights: Tensor) -> None:
        self.features = features
        self.weights = weights
        self._move_to(start)
        for _ in range(_MOST_STEPS):
            slope = (features[:, 0] - self._means) @ self.weights - _RIDGE * self.beta
            step = self._solve(slope)
            if not slope @ step > max(_SETTLED, 1e-3 * self.deviance):
                break
            while self._evaluate(self.beta + step)[0] < self.deviance and slope @ step > _SETTLED:
                step /= 3
            self._move_to(self.beta + step)

    def score(self, feature: Tensor) -> ScoreTest:
        """Rao's score test of one more feature, of shape (slots, rows)."""
        gaps = feature - (self.chances * feature).sum(0)
        weighted = self.chances * gaps * self.weights
        variances = (weighted * gaps).sum(0)
        shared = self.features.flatten(1) @ weighted.flatten()
        total = variances.sum()
        left = (total - shared @ self._solve(shared)).clamp_min(1e-3 * total) + _RIDGE
        errors, variances = gaps[0] * self.weights, variances * self.weights
        left = left * (variances.sum() / total).nan_to_num(1.0).clamp_min(1)
        return ScoreTest(float(errors.sum().square() / left), errors, variances)

    def _evaluate(self, beta: Tensor) -> tuple[float, Tensor]:
        """The penalised deviance at β, and each point's log chance."""
        log_chances = torch.tensordot(beta, self.features, 1).log_softmax(0)
        gains = (log_chances[0] + math.log(len(log_chances))) * self.weights
        return float(2 * gains.sum(dtype=torch.float64) - _RIDGE * beta @ beta), log_chances

    def _move_to(self, beta: Tensor) -> None:
        self.beta = beta
        self.deviance, log_chances = self._evaluate(beta)
        self.chances = log_chances.clamp_min_(-30).exp_()  # subnormal numbers would be slow
        self._means = (self.features * self.chances).sum(1)
        gaps = self.features - self._means[:, None]
        weighted = gaps * (self.chances * self.weights)
        self._information = (weighted.flatten(1) @ gaps.flatten(1).T).double()

    def _solve(self, vector: Tensor) -> Tensor:
        """The inverse of the damped information, times a vector."""
        damping = (_RIDGE + 1e-5 * self._information.diag()).diag()
        solution = torch.linalg.solve_ex(self._information + damping, vector.double()).result
        return solution.nan_to_num(0, 0, 0).to(vector)


def as_feature(values: Tensor) -> Tensor:
    """From (rows, slots) to (slots, rows), with mean 0 in each row and variance 1 over all."""
    values = values.T.float().nan_to_num(0.0).contiguous()
    values = values - values.mean(0)
    return values / values.square().mean().sqrt().clamp_min(1e-6)


def feature_covariance(features: Tensor) -> Tensor:
    """Of the sums over the rows of (k, slots, rows) features, under the model."""
    # Within each slot, or any two strong faults would go together by marking the data.
    gaps = (features - features.mean(2, keepdim=True)).flatten(1)
    return (gaps @ gaps.T).double() / features.shape[1]


def joint_scores(terms: list[Term], scope: Scope) -> Callable[[list[Term], list[Term]], float]:
    """Among these terms: what some add to the χ² statistic sᵀΣ⁻¹s of some others.

    Unlike a deviance, it has no ceiling.
    """
    owners = [term for term in terms for _ in term.features]
    features = torch.stack([feature for term in terms for feature in term.features])
    sums = (features[:, 0] * scope.weights).sum(1).double()
    covariance = feature_covariance(features)
    covariance += (1e-3 * covariance.diag() + _RIDGE).diag()

    def chi_square(which: list[int]) -> float:
        return float(sums[which] @ torch.linalg.solve(covariance[which][:, which], sums[which]))

    def added(own: list[Term], others: list[Term]) -> float:
        used = with_adjustments(own) + others
        both = [index for index, term in enumerate(owners) if term in used]
        return chi_square(both) - chi_square([i for i in both if owners[i] not in own])

    return added


# --------------------------------------------------------------------------------------------------
# Forward selection of a topic's terms, and the figures and the picture of each that is chosen.
#
# The selector takes the term with the most evidence, tilts the companions by it, and scores the
# rest again. At the end, backward elimination drops any term that the later ones explain.
# --------------------------------------------------------------------------------------------------


class Threshold(NamedTuple):
    """What a term needs to be chosen."""

    share_of_alpha: float  # that its p-value may reach
    z: float  # standard errors, by which its own figures must differ


# The first fault has a rejection behind it, and the others do not.
FIRST, FURTHER = Threshold(0.7, 2.0), Threshold(0.15, 3.0)


class Candidate(NamedTuple):
    """A term, with its likelihood ratio test beside the terms that were chosen already."""

    term: Term
    deviance: float  # that it adds, allowing for groups
    share: float  # of the topic's deviance
    prior: float
    evidence: float  # log(prior × likelihood ratio), with that of the terms that it adjusts for

    @property
    def pvalue(self) -> float:
        """By a weighted Bonferroni correction, whose weights are the priors."""
        return float(chdtrc(1, max(0.0, self.deviance))) / self.prior


class Selected(NamedTuple):
    """A fault, with what it was made from."""

    fault: Fault
    terms: list[Term]
    candidate: Candidate  # its first term
    z: float  # of its own figures
    topic: Topic
    scope: Scope

    @property
    def depth(self) -> int:
        """0 for a fault of columns, 1 of the user's features, 2 if joint, and 3 for a table's."""
        if self.terms[0].shape.fault.form in ("heaps", "pattern"):
            return 3
        return 2 if self.terms[0].key[0] in ("dependence", "direction") else self.topic.of_features


class Selector:
    """Chooses among the terms of one topic."""

    def __init__(self, topic: Topic, scope: Scope) -> None:
        self.topic = topic
        self.scope = scope
        # The first round's candidates whose figures differ, the best first.
        self.guesses: list[Candidate] = []
        self._tilts: dict[frozenset[Term], Tilt] = {}  # the last few
        self._betas: dict[frozenset[Term], dict[int, float]] = {}  # of all, by their features' ids
        self._size = cache(scope.size_of)
        self._is_free = cache(lambda term: term.place or not scope.is_fitted(term.features[0]))

    def select(self) -> list[Selected]:
        chosen: list[Term] = []
        while len(chosen) < _MOST_TERMS and (best := self._best(chosen)):
            chosen.append(best.term)
        # An early term was chosen before the later ones were known, so it may have a better one.
        for place in range(len(chosen) - 1):
            others = chosen[:place] + chosen[place + 1 :]
            best = self._best(others)
            if best and best.evidence > self._weigh(chosen[place], others).evidence:
                chosen[place] = best.term
        while len(chosen) > 1:
            tested = [self._weigh(term, [t for t in chosen if t is not term]) for term in chosen]
            weak = [each for each in tested if not self._is_clear(each, FIRST)]
            if not weak:
                break
            chosen.remove(max(weak, key=lambda each: each.pvalue).term)
        return [self._found(terms, chosen) for terms in self._by_fault(chosen)]

    def guess(self) -> Fault:
        """An unclear fault, with the best guess at what may be only chance."""
        best = _merged_fault([self.guesses[0].term], self.scope)
        return Fault("unclear", form="guess", others=(best,), view=best.view)

    def _best(self, chosen: list[Term]) -> Candidate | None:
        """The term with the most evidence, among those that are clear."""
        ranked = sorted(self._candidates(chosen), key=lambda each: -each.evidence)
        if not chosen:
            self.guesses = [each for each in ranked if self._z(each.term) > FIRST.z]
        bar = FURTHER if chosen else FIRST
        return next((each for each in ranked if self._is_clear(each, bar)), None)

    def _candidates(self, chosen: list[Term]) -> list[Candidate]:
        """A score test of every term picks the few that are worth a fit."""
        rows, covariates = self.scope.rows, self.topic.covariates
        scored = []
        so_far = self._tilt(with_adjustments(chosen))
        for shape in self.topic.shapes(so_far.chances * so_far.weights):
            tilt = self._tilt(self._base(shape.everywhere, chosen))
            score, *more = map(tilt.score, shape.everywhere.features)
            scored.append((max(each.square for each in (score, *more)), shape.everywhere))
            if shape.has_places and covariates:
                places = best_places(covariates, score.errors, score.variances, rows)
                singles, pockets = ([p for p in places if len(p[1].limits) == k] for k in (1, 2))
                for z2, place in singles[:2] + pockets[:1]:
                    scored.append((z2, Term(shape, place, rows)))
        evidence = {term: square / 2 + math.log(self._prior(term)) for square, term in scored}
        # A z² can be half of the deviance, as it is for a value that the data lack.
        hopeful = [term for square, term in scored if evidence[term] + square / 2 > 0]
        hopeful = [term for term in hopeful if term not in chosen and self._is_free(term)]
        hopeful.sort(key=lambda term: -evidence[term])
        return [self._weigh(term, chosen) for term in hopeful[:_MOST_FITTED]]

    def _weigh(self, term: Term, chosen: list[Term]) -> Candidate:
        """The likelihood ratio test of a term beside those `chosen`, over the design effect."""
        base = self._base(term, chosen)
        before, after = self._tilt(base), self._tilt([*base, term])
        inflation = self._design_effect(after.score(term.features[0]).errors)
        added = after.deviance - before.deviance - 2 * len(term.shape.forms)  # chance gives each 1
        adjusted = (before.deviance - self._tilt(with_adjustments(chosen)).deviance) / inflation
        prior = self._prior(term)
        # No shape is exact, so a term that was searched for must also win by a share of its size.
        evidence = added / inflation / 2 * prior**_LEEWAY + math.log(prior)
        n_adjustments = len({each.key for each in term.adjust_for})
        evidence += max(0.0, adjusted / 2 * prior**_LEEWAY + n_adjustments * math.log(prior))
        share = added / max(after.deviance - self._tilt([]).deviance, 1e-9)
        return Candidate(term, added / inflation, share, prior, evidence)

    def _is_clear(self, candidate: Candidate, bar: Threshold) -> bool:
        """Whether a term beats chance, and its own figures bear it out."""
        kind, _, *covariates = candidate.term.key
        # A term that adds a smaller share of its topic's deviance only trims the others.
        min_share = 0.2 if kind in _RESIDUAL_KINDS or len(covariates) > 1 else 0.07
        if candidate.share < min_share or candidate.pvalue > bar.share_of_alpha * self.scope.alpha:
            return False
        low, high = self._size(candidate.term).interval(self.scope.alpha / candidate.term.searched)
        needed = max(bar.z, math.sqrt(_SHOWN * candidate.deviance))
        return self._z(candidate.term) > needed and not low <= 0 <= high

    def _z(self, term: Term) -> float:
        return abs(self._size(term).z)

    def _by_fault(self, terms: list[Term]) -> list[list[Term]]:
        """The terms that are told as one fault.

        A trend takes in its shape everywhere, and a change of spread or shape the few rows that it
        throws past the model's end.
        """
        trends = [term for term in terms if term.place is not None and term.place.trend is not None]
        smooth = [term for term in terms if term.key[0] in ("location", "scale", "skew", "tails")]
        faults: dict[tuple[str, ...], list[Term]] = {}
        for term in dict.fromkeys(trends + smooth + terms):
            key = next((trend.key for trend in trends if trend.key[:2] == term.key), term.key)
            if smooth and key[0] == "range" and self._is_past_the_end(term):
                key = next(iter(faults))
            faults.setdefault(key, []).append(term)
        return list(faults.values())

    def _is_past_the_end(self, term: Term) -> bool:
        size = self._size(term)
        return size.expected < _END and size.observed < 10 * _END

    def _found(self, terms: list[Term], chosen: list[Term]) -> Selected:
        """The fault that some terms make together; an unclear one if it has a close rival."""
        others = [term for term in chosen if term not in terms]
        candidate = self._weigh(terms[0], others)
        base = [term for term in with_adjustments(terms) if term not in terms]
        added = self._tilt(base + terms).deviance - self._tilt(base).deviance
        slots, rows = self._tilt([]).chances.shape
        # Chance gives each term 1, and m companions keep the share m / (m + 1) of the information.
        gain = max(0.0, added - len(terms)) / (2 * rows) * slots / (slots - 1)
        gain *= self.topic.gain_factor
        kind = terms[0].key[0]
        # A range can mimic any weak fault, so it must stand well clear of the plain ones.
        margin = _CLOSE * (4 if kind == "range" else 1)
        rival = next((each for each in self.guesses if each.term.key[0] != kind), None)
        may_be_doubted = not others and candidate.evidence < _BEYOND_DOUBT
        if may_be_doubted and rival and rival.evidence > candidate.evidence - margin:
            both = tuple(_merged_fault([each.term], self.scope) for each in (candidate, rival))
            fault = Fault("unclear", both[0].columns, gain=gain, others=both, view=both[0].view)
        else:
            fault = _merged_fault(terms, self.scope, gain)
            rivals = [_merged_fault([each], self.scope) for each in self._rivals(terms, chosen)]
            fault = replace(fault, rivals=tuple(rivals))
        return Selected(fault, terms, candidate, self._z(terms[0]), self.topic, self.scope)

    def _rivals(self, terms: list[Term], chosen: list[Term]) -> list[Term]:
        """If these are the topic's clearest fault: others that another seed might have chosen."""
        clear = [each for each in self.guesses if self._is_clear(each, FIRST)]
        if not clear or clear[0].term.key not in {term.key for term in terms}:
            return []
        # The companions' noise in a z-score is about 1/√slots.
        margin = _CLOSE + math.sqrt(clear[0].deviance / self.scope.pool.slots)
        keys, rivals = {term.key for term in chosen}, []
        for each in clear:
            if each.evidence > clear[0].evidence - margin and each.term.key not in keys:
                keys.add(each.term.key)
                rivals.append(each.term)
        return rivals[:_MOST_RIVALS]

    def _base(self, term: Term, chosen: list[Term]) -> list[Term]:
        """All that a term is judged beside. Having been adjusted for does not count against it."""
        kept = [t for t in with_adjustments(chosen) if t in chosen or t.key != term.key]
        return list(dict.fromkeys(kept + term.adjust_for))

    def _prior(self, term: Term) -> float:
        return term.prior * self.topic.share

    def _design_effect(self, errors: Tensor) -> float:
        """By how much groups and weights inflate the variance of a sum of weighted errors."""
        scope = self.scope
        if scope.pool.groups is None and scope.pool.weights is None:
            return 1.0
        iid_variance = (errors.square() / scope.weights).sum().clamp_min(1e-12)
        totals = sums_by_bin(errors, scope.pool.blocks[scope.rows], BLOCKS)
        return max(1.0, float(totals.square().sum() / iid_variance))

    def _tilt(self, terms: list[Term]) -> Tilt:
        """The fit of these terms, started from that of the largest subset fitted so far."""
        key = frozenset(terms)
        tilt = self._tilts.pop(key, None)
        if tilt is None:
            weights = self.scope.weights
            free = [term for term in dict.fromkeys(terms) if self._is_free(term)]
            features = self.scope.fitted + [each for term in free for each in term.features]
            none = weights.new_empty(0, self.scope.pool.slots, len(weights))
            nearest = max(filter(key.issuperset, self._betas), key=len, default=key)
            known = self._betas.get(nearest, {})
            start = none.new_tensor([known.get(id(each), 0.0) for each in features])
            tilt = Tilt(torch.stack(features) if features else none, start, weights)
            self._betas[key] = dict(zip(map(id, features), tilt.beta.tolist(), strict=True))
        self._tilts = dict([*self._tilts.items(), (key, tilt)][-_MOST_TILTS:])
        return tilt


def _merged_fault(terms: Sequence[Term], scope: Scope, gain: float = math.nan) -> Fault:
    """The first term is told. The rest add labels to its place, or values, or only trim it."""
    lead, *rest = _at_its_worst_labels(terms[0], scope), *terms[1:]
    others = []
    for term in rest:
        at_labels = _label_of(lead) is not None and _label_of(lead) is _label_of(term)
        is_alike = scope.size_of(term).z * scope.size_of(lead).z > 0
        is_same = term.shape.fault == lead.shape.fault
        if at_labels and is_alike and is_same:
            assert lead.place is not None and term.place is not None
            (ours,), (theirs,) = lead.place.limits, term.place.limits
            limit = Limit(ours.covariate, tuple(sorted({*ours.bins, *theirs.bins})))
            lead = replace(lead, place=replace(lead.place, limits=(limit,)))
        elif term.place and lead.place and not at_labels and lead.place.trend is None:
            # Another range of the same covariate is off too.
            lead = replace(lead, place=replace(lead.place, trend=lead.place.weights))
        elif at_labels or (term.place is lead.place and not is_same and term.key[0] == "value"):
            others.append(scope.fault_of(term))
    shape, place = lead.shape, lead.place
    view = shape.view() if place is None else view_along(shape.fault, shape.figure, place, scope)
    fault = replace(scope.fault_of(lead), gain=gain, others=tuple(others), view=view)
    return shape.finish(fault)


def _at_its_worst_labels(term: Term, scope: Scope) -> Term:
    """A fault that varies with a label is told where the figures themselves are furthest off."""
    place = term.place
    if place is None or place.trend is None or place.limits[0].covariate.factor is None:
        return term
    covariate = place.limits[0].covariate
    sizes = [scope.size(term.shape.figure, covariate.bins == b) for b in range(covariate.n_bins)]
    worst = max(sizes, key=lambda size: abs(size.z))
    gap, bar = worst.observed - worst.expected, min(3.0, abs(worst.z))
    alike = [
        level
        for level, size in enumerate(sizes)
        if (size.observed - size.expected) * gap >= gap**2 / 2 and abs(size.z) >= bar
    ]
    limits = (Limit(covariate, tuple(alike)),) if alike else place.limits
    return replace(term, place=replace(place, limits=limits))


def _label_of(term: Term) -> object:
    """The covariate whose labels alone limit a term, if there is one."""
    limits = () if term.place is None else term.place.limits
    is_plain = term.place is not None and term.place.trend is None and len(limits) == 1
    return limits[0].covariate if is_plain and limits[0].covariate.factor else None


def view_along(fault: Fault, figure: Figure, place: Place, scope: Scope) -> View:
    """The fault's two figures along the last covariate of its place, within the others."""
    *outer, limit = place.limits
    covariate, factor = limit.covariate, limit.covariate.factor
    bins = range(covariate.n_bins)
    if factor is None:
        step = ceil_div(len(bins), _POINTS)
        parts = [tuple(bins[start : start + step]) for start in bins[::step]]
    else:
        levels = sorted({*limit.bins, *bins[:_MOST_BARS]}, key=factor.values.__getitem__)
        parts = [(level,) for level in levels]
    insides = {part: Place((*outer, Limit(covariate, part)), 1.0).inside for part in parts}
    sizes = {part: scope.size(figure, insides[part]) for part in parts}
    parts = [part for part in parts if sizes[part].n_rows]
    data, model, errors = heights([sizes[part] for part in parts])
    name, label = covariate.column.name, figure_name(fault)
    if fault.kind == "location":  # beside the means, their gap would hardly show
        data, model = [a - b for a, b in zip(data, model, strict=True)], [0.0] * len(model)
        label += ", less the model's"
    if factor is not None:
        marked = [place for place, (level,) in enumerate(parts) if level in limit.bins]
        ticks = [factor.name_of(level) for (level,) in parts]
        return bars_view((name, label), ticks, (data, model, errors), *marked)
    x = torch.stack([covariate.values[insides[part]].median() for part in parts])
    return curve_view((name, label), x, (data, model, errors), limit.ends)
