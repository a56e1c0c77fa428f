"""A model with its θ̂, and how θ̂ changes when the rows do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.blocks import RowBlocks
from .._runtime.errors import FitError
from .derivatives import Jacobian
from .model import Model

MOST_PARAMETERS = 4096  # beyond these, decomposing a p×p matrix takes too long
# From (b, n) multipliers ε to the (b, p) changes meanᵢ εᵢφᵢ.
InfluenceFunction = Callable[[Tensor], Tensor]


class Refits(NamedTuple):
    """θ* for a batch of resamples. θ̂ stands in for one that failed, so none needs a branch."""

    thetas: Tensor  # (b, p)
    failed: Tensor  # (b,)
    reason: str  # for the failures

    @classmethod
    def from_nan(cls, thetas: Tensor, theta: Tensor, reason: str) -> "Refits":
        """From fits that mark a failure with NaN."""
        failed = ~thetas.isfinite().all(1)
        return cls(torch.where(failed[:, None], theta, thetas), failed, reason)

    def with_nan(self) -> Tensor:
        return torch.where(self.failed[:, None], torch.nan, self.thetas)

    def select(self, part: slice) -> "Refits":
        return Refits(self.thetas[part], self.failed[part], self.reason)


@dataclass(eq=False)
class Fit(ABC):
    """An estimator's fit to a model's points. Building one finds θ̂, unless it is `given`.

    Its fields are all that it takes to build the same fit on other points.
    """

    model: Model
    given: Tensor | None = field(default=None, kw_only=True)

    failure = "they did not converge or were degenerate"
    is_own = True  # θ̂ was found here, and is not taken on trust
    can_refit_blocks = False  # True if it has `refit_of_blocks`
    has_dear_refits = False  # they would cost far more than the rest of a test

    def __post_init__(self) -> None:
        given = self.given
        self.theta = _require_finite(self._estimate(), self.model) if given is None else given

    @cached_property
    def scores(self) -> Tensor:
        """Ŝ, of shape (n, d)."""
        return self.model.scores(self.theta[None])[0]

    @cached_property
    def jacobian(self) -> Jacobian:
        """J at θ̂."""
        return Jacobian(self.model, self.theta)

    def scores_at(self, thetas: Tensor, rows: slice) -> Tensor:
        """S(θ*) for a batch of refits: (b, rows, d)."""
        return self.model.scores(thetas, rows)

    def refit(self, weights: Tensor, first: int = 0) -> Refits:
        """For (b, n) weights that sum to n. `first` numbers the first of the resamples.

        They multiply the data's own weights.
        """
        if self.model.sample.weights is None:
            return Refits.from_nan(self._solve(weights), self.theta, self.failure)
        weights = weights * self.model.sample.weights
        means = weights.mean(1, keepdim=True)
        is_sound = means > 0  # negative weights may outweigh the rest of a resample
        thetas = self._solve(torch.where(is_sound, weights / means, self.model.sample.weights))
        return Refits.from_nan(thetas.where(is_sound, torch.nan), self.theta, self.failure)

    def refit_of_blocks(self, blocks: RowBlocks) -> Callable[[Tensor], Refits]:
        """A `refit` that takes one weight for each block, and costs nothing per row.

        A fit that has one also takes weights of any sum in `refit`.
        """
        raise NotImplementedError

    def refit_samples(self, points: Tensor, first: int = 0) -> Refits:
        """For (b, n, d) new samples."""
        return Refits.from_nan(self._solve_samples(points), self.theta, self.failure)

    def moved_to(self, model: Model) -> "Fit":
        """This estimator's fit to other points, found from θ̂."""
        refits = self.refit_samples(model.points[None])
        return replace(self, model=model, given=_require_finite(refits.with_nan()[0], model))

    @property
    def has_influence(self) -> bool:
        return type(self).influence is not Fit.influence

    def influence(self) -> InfluenceFunction:
        """The first-order change in θ̂ when the rows are reweighted."""
        raise ValueError(
            "This needs the estimator's influence values, which only MaximumLikelihood, "
            "ScoreMatching and MinimumKSD give. Use bootstrap='recentered' or 'projected'."
        )

    def bytes_per_refit(self) -> int:
        return 64 * len(self.model.initial) ** 2

    @abstractmethod
    def _solve(self, weights: Tensor) -> Tensor:
        """(b, n) weights to (b, p), with NaN for a fit that failed."""

    def _estimate(self) -> Tensor:
        """θ̂."""
        return self._solve(self.model.row_weights())[0]

    def _solve_samples(self, points: Tensor) -> Tensor:
        """(b, n, d) samples to (b, p), with NaN for a fit that failed."""
        models = map(self.model.with_points, points)
        fits = (replace(self, model=model, given=self.theta) for model in models)
        return torch.cat([fit._solve(self.model.row_weights()) for fit in fits])


class UnchangedFit(Fit):
    """The fit that changes nothing: a fixed model's, or one made beforehand."""

    is_own = False

    def __init__(
        self, model: Model, scores: Tensor | None = None, *, theta: Tensor | None = None
    ) -> None:
        super().__init__(model, given=model.initial if theta is None else theta)
        if scores is not None:
            self.scores = scores

    def _solve(self, weights: Tensor) -> Tensor:
        raise ValueError("Prefitted() cannot refit. Use bootstrap='projected', or an estimator.")

    def _solve_samples(self, points: Tensor) -> Tensor:
        return self._solve(self.model.row_weights())  # which refuses


def linear_influence(values: Tensor, model: Model) -> InfluenceFunction:
    """From the (n, p) influence values φ, before the rows are weighted."""
    weights = model.row_weights().T
    centered = weights * (values - (weights * values).mean(0)) / len(values)
    return lambda multipliers: model.workspace.product(multipliers, centered)


def _require_finite(theta: Tensor, model: Model) -> Tensor:
    if not theta.isfinite().all():
        weighted = "" if model.sample.weights is None else " (if weights cancel, it needs more)"
        raise FitError(
            "The fit to the data is not finite or not a valid member of the family. Check "
            f"that the data have enough distinct rows for it{weighted}, or use another estimator."
        )
    return theta
