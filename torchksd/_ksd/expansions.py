"""The bootstraps that expand the statistic in θ, as the paper does.

A resample's pairs include those of one original row with its copies, as in the paper.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._model.derivatives import Jacobian, check_derivatives, directional
from .._model.fit import Fit
from .bootstraps import Influence, Parametric, Projected, Recentered, Scheme, Wild, scaled
from .form import SteinForm, statistic_gradient, statistic_hessian
from .resampling import Replicates, Resamples
from .terms import pair_with


class Taylor(Scheme):
    """Σ vᵢvⱼh̃ᵢⱼ + ΔᵀΣ(wᵢwⱼ − 1)∇hᵢⱼ + ½ΔᵀΣ∇²hᵢⱼΔ, over the form's pairs, all at θ̂."""

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        check_derivatives(fit.model, fit.theta)
        self.statistics = self._statistics()
        self.jacobian = Jacobian(fit.model, fit.theta)
        self.expansions = [_Expansion(form, fit, self.jacobian) for form in forms]

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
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


class Naive(Scheme):
    """n·U*[h̃] at θ*, where h̃ is the core centred under the data."""

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        self.statistics = self._statistics()

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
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


SCHEMES: dict[str, type[Scheme]] = {
    "recentered": Recentered,
    "influence": Influence,
    "projected": Projected,
    "parametric": Parametric,
    "taylor": Taylor,
    "published": Published,
    "naive": Naive,
    "wild": Wild,
}
