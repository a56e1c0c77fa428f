"""Algorithm 1 and Proposition 1 of Baier, Brück and Reimoser, to the letter.

A resample's pairs include those of one original row with its copies, as in the paper.
"""

import torch
from torch import Tensor

from ..families._jacobian import directional
from ..families._smoothness import check_derivatives
from ..stein._derivatives import statistic_gradient
from ..stein._form import SteinForm, pair_with
from ..stein._term import Pair
from ._scheme import Fit, Scheme, scaled


class Naive(Scheme):
    """n·U*[h̃] at θ*, where h̃ is the core centred under the data."""

    def replicates(self, part: slice) -> Tensor:
        counts, thetas, failed = self._refit(part)
        values = self._values(counts.double(), thetas)
        return torch.where(failed, torch.nan, values)

    def _values(self, weights: Tensor, thetas: Tensor) -> Tensor:
        scores = self.solver.model.scores(thetas)
        return torch.stack([self._centered(form, weights, scores)[0] for form in self.forms])

    def _centered(self, form: SteinForm, weights: Tensor, scores: Tensor) -> tuple[Tensor, Pair]:
        """The replicate, and the F of the resample's field and of each row alone."""
        plain = form.apply(scores, 1.0, own=True)
        resampled = form.apply(scaled(weights, scores), weights, own=True)
        own = form.apply_own(scores, 1.0)
        row_sums = pair_with(scores, 1.0, plain)
        total = ((weights - 1) * (pair_with(scores, 1.0, resampled) - row_sums)).sum(1)
        if form.unbiased:
            centered_own = pair_with(scores, 1.0, own) - 2 * row_sums / self.n
            total = total - (weights * centered_own).sum(1) - row_sums.mean(1)
        return total / form.divisor, (resampled[0], own[0])


class Published(Naive):
    """The naive replicate, plus n·(θ* − θ̂)ᵀ(U*[∇h at θ*] − U[∇h at θ̂])."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        model, theta = self.solver.model, self.solver.theta
        check_derivatives(model, theta)
        self.gradients = [statistic_gradient(form, model, theta) for form in self.forms]

    def _values(self, weights: Tensor, thetas: Tensor) -> Tensor:
        model, changes = self.solver.model, thetas - self.solver.theta
        parts = [
            directional(model, thetas, changes, rows) for rows in model.row_batches(len(thetas), 2)
        ]
        scores, slopes = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        values = []
        for form, gradient in zip(self.forms, self.gradients, strict=True):
            naive, (resampled, own) = self._centered(form, weights, scores)
            others = resampled - own if form.unbiased else resampled
            derivative = 2 * (scaled(weights, slopes) * others).sum((1, 2)) / form.divisor
            values.append(naive + derivative - changes @ gradient)
        return torch.stack(values)
