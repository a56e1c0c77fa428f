"""Theorem 3's bootstrap with the factor ½, and without the pairs of one original row."""

import torch
from torch import Tensor

from ..families._jacobian import Jacobian
from ..families._smoothness import check_derivatives
from ..stein._derivatives import statistic_gradient, statistic_hessian
from ..stein._form import pair_with
from ._scheme import Fit, Scheme, scaled


class Taylor(Scheme):
    """Σ vᵢvⱼh̃ᵢⱼ + ΔᵀΣ(wᵢwⱼ − 1)∇hᵢⱼ + ½ΔᵀΣ∇²hᵢⱼΔ, over the form's pairs, all at θ̂."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        model, theta, scores = self.solver.model, self.solver.theta, self.scores[None]
        check_derivatives(model, theta)
        self.jacobian = Jacobian(model, theta)
        self.constants = []
        for form in self.forms:
            means = pair_with(scores, 1.0, form.apply(scores, 1.0, own=True))[0] / self.n
            self.constants.append(
                (
                    pair_with(scores, 1.0, form.apply(scores, 1.0))[0],
                    (2 * means - means.mean()) * form.unbiased,  # what centring adds, as Σv = 0
                    statistic_gradient(form, model, theta),
                    statistic_hessian(form, self.jacobian),
                )
            )

    def replicates(self, part: slice) -> Tensor:
        counts, thetas, failed = self._refit(part)
        weights, changes = counts.double(), thetas - self.solver.theta
        slopes = scaled(weights, self.jacobian.times(changes, slice(0, self.n)))
        values = []
        for form, (sums, centering, gradient, hessian) in zip(
            self.forms, self.constants, strict=True
        ):
            applied = form.apply(scaled(weights, self.scores), weights)
            v = weights - 1
            core = (v * (pair_with(self.scores, 1.0, applied) - sums)).sum(1) + v * v @ centering
            first = 2 * (slopes * applied[0]).sum((1, 2))
            second = (changes @ hessian * changes).sum(1) / 2
            values.append((core + first) / form.divisor - changes @ gradient + second)
        return torch.where(failed, torch.nan, torch.stack(values))
