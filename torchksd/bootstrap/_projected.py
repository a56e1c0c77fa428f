"""Remove every direction that a change of θ could explain, so the estimator does not matter."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import Advice, pseudo_inverse
from .._model import Jacobian, check_derivatives
from ..estimators import Fit, Refits
from ..stein import BlockGram, Field, LazyField, SteinForm, gram_and_loadings, pair_with, quadratic
from ._draws import Draws
from ._loop import Replicates
from ._scheme import FieldScheme, scaled
from ._shared import SharedDraws, Shortcut, after_ones

MOST_PARAMETERS = 4096
_HELD_OUT = "Train on part of the data, and use KSDTest on the held-out rows."
_UNFITTED = 12.0  # the excess is at worst χ²₁ at the true θ


class _Projection(NamedTuple):
    coefficients: Tensor  # (n, p): A⁺gᵢ/n
    left: Tensor  # the share of meanᵢ h(xᵢ, xᵢ) that is left
    excess: Tensor  # what it takes off the statistic, over what it takes off a replicate


class Projected(FieldScheme):
    """Y = ε·Ŝ − Jβ and v = ε, with β = A⁺ meanᵢ εᵢgᵢ, in the V form. ε = 1 gives the statistic."""

    needs_refits = False
    needs_estimator = False
    has_own_statistic = True

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        # What is left after the projection can be a small difference of large terms.
        super().__init__(fit, [form.variant(dtype=torch.float64, unbiased=False) for form in forms])
        if len(fit.theta) > MOST_PARAMETERS:
            raise ValueError(
                f"With {len(fit.theta):,} parameters, the projection would leave the test without "
                f"power. {_HELD_OUT}"
            )
        check_derivatives(fit.model, fit.theta)
        self.jacobian = Jacobian(fit.model, fit.theta)
        projections = [self._projection(form) for form in self.forms]
        self.coefficients = [each.coefficients for each in projections]
        self.excess = torch.stack([each.excess for each in projections])
        left = torch.stack([each.left for each in projections])
        self.alive = left > 1e-6  # below this only rounding is left
        self._warn_if_powerless(float(left.max()))

    def field(self, draws: Draws, part: slice, refits: Refits | None, kernel: int) -> LazyField:
        return self._project(draws.multipliers(part), kernel)

    def observed_scores(self, kernel: int) -> Tensor:
        ones = torch.ones_like(self.fit.scores[None, :, 0])
        y, _ = self._project(ones, kernel)(slice(0, self.fit.model.n))
        return y[0]

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        signs = after_ones(draws.multipliers(part))
        by_kernel = [
            quadratic([form], (self._project(signs, kernel), len(signs))).values
            for kernel, form in enumerate(self.forms)
        ]
        return self._replicates(torch.cat(by_kernel))

    def shortcut(self, draws: SharedDraws) -> Shortcut | None:
        blocks = draws.row_blocks
        if not self._can_hold(BlockGram.bytes_held(self.forms, blocks.count, self.jacobian.size)):
            return None
        betas = [blocks.totals(each) for each in self.coefficients]  # (G, p) for each kernel
        gram = BlockGram(self.forms, blocks, self.fit.scores, self.jacobian)

        def evaluate(signs: Tensor) -> Replicates:
            signs = after_ones(signs)
            coefficients = [torch.cat([signs, -signs @ each], 1) for each in betas]
            return self._replicates(gram.quadratic(coefficients).values)

        return Shortcut(draws, evaluate, 32 * self.jacobian.size * len(betas))

    def caution(self) -> str | None:
        if self.fit.is_own or self.excess.max() < _UNFITTED:
            return None
        return (
            "A small change of the parameters would suit these rows far better, so they are not "
            "the converged fit to them that Prefitted() needs, and not rejecting says nothing. "
            "Train for longer; or, to test the model as it stands, use KSDTest on held-out rows."
        )

    def _replicates(self, values: Tensor) -> Replicates:
        values = torch.where(self.alive[:, None], values, 0.0)
        return Replicates(values[:, 0], values[:, 1:])

    def _project(self, multipliers: Tensor, kernel: int) -> LazyField:
        betas = self.fit.model.workspace.product(multipliers, self.coefficients[kernel])

        def field(rows: slice) -> Field:
            signs = multipliers[:, rows].double()
            y = scaled(signs, self.fit.scores[rows]) - self.jacobian.times(betas, rows)
            return Field(y, signs)

        return field

    def _projection(self, form: SteinForm) -> _Projection:
        scores = self.fit.scores
        gram, loadings = gram_and_loadings(form, self.jacobian, scores)
        coefficients = loadings @ pseudo_inverse(gram, rtol=1e-11) / len(scores)
        whole = pair_with(scores[None], 1.0, form.apply_own(scores[None], 1.0)).mean()
        by_chance = (coefficients * loadings).sum()  # meanᵢ gᵢᵀA⁺gᵢ
        removed = coefficients.sum(0) @ loadings.sum(0)  # n·ḡᵀA⁺ḡ
        return _Projection(coefficients, 1 - by_chance / whole, removed / by_chance)

    def _warn_if_powerless(self, left: float) -> None:
        model = self.fit.model
        many = model.traits.n_free > model.sample.effective_rows / 10
        if left < (0.3 if many else 0.003):
            model.workspace.advise(
                Advice(
                    "projection",
                    f"The {len(self.fit.theta)} parameters can explain {1 - left:.1%} of what the "
                    f"kernel sees, so the projection leaves the test little or no power. "
                    f"{_HELD_OUT}",
                )
            )
