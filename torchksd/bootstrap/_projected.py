"""Remove every direction that a change of θ could explain, so the estimator does not matter."""

import dataclasses

import torch
from torch import Tensor

from .._base.linalg import pseudo_inverse
from ..families._jacobian import Jacobian
from ..families._smoothness import check_derivatives
from ..stein._derivatives import gram_and_loadings
from ..stein._form import pair_with, quadratic
from ..stein._term import LazyField, Pair
from ._scheme import FieldScheme, Fit, scaled

_MOST_PARAMETERS = 4096
_HELD_OUT = "Train on part of the data, and use KSDTest on the held-out rows."


class Projected(FieldScheme):
    """Y = ε·Ŝ − Jβ and v = ε, with β = A⁺ meanᵢ εᵢgᵢ, in the V form. ε = 1 gives the statistic."""

    refits = False

    def __init__(self, fit: Fit) -> None:
        # What is left after the projection can be a small difference of large terms.
        forms = [form.variant(dtype=torch.float64, unbiased=False) for form in fit.forms]
        super().__init__(dataclasses.replace(fit, forms=forms))
        model, theta = self.solver.model, self.solver.theta
        if len(theta) > _MOST_PARAMETERS:
            raise ValueError(
                f"With {len(theta):,} parameters, the projection would leave the test without "
                f"power. {_HELD_OUT}"
            )
        check_derivatives(model, theta)
        self.jacobian = Jacobian(model, theta)
        self.coefficients, kept = [], []
        for form in self.forms:
            gram, loadings = gram_and_loadings(form, self.jacobian, self.scores)
            self.coefficients.append(loadings @ pseudo_inverse(gram, rtol=1e-11) / self.n)
            whole = pair_with(self.scores[None], 1.0, form.apply_own(self.scores[None], 1.0))
            kept.append(1 - (self.coefficients[-1] * loadings).sum() / whole.mean())
        shares = torch.stack(kept)
        self.alive = shares > 1e-6  # below this only rounding is left
        many = model.family._count_free() > self.n / 10
        if shares.max() < (0.3 if many else 0.003):
            self.workspace.warn(
                f"The {len(theta)} parameters can explain {1 - float(shares.max()):.1%} of what "
                f"the kernel sees, so the projection leaves the test little or no power. "
                f"{_HELD_OUT}"
            )

    def field(self, part: slice, kernel: int = 0) -> LazyField:
        return self.project(self.draws.multipliers(part), kernel)

    def project(self, multipliers: Tensor, kernel: int) -> LazyField:
        changes = self.workspace.product(multipliers, self.coefficients[kernel])

        def field(rows: slice) -> Pair:
            signs = multipliers[:, rows].double()
            return scaled(signs, self.scores[rows]) - self.jacobian.times(changes, rows), signs

        return field

    def observed_scores(self, kernel: int) -> Tensor:
        return self.project(self.scores.new_ones(1, self.n), kernel)(slice(0, self.n))[0][0]

    def statistic(self) -> Tensor:
        return self._values(self.scores.new_ones(1, self.n))[:, 0]

    def replicates(self, part: slice) -> Tensor:
        return self._values(self.draws.multipliers(part))

    def _values(self, multipliers: Tensor) -> Tensor:
        values = [
            quadratic([form], (self.project(multipliers, index), len(multipliers)))[0]
            for index, form in enumerate(self.forms)
        ]
        return torch.where(self.alive[:, None], torch.cat(values), 0.0)
