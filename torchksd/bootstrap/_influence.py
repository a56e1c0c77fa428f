"""A refit replaced by its linear approximation, as in the semiparametric KSD test.

The scheme follows arXiv 2512.20007.
"""

from collections.abc import Sequence

from .._model import Jacobian, check_derivatives
from ..estimators import Fit, Refits
from ..stein import Field, LazyField, SteinForm
from ._draws import Draws
from ._scheme import FieldScheme, scaled


class Influence(FieldScheme):
    """Y = ε·Ŝ + JΔ and v = ε, with ε centred and Δ = meanᵢ εᵢφᵢ."""

    needs_refits = False

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        super().__init__(fit, forms)
        check_derivatives(fit.model, fit.theta)
        self.influence = fit.influence()
        self.jacobian = Jacobian(fit.model, fit.theta)

    def field(self, draws: Draws, part: slice, refits: Refits | None, kernel: int) -> LazyField:
        scores = self.fit.scores
        multipliers = draws.multipliers(part)
        changes = self.influence(multipliers)  # φ has mean zero, so ε needs no centring here
        sums = self.fit.model.workspace.product(multipliers, scores.new_ones(len(scores), 1))
        means = sums / len(scores)

        def field(rows: slice) -> Field:
            centered = multipliers[:, rows] - means
            y = scaled(centered, scores[rows]) + self.jacobian.times(changes, rows)
            return Field(y, centered)

        return field
