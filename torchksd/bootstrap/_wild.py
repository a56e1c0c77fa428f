"""The wild bootstrap (Chwialkowski et al., 2016; for a fitted θ, Key et al., 2025)."""

from collections.abc import Sequence

from torch import Tensor

from ..estimators import Fit, Refits
from ..stein import BlockGram, Field, LazyField, Load, SteinForm, bytes_per_multiplier, multiplied
from ._draws import Draws
from ._loop import Replicates
from ._scheme import FieldScheme, scaled
from ._shared import SharedDraws, Shortcut, after_ones


class Wild(FieldScheme):
    """Y = ε·Ŝ and v = ε. Right for a fixed θ, and conservative for a fitted one."""

    needs_refits = False
    needs_estimator = False

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        loaded = [form.variant(load=Load(form.load.fields, multiplied=True)) for form in forms]
        super().__init__(fit, loaded)

    def field(self, draws: Draws, part: slice, refits: Refits | None, kernel: int) -> LazyField:
        multipliers = draws.multipliers(part)

        def field(rows: slice) -> Field:
            signs = multipliers[:, rows].double()
            return Field(scaled(signs, self.fit.scores[rows]), signs)

        return field

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        # Cheaper than the field: each tile of h is formed once and meets B columns of ε.
        values = multiplied(self.forms, self.fit.scores, after_ones(draws.multipliers(part))).values
        return Replicates(values[:, 0], values[:, 1:])

    def shortcut(self, draws: SharedDraws) -> Shortcut:
        gram = BlockGram(self.forms, draws.row_blocks, self.fit.scores)

        def evaluate(signs: Tensor) -> Replicates:
            values = gram.quadratic([after_ones(signs)] * len(self.forms)).values
            return Replicates(values[:, 0], values[:, 1:])

        return Shortcut(draws, evaluate, 0)

    def bytes_per_replicate(self) -> int:
        return bytes_per_multiplier(self.forms)
