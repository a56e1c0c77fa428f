"""The bootstraps that expand the statistic in θ, as the paper does; and the table of all schemes.

A resample has counts w and a refit θ*, and Δ = θ* − θ̂. U is the mean over the data's pairs, and U*
that over the resample's. h̃ᵢⱼ = hᵢⱼ − h̄ᵢ − h̄ⱼ + h̄ is the core centred under the data.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._model.derivatives import Jacobian, check_derivatives, directional
from .._model.fit import Fit
from .bootstraps import Influence, Parametric, Projected, Recentered, Scheme, Wild
from .form import SteinForm, statistic_gradient, statistic_hessian
from .resampling import Replicates, Resamples
from .terms import pair_with, scaled


class Naive(Scheme):
    """n·U*[h̃] at θ*: the bootstrap of Arcones and Giné (1992), with a refit.

    By the paper's Proposition 1 it imitates Z₁ alone, and so misses the effect of estimation.
    """

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        self.statistics = self._statistics()

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        counts = draws.counts(part)
        refits = self.fit.refit(counts, part.start)
        values = self._values(counts.double(), refits.thetas)
        return Replicates.of_refits(self.statistics, torch.stack(values), refits)

    def _values(self, counts: Tensor, thetas: Tensor) -> list[Tensor]:
        """The replicates under each form."""
        scores = self.fit.model.scores(thetas)
        return [_CenteredCore(form, scores).resampled(counts, copies=True) for form in self.forms]


class Published(Naive):
    """n·U*[h̃] + n·Δᵀ(U*[∇h at θ*] − U[∇h at θ̂]): the paper's Theorem 3 and Algorithm 1.

    It imitates the limit without the factor ½, and pairs a row with its own copies. Both make it
    conservative (docs/method.md).
    """

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        check_derivatives(fit.model, fit.theta)
        self.gradients = [statistic_gradient(form, fit.model, fit.theta) for form in forms]

    def _values(self, counts: Tensor, thetas: Tensor) -> list[Tensor]:
        model = self.fit.model
        changes = thetas - self.fit.theta
        passes = model.row_batches(len(thetas), order=2)
        parts = [directional(model, thetas, changes, rows) for rows in passes]
        scores = torch.cat([part for part, _ in parts], 1)
        score_changes = torch.cat([part for _, part in parts], 1)
        values = []
        for form, gradient in zip(self.forms, self.gradients, strict=True):
            resampled = _CenteredCore(form, scores).resampled(counts, score_changes, copies=True)
            values.append(resampled - changes @ gradient)
        return values


class Taylor(Published):
    """Theorem 3 of the paper with both corrections. All is at θ̂, and sums are over i ≠ j:

    (n − 1)·T = Σ (wᵢ − 1)(wⱼ − 1)·h̃ᵢⱼ + Δᵀ Σ (wᵢwⱼ − 1)·∇hᵢⱼ + ½·Δᵀ (Σ ∇²hᵢⱼ) Δ
    """

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        self.jacobian = Jacobian(fit.model, fit.theta)
        self.cores = [_CenteredCore(form, fit.scores[None]) for form in forms]
        self.hessians = [statistic_hessian(form, self.jacobian) for form in forms]

    def _values(self, counts: Tensor, thetas: Tensor) -> list[Tensor]:
        changes = thetas - self.fit.theta
        score_changes = self.jacobian.times(changes, slice(0, self.fit.model.n))
        values = []
        for core, gradient, hessian in zip(self.cores, self.gradients, self.hessians, strict=True):
            first_order = core.resampled(counts, score_changes, copies=False) - changes @ gradient
            values.append(first_order + (changes @ hessian * changes).sum(1) / 2)
        return values


class _CenteredCore:
    """h̃ for (b, n, d) scores, or for one set of them that serves every resample."""

    def __init__(self, form: SteinForm, scores: Tensor) -> None:
        self.form = form
        self.scores = scores
        self.row_sums = pair_with(scores, 1.0, form.apply(scores, 1.0))  # Σⱼ hᵢⱼ
        self.own_image = form.apply_own(scores, 1.0)
        self.own = pair_with(scores, 1.0, self.own_image)  # hᵢᵢ
        # As Σv = 0, centring h changes Σ_{i≠j} vᵢvⱼhᵢⱼ by Σᵢ vᵢ²(2h̄ᵢ − h̄), and Σᵢⱼ not at all.
        row_means = (self.row_sums + self.own) / form.n
        self.centering = (2 * row_means - row_means.mean(1, keepdim=True)) * form.unbiased

    def resampled(
        self, counts: Tensor, score_changes: Tensor | None = None, *, copies: bool
    ) -> Tensor:
        """Σ vᵢvⱼh̃ᵢⱼ + Δᵀ Σ wᵢwⱼ∇hᵢⱼ over the form's pairs and its divisor, with v = w − 1.

        `score_changes` is JΔ. With `copies`, the U form also pairs each row with its own copies,
        as U* does.
        """
        v = counts - 1
        image = self.form.apply(scaled(counts, self.scores), counts)
        weighted_sums = pair_with(self.scores, 1.0, image)  # Σⱼ wⱼhᵢⱼ
        by_row = v * (weighted_sums - self.row_sums + v * self.centering)
        copies = copies and self.form.unbiased  # the V form has those pairs already
        if copies:
            by_row += (v.square() - counts) * (self.own - self.centering)
        total = by_row.sum(1)
        if score_changes is not None:
            partners = image.values + scaled(v, self.own_image.values) if copies else image.values
            total += 2 * (scaled(counts, score_changes) * partners).sum((1, 2))
        return total / self.form.divisor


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
