"""The one selector: which terms of a topic beat chance.

It takes the term with the most evidence, tilts the companions by it, and scores the rest again.
At the end it drops any term that the later ones explain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from scipy.special import chdtrc
from torch import Tensor

from ..._data.places import best_places, sums_by_bin
from .fault import Fault
from .sizes import BLOCKS
from .sizing import size_of, sized_fault
from .terms import Scope, Term, Topic, with_under
from .tilt import Tilt

_MOST_TERMS = 6  # of a topic
_MOST_TILTS = 8  # that are kept
_MOST_FITTED = 6  # terms in a round, of those with the best scores
_LEEWAY = 0.025
# A term that adds a smaller share of its topic's deviance only trims the others. Pockets and these
# kinds are what is most often left over, so they need the second share.
_SLIGHT, _LEFT_OVER = (0.07, 0.2), ("skew", "tails", "range", "ranks")
_CLOSE = math.log(3)  # two explanations whose evidence differs by less cannot be told apart,
_BEYOND_DOUBT = 10.0  # unless there is so much of it that both are true
_END = 0.005  # a range with less of the model's mass lies past its end
_SHOWN = 0.04  # if a term's own figures have a smaller share of its z², it stands for another
# The first fault has a rejection behind it, and the others do not. So they need a smaller p-value,
# and their own figures must differ by more standard errors.
FIRST, FURTHER = (0.7, 2.0), (0.15, 3.0)


class Weighed(NamedTuple):
    term: Term
    deviance: float  # that it adds, allowing for groups
    share: float  # of the topic's deviance
    prior: float
    evidence: float  # log(prior × likelihood ratio), with that of the terms under it

    @property
    def pvalue(self) -> float:
        """Allowing for all the terms, by their priors."""
        return float(chdtrc(1, max(0.0, self.deviance))) / self.prior


@dataclass(frozen=True)
class Found:
    fault: Fault
    terms: list[Term]
    weighed: Weighed  # its first term
    z: float  # of its own figures
    topic: Topic

    @property
    def depth(self) -> int:
        """0 for a fault of the columns, 1 for one of the user's features, and 2 for a joint one."""
        return 2 if self.terms[0].key[0] in ("dependence", "direction") else self.topic.of_features


