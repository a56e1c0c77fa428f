"""A refit replaced by its linear approximation, as in the semiparametric KSD test.

The scheme follows arXiv 2512.20007.
"""

from ..families._jacobian import Jacobian
from ..families._smoothness import check_derivatives
from ..stein._term import LazyField, Pair
from ._scheme import FieldScheme, Fit, scaled


class Influence(FieldScheme):
    """Y = ε·Ŝ + JΔ and v = ε, with ε centred and Δ = meanᵢ εᵢφᵢ."""

    refits = False

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        check_derivatives(self.solver.model, self.solver.theta)
        self.change = self.solver.influence()
        self.jacobian = Jacobian(self.solver.model, self.solver.theta)

    def field(self, part: slice, kernel: int = 0) -> LazyField:
        multipliers = self.draws.multipliers(part)
        changes = self.change(multipliers)  # φ has mean zero, so ε needs no centring here
        mean = self.workspace.product(multipliers, self.scores.new_ones(self.n, 1)) / self.n

        def field(rows: slice) -> Pair:
            centered = multipliers[:, rows] - mean
            return scaled(centered, self.scores[rows]) + self.jacobian.times(
                changes, rows
            ), centered

        return field
