"""The default: resample, refit, and measure the change in the Stein embedding."""

from functools import partial

import torch
from torch import Tensor

from .._model import AffineScores, affine_scores
from ..estimators import Refits
from ..stein import AffineField, Field, LazyField
from ._draws import Draws
from ._scheme import FieldScheme


class Recentered(FieldScheme):
    """Y = w·S(θ*) − Ŝ and v = w − 1."""

    def field(self, draws: Draws, part: slice, refits: Refits | None, kernel: int) -> LazyField:
        assert refits is not None
        all_counts = draws.counts(part)
        one = torch.where(refits.failed, torch.nan, 1.0)[:, None]  # NaN spoils a failure's Q
        affine = affine_scores(self.fit.model, refits.thetas)
        if affine is not None:
            return partial(self._affine_field, affine, all_counts, one)

        def field(rows: slice) -> Field:
            counts = all_counts[:, rows].double()
            refitted_scores = self.fit.model.scores(refits.thetas, rows)
            if self.fit.model.domain.moving:  # a row that was left out may lie beyond the end
                refitted_scores = torch.where(counts[..., None] > 0, refitted_scores, 0.0)
            y = _times_minus(counts, refitted_scores, self.fit.scores[rows])
            return Field(y, counts - one)

        return field

    def _affine_field(
        self, scores: AffineScores, all_counts: Tensor, one: Tensor, rows: slice
    ) -> AffineField:
        """The same field, left in factors for the form to multiply out."""
        counts = all_counts[:, rows]
        features = scores.features(self.fit.model.points[rows])
        v = counts.double().sub_(one)
        return AffineField(counts, scores.coefficients, features, self.fit.scores[rows], v)


def _times_minus(weights: Tensor, scores: Tensor, fitted: Tensor) -> Tensor:
    """weights·scores − fitted, in one pass, and stored by column as the form reads it."""
    return torch.addcmul(-fitted.T.contiguous(), weights[:, None], scores.mT).mT
