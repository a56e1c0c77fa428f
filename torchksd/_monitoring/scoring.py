"""A model's proper score at one point in its training, beside that at an earlier point."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._comparison.ranking import Design, impossible_rows
from .._comparison.rows import Rows, rows_of_steps
from .._comparison.scores import NoScoreError, choose
from .._predictors.base import Predictor
from .._predictors.sequences.predictor import SequencePredictor
from .._report.numbers import Estimate
from .._runtime.devices import CPU
from .._runtime.errors import NotFiniteError

INFINITE = Estimate(math.inf, math.nan, math.nan)
_ROUNDING = 2e-6  # of a loss in float32
_CAPPED = 0.02  # the share of the rows whose gains are cut back


class Scored(NamedTuple):
    """Each row's loss, on the CPU. A row that was left out has NaN."""

    name: str  # of the score
    losses: Tensor
    weights: Tensor | None
    groups: Tensor | None
    noise: float  # as in `Losses`

    def mean(self, alpha: float) -> Estimate:
        if self.losses.isinf().any():
            return INFINITE
        return self._estimate(self.losses, self.noise, alpha)

    def behind(self, other: "Scored", alpha: float) -> Estimate:
        """Its mean loss less the other's, paired by row. Both must be finite."""
        return self._estimate(self._gaps(other), self.noise + other.noise, alpha)

    def clearly_beats(self, other: "Scored", alpha: float) -> bool:
        """Whether it gains more than noise.

        Early in training, huge gains on a few rows swell the standard error as much as the mean.
        Cutting those back can only understate the gain, so that counts too.
        """
        gaps = self._gaps(other)
        floor = gaps.nan_to_num().kthvalue(1 + int(_CAPPED * len(gaps))).values.clamp_max(0)
        noise = self.noise + other.noise
        return any(self._estimate(g, noise, alpha).high < 0 for g in (gaps, gaps.maximum(floor)))

    def _gaps(self, other: "Scored") -> Tensor:
        gaps, sizes = self.losses - other.losses, other.losses.abs()
        is_rounding = not (gaps.abs() > _ROUNDING * (sizes + sizes.nanmean())).any()
        return 0 * gaps if is_rounding else gaps

    def _estimate(self, values: Tensor, noise: float, alpha: float) -> Estimate:
        weights = torch.ones_like(values) if self.weights is None else self.weights
        kept = ~values.isnan() & (weights != 0)
        design = Design.of(weights[kept], None if self.groups is None else self.groups[kept])
        mean, variance = design.moments(values[None, kept])
        return design.estimates(mean, variance[0] + noise, alpha / 2)[0]


def score(predictor: Predictor, wanted: str | None, earlier: str | None) -> Scored:
    """By the score that `compare` would choose, unless one is `wanted`.

    `earlier` is the one that earlier looks used.
    """
    request = predictor.request
    if isinstance(predictor, SequencePredictor):
        rows = rows_of_steps([predictor], request)
    else:
        rows = Rows.of(request, predictor.sample)
    try:
        name, (found,) = choose(wanted, [predictor], rows)
    except NoScoreError as error:
        if earlier != "hyvarinen":
            raise
        raise NotFiniteError("Its gradient was smooth, and is now too steep to score.") from error
    losses, weights, groups = found.values.to(CPU), rows.sample.weights, rows.sample.groups
    if found.cells is not None:
        weights = found.cells * rows.sample.row_weights
    if losses.isneginf().any():
        raise NotFiniteError("Its loss is minus infinity at some rows.")
    lost = int(losses.isnan().sum())
    if lost > (len(losses) - 2 if request.nan_policy == "omit" else 0):
        raise NotFiniteError(
            f"Its loss is NaN at {lost:,} of {len(losses):,} {rows.unit}s. If the model is sound, "
            "pass nan_policy='omit' to leave those out."
        )
    if losses.isinf().any():
        which = losses.isinf().nonzero()[:, 0].to(rows.sample.x.device)
        rows.advise(impossible_rows("The model", which, rows, name))
    weights, groups = (None if each is None else each.to(CPU) for each in (weights, groups))
    return Scored(name, losses, weights, groups, found.noise)
