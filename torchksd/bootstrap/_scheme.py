"""What every scheme is given, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import length
from ..estimators import Fit, Refits
from ..stein import (
    LazyField,
    SteinForm,
    batches_of_fields,
    bytes_per_field,
    is_linear,
    quadratic,
    score_field,
)
from ._draws import Draws
from ._loop import Replicates, Replicator
from ._shared import SharedDraws, Shortcut, suits_blocks


class Scheme(ABC):
    """A way to imitate the statistic's null distribution, with one form for each kernel.

    Building one computes what all resamples share. It changes nothing after that.
    """

    needs_refits = True
    needs_estimator = True  # False if θ̂ may have been found in any way
    resamples_rows = True  # False if it simulates, so that an outlier cannot widen the null
    has_own_statistic = False  # True if `observed_scores` are not the fit's

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        self.fit = fit
        self.forms = forms

    @abstractmethod
    def replicates(self, draws: Draws, part: slice) -> Replicates:
        """The statistic, and the replicates of the resamples in `part`."""

    def observed_scores(self, kernel: int) -> Tensor:
        """The Y whose Q(Y, 1) is the statistic."""
        return self.fit.scores

    def caution(self) -> str | None:
        """A reason of the scheme's own to doubt a result that does not reject."""
        return None

    def bytes_per_replicate(self) -> int:
        """For a scheme that holds whole fields, and their images under the kernel."""
        return 96 * self.fit.model.n * (self.fit.model.dim + 2) + self._refit_bytes()

    def _statistics(self) -> Tensor:
        return quadratic(self.forms, (score_field(self.fit.scores), 1)).values[:, 0]

    def _refit_bytes(self) -> int:
        weighted = 0 if self.fit.model.sample.weights is None else 24 * self.fit.model.n
        return self.fit.bytes_per_refit() + weighted if self.needs_refits else 0


class FieldScheme(Scheme):
    """A scheme whose replicate is Q of a field, which is built a few rows at a time."""

    centers_multipliers = False

    @abstractmethod
    def field(self, draws: Draws, part: slice, refits: Refits | None, kernel: int) -> LazyField:
        """(Y, v) for the resamples in `part`. Only a projection depends on the kernel."""

    @abstractmethod
    def shortcut(self, draws: SharedDraws) -> Shortcut | None:
        """The same replicates from the blocks' totals; None if those do not fit in memory."""

    def shares_blocks(self, draws: Draws) -> bool:
        return suits_blocks(self.forms, draws)

    def sharing_blocks(self, draws: Draws) -> tuple[Replicator, Draws]:
        """What makes the replicates, and from which draws. Only the first depends on the budget."""
        if not self.shares_blocks(draws):
            return self, draws
        shared = SharedDraws(draws, self.fit.model.workspace, balanced=self.centers_multipliers)
        shortcut = self.shortcut(shared) if is_linear(self.forms) else None
        return shortcut or self, shared

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        refits = self.fit.refit(draws.counts(part), part.start) if self.needs_refits else None
        batches = batches_of_fields(self.forms, part)
        observed = (score_field(self.fit.scores), 1)  # it rides along, and needs no pass of its own
        found = []
        for batch in batches:
            self.fit.model.workspace.progress.narrow(batch)
            within = slice(batch.start - part.start, batch.stop - part.start)
            field = self.field(draws, batch, None if refits is None else refits.select(within), 0)
            fields = [(field, length(batch))] + [observed] * (batch == batches[-1])
            found.append(quadratic(self.forms, *fields, last_pass=batch.stop == draws.total))
        values = torch.cat([each.values for each in found], 1)
        v_form = torch.cat([each.v_form for each in found], 1)
        return Replicates(values[:, -1], values[:, :-1], refits, v_form[:, -1], v_form[:, :-1])

    def bytes_per_replicate(self) -> int:
        return self.fit.model.n + bytes_per_field(self.forms) + self._refit_bytes()

    def _can_hold(self, size: int) -> bool:
        return size <= self.fit.model.workspace.max_memory / 2


def scaled(weights: Tensor, scores: Tensor) -> Tensor:
    """Each row's score times its weight: (b, n) and (…, n, d) to (b, n, d), stored by column."""
    return (weights[:, None] * scores.mT.contiguous()).mT
