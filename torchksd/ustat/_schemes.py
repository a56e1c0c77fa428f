"""The schemes for a core that need not be an inner product. docs/method.md has the formulas."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._ksd.resampling import Replicates, Resamples
from .._runtime.modules import gradient, tracked
from ._core import Core, Refitter, off_diagonal, pair_sums


class CoreScheme(ABC):
    uses_derivatives = False

    def __init__(self, core: Core, refitter: Refitter) -> None:
        self.core = core
        self.refitter = refitter
        self.theta = refitter.theta
        self.n = core.n
        core.check(self.theta, derivatives=self.uses_derivatives)
        self.statistic = self._multiplied(self.theta.new_ones(1, self.n)) / (self.n - 1)

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        weights = draws.counts(part).double()
        refits = self.refitter.refit(weights, part.start)
        values = self._sums(weights, refits.thetas) / (self.n - 1)
        return Replicates.of_refits(self.statistic, values[None], refits)

    def bytes_per_replicate(self) -> int:
        return 64 * self.n

    @abstractmethod
    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        """(n − 1) times the replicates."""

    def _multiplied(self, multipliers: Tensor) -> Tensor:
        """Σ_{i≠j} εᵢεⱼhᵢⱼ at θ̂."""
        parts = [
            pair_sums(off_diagonal(self.core.block(self.theta, rows), rows), multipliers, rows)
            for rows in self.core.strips()
        ]
        return torch.stack(parts).sum(0)


class CoreWild(CoreScheme):
    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        values = self._sums(draws.multipliers(part).double(), self.theta) / (self.n - 1)
        return Replicates(self.statistic, values[None])

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        return self._multiplied(weights)


class CoreTaylor(CoreScheme):
    uses_derivatives = True

    def __init__(self, core: Core, refitter: Refitter) -> None:
        super().__init__(core, refitter)
        self.slope, self.hessian = core.derivatives(self.theta, second=True)
        means = torch.cat([core.block(self.theta, rows).mean(1) for rows in core.strips()])
        self.centering = 2 * means - means.mean()  # what centring adds, as Σ(w − 1) = 0

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        changes = thetas - self.theta
        v = weights - 1
        slopes = -self.slope
        for rows in self.core.strips(2):
            blocks = (off_diagonal(block, rows) for block in self.core.slopes(self.theta, rows))
            slopes = slopes + torch.stack([pair_sums(block, weights, rows) for block in blocks], 1)
        estimation = (changes * (slopes + changes @ self.hessian / 2)).sum(1)
        return self._multiplied(v) + v.square() @ self.centering + estimation


class CoreNaive(CoreScheme):
    """Pairs of one original row with its copies count, as in the paper."""

    def bytes_per_replicate(self) -> int:
        return 512 * self.n * self.core.x[0].numel() * min(self.n, 64)

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        total = thetas.new_zeros(len(thetas))
        variable = tracked(thetas) if self.uses_derivatives else thetas
        for rows in self.core.strips(len(thetas)):
            blocks = self.core.blocks(variable, rows)
            own = blocks.diagonal(rows.start, 1, 2)
            means = blocks.detach().mean(2)
            centered_own = (weights[:, rows] * (own.detach() - 2 * means) + means).sum(1)
            total += pair_sums(blocks.detach(), weights - 1, rows) - centered_own
            if self.uses_derivatives:
                resampled = pair_sums(blocks, weights, rows) - (weights[:, rows] * own).sum(1)
                total += (gradient(resampled, variable) * (thetas - self.theta)).sum(1)
        return total


class CorePublished(CoreNaive):
    uses_derivatives = True

    def __init__(self, core: Core, refitter: Refitter) -> None:
        super().__init__(core, refitter)
        self.slope, _ = core.derivatives(self.theta, second=False)

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        return super()._sums(weights, thetas) - (thetas - self.theta) @ self.slope


SCHEMES: dict[str, type[CoreScheme]] = {
    "taylor": CoreTaylor,
    "published": CorePublished,
    "naive": CoreNaive,
    "wild": CoreWild,
}
