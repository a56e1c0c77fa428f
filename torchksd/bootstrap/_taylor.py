"""Theorem 3's bootstrap with the factor ½, and without the pairs of one original row."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._model import Jacobian, check_derivatives
from ..estimators import Fit
from ..stein import SteinForm, pair_with, statistic_gradient, statistic_hessian
from ._draws import Draws
from ._loop import Replicates
from ._scheme import Scheme, scaled


class Taylor(Scheme):
    """Σ vᵢvⱼh̃ᵢⱼ + ΔᵀΣ(wᵢwⱼ − 1)∇hᵢⱼ + ½ΔᵀΣ∇²hᵢⱼΔ, over the form's pairs, all at θ̂."""

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        check_derivatives(fit.model, fit.theta)
        self.statistics = self._statistics()
        self.jacobian = Jacobian(fit.model, fit.theta)
        self.expansions = [_Expansion(form, fit, self.jacobian) for form in forms]

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        counts = draws.counts(part)
        refits = self.fit.refit(counts, part.start)
        changes = refits.thetas - self.fit.theta
        score_changes = self.jacobian.times(changes, slice(0, self.fit.model.n))
        values = [each.at(counts.double(), changes, score_changes) for each in self.expansions]
        return Replicates.of_refits(self.statistics, torch.stack(values), refits)


class _Expansion:
    """The three terms for one kernel. Sums run over the form's pairs, and take its divisor."""

    def __init__(self, form: SteinForm, fit: Fit, jacobian: Jacobian) -> None:
        self.form = form
        self.scores = fit.scores
        scores = fit.scores[None]
        self.row_sums = pair_with(scores, 1.0, form.apply(scores, 1.0))[0]  # Σⱼ hᵢⱼ
        row_means = pair_with(scores, 1.0, form.apply(scores, 1.0, own=True))[0] / form.n
        # As Σv = 0, centring h changes Σ_{i≠j} vᵢvⱼhᵢⱼ by Σᵢ vᵢ²(2h̄ᵢ − h̄), and Σᵢⱼ not at all.
        self.centering = (2 * row_means - row_means.mean()) * form.unbiased
        self.gradient = statistic_gradient(form, fit.model, fit.theta)  # Σ ∇hᵢⱼ
        self.hessian = statistic_hessian(form, jacobian)  # Σ ∇²hᵢⱼ

    def at(self, counts: Tensor, changes: Tensor, score_changes: Tensor) -> Tensor:
        """For counts w, changes Δ = θ* − θ̂, and score changes JΔ."""
        v = counts - 1
        image = self.form.apply(scaled(counts, self.scores), counts)
        weighted_sums = pair_with(self.scores, 1.0, image)  # Σⱼ wⱼhᵢⱼ
        core = (v * (weighted_sums - self.row_sums)).sum(1) + v.square() @ self.centering
        resampled_slope = 2 * (scaled(counts, score_changes) * image.values).sum((1, 2))
        first_order = resampled_slope / self.form.divisor - changes @ self.gradient
        second_order = (changes @ self.hessian * changes).sum(1) / 2
        return core / self.form.divisor + first_order + second_order
