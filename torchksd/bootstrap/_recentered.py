"""The default: resample, refit, and measure the change in the Stein embedding."""

from functools import partial

import torch
from torch import Tensor

from .._model import AffineScores, affine_scores
from ..estimators import Fit, Refits
from ..stein import AffineBlocks, AffineField, Field, LazyField, bytes_per_field
from ._draws import Draws
from ._loop import Replicates
from ._scheme import FieldScheme
from ._shared import SharedDraws, Shortcut, after_ones, after_zeros, statistic_first


class Recentered(FieldScheme):
    """Y = w·S(θ*) − Ŝ and v = w − 1."""

    centers_multipliers = True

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

    def shares_blocks(self, draws: Draws) -> bool:
        return refits_from_totals(self.fit) and super().shares_blocks(draws)

    def shortcut(self, draws: SharedDraws) -> Shortcut | None:
        """With ε = w − 1 and s(θ) = A(θ)·φ, Y is ε·Ŝ + w·(A(θ*) − A(θ̂))·φ."""
        fit = self.fit
        blocks = draws.row_blocks
        if not self._can_hold(AffineBlocks.bytes_held(self.forms, blocks.count, 1 + fit.model.dim)):
            return None
        refit = fit.refit_of_blocks(blocks)
        features = _affine(fit, fit.theta[None]).features(fit.model.points)
        form = AffineBlocks(self.forms, blocks, fit.scores, features)

        def evaluate(signs: Tensor) -> Replicates:
            refits = refit(1 + signs)
            slopes = _affine(fit, torch.cat([fit.theta[None], refits.thetas])).coefficients
            signs = torch.where(refits.failed[:, None], torch.nan, signs)
            found = form.quadratic(after_ones(signs), after_zeros(1 + signs), slopes - slopes[0])
            return statistic_first(found, refits)

        return Shortcut(draws, evaluate, bytes_per_field(self.forms) + 2 * fit.bytes_per_refit())

    def _affine_field(
        self, scores: AffineScores, all_counts: Tensor, one: Tensor, rows: slice
    ) -> AffineField:
        """The same field, left in factors for the form to multiply out."""
        counts = all_counts[:, rows]
        features = scores.features(self.fit.model.points[rows])
        v = counts.double().sub_(one)
        return AffineField(counts, scores.coefficients, features, self.fit.scores[rows], v)


def refits_from_totals(fit: Fit) -> bool:
    """Whether each block's totals give both a refit and its scores."""
    return fit.can_refit_blocks and affine_scores(fit.model, fit.theta[None]) is not None


def _affine(fit: Fit, thetas: Tensor) -> AffineScores:
    """Their features are centred on the mean of the first θ."""
    scores = affine_scores(fit.model, thetas)
    assert scores is not None
    return scores


def _times_minus(weights: Tensor, scores: Tensor, fitted: Tensor) -> Tensor:
    """weights·scores − fitted, in one pass, and stored by column as the form reads it."""
    return torch.addcmul(-fitted.T.contiguous(), weights[:, None], scores.mT).mT
