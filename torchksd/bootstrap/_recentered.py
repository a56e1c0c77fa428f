"""The default: resample, refit, and measure the change in the Stein embedding."""

import torch

from ..stein._term import LazyField, Pair
from ._scheme import FieldScheme


class Recentered(FieldScheme):
    """Y = w·S(θ*) − Ŝ and v = w − 1."""

    def field(self, part: slice, kernel: int = 0) -> LazyField:
        counts, thetas, failed = self._refit(part)
        one = torch.where(failed[:, None], torch.nan, torch.ones_like(thetas[:, :1]))

        def field(rows: slice) -> Pair:
            weights = counts[:, rows].double()
            scores, fitted = self.solver.model.scores(thetas, rows), self.scores[rows].T
            y = torch.addcmul(-fitted.contiguous(), weights[:, None], scores.mT).mT
            return y, weights.sub_(one)

        return field
