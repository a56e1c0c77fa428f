"""The wild bootstrap (Chwialkowski et al., 2016; for a fitted θ, Key et al., 2025)."""

from collections.abc import Sequence

import torch

from ..estimators import Fit, Refits
from ..stein import Field, LazyField, Load, SteinForm, bytes_per_multiplier, multiplied
from ._draws import Draws
from ._loop import Replicates
from ._scheme import FieldScheme, scaled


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
        signs = draws.multipliers(part)
        signs = torch.cat([torch.ones_like(signs[:1]), signs])  # ε = 1 gives the statistic
        values = multiplied(self.forms, self.fit.scores, signs).values
        return Replicates(values[:, 0], values[:, 1:])

    def bytes_per_replicate(self) -> int:
        return bytes_per_multiplier(self.forms)
