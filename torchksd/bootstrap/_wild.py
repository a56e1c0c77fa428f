"""The wild bootstrap (Chwialkowski et al., 2016; for a fitted θ, Key et al., 2025)."""

import torch
from torch import Tensor

from ..stein._term import LazyField, Pair
from ._scheme import FieldScheme, scaled


class Wild(FieldScheme):
    """Y = ε·Ŝ and v = ε. Right for a fixed θ, and conservative for a fitted one."""

    refits = False

    def field(self, part: slice, kernel: int = 0) -> LazyField:
        multipliers = self.draws.multipliers(part)

        def field(rows: slice) -> Pair:
            signs = multipliers[:, rows].double()
            return scaled(signs, self.scores[rows]), signs

        return field

    def replicates(self, part: slice) -> Tensor:
        # Cheaper than the field: each tile of h is formed once and meets B columns of ε.
        signs = self.draws.multipliers(part)
        signs = torch.cat([torch.ones_like(signs[:1]), signs])
        values = torch.stack([form.multiplied(self.scores, signs) for form in self.forms])
        self._observed = values[:, 0]
        return values[:, 1:]

    def bytes_per_replicate(self) -> int:
        return max(form.bytes_per_multiplier() for form in self.forms)
