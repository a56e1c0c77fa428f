"""What every scheme is given, and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..estimators._base import Solver
from ..stein._form import SteinForm, quadratic, score_field
from ..stein._term import LazyField
from ._draws import Draws


@dataclass(frozen=True)
class Fit:
    forms: list[SteinForm]  # one for each kernel
    scores: Tensor  # Ŝ, of shape (n, d)
    draws: Draws
    solver: Solver | None = None  # None for a fixed model


class Scheme(ABC):
    """Statistics and replicates are on the scale n·KSD². A replicate that failed is not finite."""

    refits = True

    def __init__(self, fit: Fit) -> None:
        self.fit, self.forms, self.scores, self.draws = fit, fit.forms, fit.scores, fit.draws
        self.n, self.dim = fit.scores.shape
        self.workspace = fit.forms[0].workspace
        self._observed: Tensor | None = None
        self.v_form: list[Tensor] = []  # where it is free: each chunk's, then the statistic's

    @property
    def solver(self) -> Solver:
        assert self.fit.solver is not None
        return self.fit.solver

    def observed_scores(self, kernel: int) -> Tensor:
        """The Y whose Q(Y, 1) is the statistic."""
        return self.scores

    def statistic(self) -> Tensor:
        """One for each kernel."""
        if self._observed is None:
            self._observed = quadratic(self.forms, (score_field(self.scores), 1))[0][:, 0]
        return self._observed

    @abstractmethod
    def replicates(self, part: slice) -> Tensor:
        """Of shape (kernels, resamples in `part`)."""

    def bytes_per_replicate(self) -> int:
        """For a scheme that holds whole fields, and their images under the kernel."""
        return 96 * self.n * (self.dim + 2) + self._refit_bytes()

    def _refit_bytes(self) -> int:
        return self.solver.bytes_per_refit() if self.refits else 0

    def _refit(self, part: slice) -> tuple[Tensor, Tensor, Tensor]:
        """The counts, θ* with θ̂ in place of a failed fit, and which fits failed."""
        counts = self.draws.counts(part)
        thetas = self.solver.refit(counts, part.start)
        failed = ~thetas.isfinite().all(1)
        return counts, torch.where(failed[:, None], self.solver.theta, thetas), failed


class FieldScheme(Scheme):
    """A scheme whose replicate is Q of a field, which is built a few rows at a time."""

    @abstractmethod
    def field(self, part: slice, kernel: int = 0) -> LazyField:
        """(Y, v) for the resamples in `part`. Only a projection depends on the kernel."""

    def replicates(self, part: slice) -> Tensor:
        # The statistic rides along as one more field, so it needs no pass of its own.
        fields = (self.field(part), part.stop - part.start), (score_field(self.scores), 1)
        values, v_form = quadratic(self.forms, *fields, last_pass=part.stop == self.draws.total)
        self._observed = values[:, -1]
        self.v_form.append(v_form)
        return values[:, :-1]

    def bytes_per_replicate(self) -> int:
        return self.n + sum(form.bytes_per_field() for form in self.forms) + self._refit_bytes()


def scaled(weights: Tensor, scores: Tensor) -> Tensor:
    """Each row's score times its weight: (b, n) and (…, n, d) to (b, n, d), stored by column."""
    return (weights[:, None] * scores.mT.contiguous()).mT
