"""A refit replaced by its linear approximation, as in the semiparametric KSD test.

The scheme follows arXiv 2512.20007.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._model import Jacobian, check_derivatives
from ..estimators import Fit, Refits
from ..stein import BlockGram, Field, LazyField, SteinForm
from ._draws import Draws
from ._loop import Replicates
from ._scheme import FieldScheme, scaled
from ._shared import SharedDraws, Shortcut, after_ones, after_zeros, statistic_first


class Influence(FieldScheme):
    """Y = ε·Ŝ + JΔ and v = ε, with ε centred and Δ = meanᵢ εᵢφᵢ."""

    needs_refits = False
    centers_multipliers = True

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

    def shortcut(self, draws: SharedDraws) -> Shortcut | None:
        blocks = draws.row_blocks
        model = self.fit.model
        if not self._can_hold(BlockGram.bytes_held(self.forms, blocks.count, self.jacobian.size)):
            return None
        parts = model.workspace.slices_per_pass(blocks.count, model.n)
        changes = torch.cat([self.influence(blocks.indicators(part)) for part in parts])  # (G, p)
        gram = BlockGram(self.forms, blocks, self.fit.scores, self.jacobian)

        def evaluate(signs: Tensor) -> Replicates:
            centered = signs - (signs @ blocks.sizes)[:, None] / model.n
            coefficients = torch.cat([after_ones(centered), after_zeros(signs @ changes)], 1)
            return statistic_first(gram.quadratic([coefficients] * len(self.forms)))

        return Shortcut(draws, evaluate, 32 * self.jacobian.size)
