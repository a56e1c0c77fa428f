"""One scale for all faults: how much better a mended model tells each datum from its companions.

Mend the model by the factor exp(β·f(x)). A row's datum then has the chance exp(β·f) / Σ exp(β·f)
among the points of its row. The deviance is twice the log likelihood that the best β adds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.tensors import identity

_RIDGE = 0.02
_MOST_STEPS = 20
_SETTLED = 0.05  # a step that would add less deviance is not taken


class ScoreTest(NamedTuple):
    """What one more feature would add to a tilt."""

    square: float  # its z², which is near the deviance that it adds
    errors: Tensor  # (rows,): its value at the datum, less its mean under the tilt
    variances: Tensor  # (rows,)


class Tilt:
    """Fitted by Newton's method. Its features have the shape (k, slots, rows)."""

    def __init__(
        self, features: Tensor, start: Tensor | None = None, weights: Tensor | None = None
    ) -> None:
        self.features = features
        self.weights = features.new_ones(features.shape[2]) if weights is None else weights
        self._move_to(features.new_zeros(len(features)) if start is None else start)
        for _ in range(_MOST_STEPS):
            slope = (features[:, 0] - self._means) @ self.weights - _RIDGE * self.beta
            step = self._solve(slope)
            if not slope @ step > max(_SETTLED, 1e-3 * self.deviance):
                break
            while self._evaluate(self.beta + step)[0] < self.deviance and slope @ step > _SETTLED:
                step /= 3
            self._move_to(self.beta + step)

    def score(self, feature: Tensor) -> ScoreTest:
        """Of a (slots, rows) feature."""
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
        log_chances = torch.tensordot(beta, self.features, 1).log_softmax(0)
        likelihood = ((log_chances[0] + math.log(len(log_chances))) * self.weights).sum(
            dtype=torch.float64
        )
        return float(2 * likelihood - _RIDGE * beta @ beta), log_chances

    def _move_to(self, beta: Tensor) -> None:
        self.beta = beta
        self.deviance, log_chances = self._evaluate(beta)
        self.chances = log_chances.clamp_min_(-30).exp_()  # subnormal numbers would be slow
        self._means = (self.features * self.chances).sum(1)
        gaps = self.features - self._means[:, None]
        self._information = (
            (gaps * (self.chances * self.weights)).flatten(1) @ gaps.flatten(1).T
        ).double()

    def _solve(self, vector: Tensor) -> Tensor:
        information = self._information
        damping = (
            _RIDGE * identity(len(information), information) + 1e-5 * information.diag().diag()
        )
        solution = torch.linalg.solve_ex(information + damping, vector.double()).result
        return solution.nan_to_num(0, 0, 0).to(vector)


def as_feature(values: Tensor) -> Tensor:
    """From (rows, slots) to (slots, rows), with mean 0 in each row and variance 1 over all."""
    values = values.T.float().nan_to_num(0.0).contiguous()
    values = values - values.mean(0)
    return values / values.square().mean().sqrt().clamp_min(1e-6)


class Overlap:
    """The sums of some features over the data, and their covariance under the model."""

    def __init__(self, features: Sequence[Tensor], weights: Tensor | None = None) -> None:
        stacked = torch.stack(list(features))
        self.sums = (stacked[:, 0] * (1 if weights is None else weights)).sum(1).double()
        # Within each slot, or any two strong faults would go together by marking the data.
        gaps = (stacked - stacked.mean(2, keepdim=True)).flatten(1)
        self.covariance = (gaps @ gaps.T).double() / stacked.shape[1]

    def square(self, which: list[int]) -> float:
        """The z² of some of them together. Unlike a deviance, it has no ceiling."""
        covariance = self.covariance[which][:, which]
        covariance = covariance + (1e-3 * covariance.diag() + _RIDGE).diag()
        return float(self.sums[which] @ torch.linalg.solve(covariance, self.sums[which]))
