"""The wild bootstrap (Chwialkowski et al., 2016; for a fitted θ, Key et al., 2025)."""

import torch

from ..estimators._fit import Refits
from ..stein._values import Field, LazyField
from ._draws import Draws
from ._loop import Replicates
from ._scheme import FieldScheme, scaled


class Wild(FieldScheme):
    """Y = ε·Ŝ and v = ε. Right for a fixed θ, and conservative for a fitted one."""

    needs_refits = False
    needs_estimator = False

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
        values = torch.stack([form.multiplied(self.fit.scores, signs) for form in self.forms])
        return Replicates(values[:, 0], values[:, 1:])

    def bytes_per_replicate(self) -> int:
        return max(form.bytes_per_multiplier() for form in self.forms)
