"""What the selector chooses from. A term is a shape in a place, and a topic offers shapes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.places import Covariate, Place, covariates_of
from ..pool.null import orthonormalizer
from ..pool.points import Pool
from ..pool.sides import less_companions
from .fault import Fault
from .sizes import Figure, Size, blocks_of
from .tilt import Overlap, as_feature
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
    def weights(self) -> Tensor | None:
        """Of the rows on which faults are chosen."""
        return None if self.pool.weights is None else self.pool.weights[self.rows].float()

    def size(self, figure: Figure, inside: Tensor | None = None) -> Size:
        return figure.size(self.blocks, inside, self.pool.weights)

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
        tangents = pool.tangents(self.rows)
        flat = (tangents - tangents.mean(1, keepdim=True)).flatten(0, 1)
        whitened = (flat @ orthonormalizer(flat.T @ flat)).view(tangents.shape)
        return [as_feature(each) for each in whitened.unbind(2) if each.any()]

    def is_fitted(self, feature: Tensor) -> bool:
        """Whether the fit has matched this already. What is left of it is then another shape."""
        if not self.fitted:
            return False
        overlap = Overlap([each[1:] for each in (*self.fitted, feature)]).covariance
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
    under: tuple["Shape", ...] = ()  # simpler ones, which must not pass for it
    key: str = ""  # shapes of one kind with the same key make one fault
    has_places: bool = False
    finish: Callable[[Fault], Fault] = lambda fault: fault  # may add a remedy, or rows

    def over(self, *simpler: Tensor) -> "Shape":
        """With some features under it that are never told themselves."""
        return replace(self, under=tuple(replace(self, values=f, key="under") for f in simpler))

    @cached_property
    def everywhere(self) -> "Term":
        return Term(self, None)


@dataclass(frozen=True, eq=False)
class Term:
    shape: Shape
    place: Place | None
    rows: slice | None = None  # the scope's, if it has a place

    @cached_property
    def features(self) -> list[Tensor]:
        if self.place is None:
            return [as_feature(each) for each in (self.shape.values, *self.shape.forms)]
        return [as_feature(self.shape.values * self.place.weights[self.rows][:, None])]

    @cached_property
    def under(self) -> list["Term"]:
        terms = [shape.everywhere for shape in self.shape.under]
        if self.place is None:
            return terms
        return terms + [Term(shape, self.place, self.rows) for shape in self.shape.under]

    @property
    def key(self) -> tuple[str, ...]:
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


def with_under(terms: Iterable[Term]) -> list[Term]:
    return list(dict.fromkeys(each for term in terms for each in (*term.under, term)))


def squared_z(feature: Tensor) -> float:
    gaps = less_companions(feature)
    return float(gaps.sum().square() / gaps.square().sum().clamp_min(1e-12))


def is_strong(*features: Tensor) -> bool:
    """Whether one of these differs so much between the sides that its exact form matters."""
    return max(map(squared_z, features)) > _STRONG**2


class Topic(NamedTuple):
    """Something that may have several faults, such as a column or a pair of columns."""

    shapes: Callable[[Tensor], Sequence[Shape]]  # given each point's weighted chance, (slots, rows)
    share: float = 1.0  # of the prior of each kind
    covariates: Sequence[Covariate] = ()
    gain_factor: float = 1.0  # from nats for each row of the scope, to nats for each of the user's
    of_features: bool = False  # the user's
