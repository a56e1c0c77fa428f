"""What the selector chooses from, and the tilt by which it weighs its choices.

A shape is one way in which the points may differ, and a term is a shape in a place. A topic, such
as a column, offers shapes.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.places import Covariate, Place, covariates_of
from ..pool.null import whitened_tangents
from ..pool.points import Pool, less_companions
from .fault import Fault
from .sizes import Figure, Size, blocks_of
from .views import View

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


@dataclass(frozen=True)
class Scope:
    """A pool, and the rows of it on which faults are chosen. Sizes use all of them."""

    pool: Pool
    rows: slice
    alpha: float

    @cached_property
    def blocks(self) -> Tensor:
        return blocks_of(self.pool)

    @cached_property
    def weights(self) -> Tensor:
        """Of the rows on which faults are chosen; all 1 if the pool has none."""
        return self.pool.weighted(self.pool.u.new_ones(self.pool.n))[self.rows].contiguous()

    def size(self, figure: Figure, inside: Tensor | None = None) -> Size:
        return figure.size(self.blocks, inside, self.pool.weights)

    def size_of(self, term: "Term") -> Size:
        return self.size(term.shape.figure, None if term.place is None else term.place.inside)

    def percentages(self, shares: Iterable[Figure]) -> tuple[list[float], list[float]]:
        """The data's and the model's, for a chart."""
        sizes = [self.size(share) for share in shares]
        return [100 * size.observed for size in sizes], [100 * size.expected for size in sizes]

    def fault_of(self, term: "Term") -> Fault:
        """The term's fault, with its figures and any remedy that follows from them."""
        size, fault = self.size_of(term), term.shape.fault
        remedy = {}
        if fault.kind == "location":
            remedy["shift"] = size.observed - size.expected
        elif fault.kind == "scale" and size.expected > 0:
            remedy["scale"] = size.observed / size.expected
        return replace(
            fault,
            unit=fault.unit if fault.unit != "rows" else self.pool.unit,
            place=term.place,
            count=size.n_rows,
            observed=size.observed,
            expected=size.expected,
            # The best of many looks better than it is, so its interval must hold for them all.
            interval=size.interval(self.alpha / term.searched),
            remedy=remedy,
        )

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The columns of the context, but for those that drift with earlier errors."""
        pool = self.pool
        if pool.context is None:
            return []
        drifts = dict(zip(pool.context_names, pool.context_drifts.tolist(), strict=True))
        found = covariates_of(pool.context, pool.context_columns, pool.context_factors)
        return [each for each in found if each.factor is not None or not drifts[each.column.name]]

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
        return [as_feature(self.shape.values * self.place.weights[self.rows][:, None])]

    @cached_property
    def adjust_for(self) -> list["Term"]:
        """The shape's own, both everywhere and in this place."""
        terms = [shape.everywhere for shape in self.shape.adjust_for]
        if self.place is None:
            return terms
        return terms + [Term(shape, self.place, self.rows) for shape in self.shape.adjust_for]

    @property
    def key(self) -> tuple[str, ...]:
        """Terms with one key are told as one fault."""
        limits = () if self.place is None else self.place.limits
        names = sorted(limit.covariate.column.name for limit in limits)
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


def joint_score(sums: Tensor, covariance: Tensor) -> float:
    """The χ² statistic sᵀΣ⁻¹s of some features together. Unlike a deviance, it has no ceiling."""
    covariance = covariance + (1e-3 * covariance.diag() + _RIDGE).diag()
    return float(sums @ torch.linalg.solve(covariance, sums))
