"""Algorithm 1 and Proposition 1 of Baier, Brück and Reimoser, to the letter.

A resample's pairs include those of one original row with its copies, as in the paper.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._model import check_derivatives, directional
from ..estimators import Fit
from ..stein import SteinForm, pair_with, statistic_gradient
from ._draws import Draws
from ._loop import Replicates
from ._scheme import Scheme, scaled


class Naive(Scheme):
    """n·U*[h̃] at θ*, where h̃ is the core centred under the data."""

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        self.statistics = self._statistics()

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        counts = draws.counts(part)
        refits = self.fit.refit(counts, part.start)
        values = self._values(counts.double(), refits.thetas)
        return Replicates.of_refits(self.statistics, values, refits)

    def _values(self, counts: Tensor, thetas: Tensor) -> Tensor:
        scores = self.fit.model.scores(thetas)
        return torch.stack([_Resample(form, counts, scores).centered() for form in self.forms])


class Published(Naive):
    """The naive replicate, plus n·(θ* − θ̂)ᵀ(U*[∇h at θ*] − U[∇h at θ̂])."""

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        check_derivatives(fit.model, fit.theta)
        self.gradients = [statistic_gradient(form, fit.model, fit.theta) for form in forms]

    def _values(self, counts: Tensor, thetas: Tensor) -> Tensor:
        model = self.fit.model
        changes = thetas - self.fit.theta
        passes = model.row_batches(len(thetas), order=2)
        parts = [directional(model, thetas, changes, rows) for rows in passes]
        scores = torch.cat([part for part, _ in parts], 1)
        score_changes = torch.cat([part for _, part in parts], 1)
        values = []
        for form, gradient in zip(self.forms, self.gradients, strict=True):
            resample = _Resample(form, counts, scores)
            correction = resample.derivative(score_changes) - changes @ gradient
            values.append(resample.centered() + correction)
        return torch.stack(values)


class _Resample:
    """Sums of the core h at θ* over the pairs of b resamples, with counts w."""

    def __init__(self, form: SteinForm, counts: Tensor, scores: Tensor) -> None:
        self.form = form
        self.counts = counts
        self.scores = scores
        self.image = form.apply(scaled(counts, scores), counts, own=True)
        self.own_image = form.apply_own(scores, 1.0)

    def centered(self) -> Tensor:
        """Σᵢⱼ wᵢwⱼh̃ᵢⱼ, less Σᵢ wᵢh̃ᵢᵢ in the U form, where h̃ᵢⱼ = hᵢⱼ − h̄ᵢ − h̄ⱼ + h̄."""
        form = self.form
        row_sums = pair_with(self.scores, 1.0, form.apply(self.scores, 1.0, own=True))  # Σⱼ hᵢⱼ
        weighted_sums = pair_with(self.scores, 1.0, self.image)  # Σⱼ wⱼhᵢⱼ
        # As Σw = n, Σᵢⱼ wᵢwⱼh̃ᵢⱼ = Σᵢⱼ (wᵢ − 1)(wⱼ − 1)hᵢⱼ.
        total = ((self.counts - 1) * (weighted_sums - row_sums)).sum(1)
        if form.unbiased:
            row_means = row_sums / form.n
            own = pair_with(self.scores, 1.0, self.own_image)  # hᵢᵢ
            centered_own = own - 2 * row_means + row_means.mean(1, keepdim=True)
            total = total - (self.counts * centered_own).sum(1)
        return total / form.divisor

    def derivative(self, score_changes: Tensor) -> Tensor:
        """The change in n·U*[h] when the scores change by JΔ, to first order."""
        partners = (
            self.image.values - self.own_image.values if self.form.unbiased else self.image.values
        )
        return 2 * (scaled(self.counts, score_changes) * partners).sum((1, 2)) / self.form.divisor
