"""The default: resample, refit, and measure the change in the Stein embedding."""

import torch
from torch import Tensor

from ..estimators._fit import Refits
from ..stein._values import Field, LazyField
from ._draws import Draws
from ._scheme import FieldScheme


class Recentered(FieldScheme):
    """Y = w·S(θ*) − Ŝ and v = w − 1."""

    def field(self, draws: Draws, part: slice, refits: Refits | None, kernel: int) -> LazyField:
        assert refits is not None
        all_counts = draws.counts(part)
        one = torch.where(refits.failed, torch.nan, 1.0)[:, None]  # NaN spoils a failure's Q

        def field(rows: slice) -> Field:
            counts = all_counts[:, rows].double()
            refitted_scores = self.fit.model.scores(refits.thetas, rows)
            y = _times_minus(counts, refitted_scores, self.fit.scores[rows])
            return Field(y, counts - one)

        return field


def _times_minus(weights: Tensor, scores: Tensor, fitted: Tensor) -> Tensor:
    """weights·scores − fitted, in one pass, and stored by column as the form reads it."""
    return torch.addcmul(-fitted.T.contiguous(), weights[:, None], scores.mT).mT