class Selector:
    def __init__(self, topic: Topic, scope: Scope) -> None:
        self.topic = topic
        self.scope = scope
        self.guesses: list[Weighed] = []  # the first round's, whose figures differ; the best first
        self._tilts: dict[frozenset[Term], Tilt] = {}  # the last few
        self._betas: dict[frozenset[Term], dict[int, float]] = {}  # of all, by their features' ids
        self._size = cache(lambda term: size_of(term, scope))
        self._is_free = cache(lambda term: term.place or not scope.is_fitted(term.features[0]))

    def select(self) -> list[Found]:
        chosen: list[Term] = []
        while len(chosen) < _MOST_TERMS and (
            best := self._best(chosen, FURTHER if chosen else FIRST)
        ):
            chosen.append(best.term)
        # An early term was chosen before the later ones were known, so it may have a better one.
        for place in range(len(chosen) - 1):
            others = chosen[:place] + chosen[place + 1 :]
            best = self._best(others, FURTHER)
            if best and best.evidence > self._weigh(chosen[place], others).evidence:
                chosen[place] = best.term
        while len(chosen) > 1:
            weighed = [self._weigh(term, [t for t in chosen if t is not term]) for term in chosen]
            weak = [each for each in weighed if not self._is_clear(each, FIRST)]
            if not weak:
                break
            chosen.remove(max(weak, key=lambda each: each.pvalue).term)
        return [self._found(terms, chosen) for terms in self._by_fault(chosen)]

    def unclear(self, guesses: Sequence[Weighed], is_clear: bool = True) -> Fault:
        """Between two explanations of a clear fault; or with one guess at what may be chance."""
        faults = tuple(self._fault([each.term]) for each in guesses)
        if not is_clear:
            return Fault("unclear", form="guess", others=faults, view=faults[0].view)
        return Fault("unclear", faults[0].columns, others=faults, view=faults[0].view)

    def _fault(self, terms: list[Term], gain: float = math.nan) -> Fault:
        return terms[0].shape.finish(replace(sized_fault(terms, self.scope), gain=gain))

    def _best(self, chosen: list[Term], bar: tuple[float, float]) -> Weighed | None:
        weighed = sorted(self._candidates(chosen), key=lambda each: -each.evidence)
        if not chosen:
            self.guesses = [each for each in weighed if self._z(each.term) > FIRST[1]]
        return next((each for each in weighed if self._is_clear(each, bar)), None)

    def _candidates(self, chosen: list[Term]) -> list[Weighed]:
        """A score test of every term picks the few that are worth a fit."""
        rows, covariates = self.scope.rows, self.topic.covariates
        scored = []
        so_far = self._tilt(with_under(chosen))
        for shape in self.topic.shapes(so_far.chances * so_far.weights):
            tilt = self._tilt(self._base(shape.everywhere, chosen))
            score, *more = map(tilt.score, shape.everywhere.features)
            scored.append((max(each.square for each in (score, *more)), shape.everywhere))
            if shape.has_places and covariates:
                places = best_places(covariates, score.errors, score.variances, rows)
                singles, pockets = ([p for p in places if len(p[1].limits) == k] for k in (1, 2))
                scored += [
                    (z2, Term(shape, place, rows)) for z2, place in singles[:2] + pockets[:1]
                ]
        evidence = {term: square / 2 + math.log(self._prior(term)) for square, term in scored}
        # A z² can be half of the deviance, as it is for a value that the data lack.
        hopeful = [term for square, term in scored if evidence[term] + square / 2 > 0]
        hopeful = [term for term in hopeful if term not in chosen and self._is_free(term)]
        hopeful.sort(key=lambda term: -evidence[term])
        return [self._weigh(term, chosen) for term in hopeful[:_MOST_FITTED]]

    def _weigh(self, term: Term, chosen: list[Term]) -> Weighed:
        base = self._base(term, chosen)
        before, after = self._tilt(base), self._tilt([*base, term])
        inflation = self._design_effect(after.score(term.features[0]).errors)
        added = after.deviance - before.deviance - 2 * len(term.shape.forms)  # chance gives each 1
        beneath = (before.deviance - self._tilt(with_under(chosen)).deviance) / inflation
        prior = self._prior(term)
        # No shape is exact, so a term that was searched for must also win by a share of its size.
        evidence = added / inflation / 2 * prior**_LEEWAY + math.log(prior)
        evidence += max(
            0.0, beneath / 2 * prior**_LEEWAY + len({t.key for t in term.under}) * math.log(prior)
        )
        share = added / max(after.deviance - self._tilt([]).deviance, 1e-9)
        return Weighed(term, added / inflation, share, prior, evidence)

    def _is_clear(self, weighed: Weighed, bar: tuple[float, float]) -> bool:
        kind, _, *covariates = weighed.term.key
        is_slight = weighed.share < _SLIGHT[kind in _LEFT_OVER or len(covariates) > 1]
        if is_slight or weighed.pvalue > bar[0] * self.scope.alpha:
            return False
        low, high = self._size(weighed.term).interval(self.scope.alpha / weighed.term.searched)
        needed = max(bar[1], math.sqrt(_SHOWN * weighed.deviance))
        return self._z(weighed.term) > needed and not low <= 0 <= high

    def _z(self, term: Term) -> float:
        return abs(self._size(term).z)

    def _by_fault(self, terms: list[Term]) -> list[list[Term]]:
        """Terms that are told as one. A trend takes in its shape everywhere, and a change of spread
        or shape the few rows that it throws past the model's end.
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

    def _found(self, terms: list[Term], chosen: list[Term]) -> Found:
        others = [term for term in chosen if term not in terms]
        weighed = self._weigh(terms[0], others)
        under = [term for term in with_under(terms) if term not in terms]
        added = self._tilt(under + terms).deviance - self._tilt(under).deviance
        slots, rows = self._tilt([]).chances.shape
        # Chance gives each term 1, and m companions keep the share m / (m + 1) of the information.
        gain = max(0.0, added - len(terms)) / (2 * rows) * slots / (slots - 1)
        kind = terms[0].key[0]
        # A range can mimic any weak fault, so it must stand well clear of the plain ones.
        margin = _CLOSE * (4 if kind == "range" else 1)
        rivals = [
            each
            for each in self.guesses
            if each.term.key[0] != kind and each.evidence > weighed.evidence - margin
        ]
        gain *= self.topic.gain_factor
        if rivals and not others and weighed.evidence < _BEYOND_DOUBT:
            fault = replace(self.unclear([weighed, rivals[0]]), gain=gain)
        else:
            fault = self._fault(terms, gain)
        return Found(fault, terms, weighed, self._z(terms[0]), self.topic)

    def _base(self, term: Term, chosen: list[Term]) -> list[Term]:
        """All that a term is judged beside. Having been under another does not count against it."""
        kept = [t for t in with_under(chosen) if t in chosen or t.key != term.key]
        return list(dict.fromkeys(kept + term.under))

    def _prior(self, term: Term) -> float:
        return term.prior * self.topic.share

    def _design_effect(self, errors: Tensor) -> float:
        """By how much groups and weights inflate the variance of a sum of weighted errors."""
        scope = self.scope
        if scope.pool.groups is None and scope.weights is None:
            return 1.0
        plain = errors.square() if scope.weights is None else errors.square() / scope.weights
        totals = sums_by_bin(errors, scope.blocks[scope.rows], BLOCKS)
        return max(1.0, float(totals.square().sum() / plain.sum().clamp_min(1e-12)))

    def _tilt(self, terms: list[Term]) -> Tilt:
        key = frozenset(terms)
        tilt = self._tilts.pop(key, None)
        if tilt is None:
            pool = self.scope.pool
            free = [term for term in dict.fromkeys(terms) if self._is_free(term)]
            features = self.scope.fitted + [each for term in free for each in term.features]
            none = pool.u.new_empty(0, pool.slots, len(pool.u[self.scope.rows]))
            known = self._betas.get(
                max(filter(key.issuperset, self._betas), key=len, default=key), {}
            )
            start = none.new_tensor([known.get(id(each), 0.0) for each in features])
            tilt = Tilt(torch.stack(features) if features else none, start, self.scope.weights)
            self._betas[key] = dict(zip(map(id, features), tilt.beta.tolist(), strict=True))
        self._tilts = dict([*self._tilts.items(), (key, tilt)][-_MOST_TILTS:])
        return tilt
