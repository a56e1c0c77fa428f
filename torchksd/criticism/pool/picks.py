"""The null distribution of a feature's sum: pick one point of each row at random.

If the model is right, the data are one such pick (Besag and Clifford, Biometrika, 1989). Rows are
dealt at random into blocks that share their pick. That is as exact, and makes the cost of a
replicate independent of n.

For rows in groups or with weights, `Flips` takes the place of the picks.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..._base import scaled_eigen, split
from .groups import Flips, dependent_groups
from .points import Features, Pool

_FEWEST_TOTALS = 2688  # blocks × slots; with this many, blocks cost no power that can be measured
_FEWEST_SLOTS = 5  # a pool with fewer gets no more blocks, which would only cost time
_TOTALS_PER_PARAMETER = 16
VARIANCE_FLOOR = 1e-3  # as a share; a feature that the fit explains must not turn into noise


class Picks:
    """Pick 0 is the data, and the other `n_resamples` are random."""

    def __init__(self, pool: Pool, n_resamples: int) -> None:
        self.pool = pool
        device = pool.x.device
        n_totals = max(_FEWEST_TOTALS, _TOTALS_PER_PARAMETER * pool.n_tangents)
        groups = dependent_groups(pool)
        if (
            groups is None and pool.weights is not None
        ):  # a weight may tell which point is the datum
            groups = torch.arange(pool.n, device=device)
        n_units = pool.n if groups is None else int(groups.max()) + 1
        self._n_blocks = min(n_units, n_totals // max(pool.slots, _FEWEST_SLOTS))
        order = torch.randperm(n_units, generator=pool.generator("blocks"), device=device)
        self._block_of_row = (order if groups is None else order[groups]) % self._n_blocks
        self._flips = None if groups is None else Flips(pool, groups, n_resamples, self._n_blocks)
        slots = pool.integers("picks", pool.slots, 1 + n_resamples, self._n_blocks)
        slots[0] = 0
        self._indices = slots + pool.slots * torch.arange(self._n_blocks, device=device)
        self._fitted: Tensor | None = None
        self._share_left: Tensor | float = 1.0
        if pool.n_tangents:
            totals = self._totals(pool.tangents, pool.n_tangents)
            self._fitted = (totals @ orthonormalizer(totals.T @ totals)).float()
            # The regression is estimated from these same points, and so takes more from some
            # picks than from others. It takes least from the data, which the fit has balanced.
            leverage = self._sums(self._fitted).square().sum(1, keepdim=True)
            length = self._n_blocks * (1 - 1 / pool.slots)
            self._share_left = (1 - leverage / length).clamp_min(0.25)

    def groups(self, count: int, features_each: int) -> list[slice]:
        """Slices of `count` items, such as columns, whose features fit in memory together."""
        numbers = features_each * (self._n_blocks * self.pool.slots + len(self._indices))
        return split(count, self.pool.workspace.max_memory // 8 // (16 * numbers))

    def z_scores(self, features: Features, width: int, *, even_tails: bool = True) -> Tensor:
        """Each pick's sum of each feature, (1 + B, width), about N(0, 1) if the model is right.

        If θ was fitted, ∇θ log p is regressed out first (Neyman's C(α)), so no refit is needed.
        """
        totals = self._totals(features, width)
        # The constant is for a feature that does not vary, but for its rounding errors.
        floor: Tensor | float = 1e-9 * self.pool.n
        before = None
        if self._fitted is not None:
            before = totals.square().sum(0) / self.pool.slots
            floor = floor + VARIANCE_FLOOR * before
            totals.addmm_(self._fitted, self._fitted.T @ totals, alpha=-1)
        squares = totals.square()
        variance = squares.sum(0) / self.pool.slots + floor
        if self._flips is not None:
            own = slice(None, None, self.pool.slots)  # the data's slot in each block
            leverage = 0.0 if self._fitted is None else self._fitted[own].square().sum(1, True)
            left = 1.0 if before is None else (variance / before).clamp_max(1)
            return self._flips.z_scores(features, totals[own], variance, leverage, left)
        z = self._sums(totals) * variance.rsqrt() / self._share_left**0.5
        if not even_tails:
            return z
        skewness = squares.mul_(totals).sum(0) / self.pool.slots / variance**1.5
        return wilson_hilferty(z, skewness)

    def _totals(self, features: Features, width: int) -> Tensor:
        """(blocks · slots, width): the sums in each block, less their mean over the slots."""
        totals = None
        for rows in self.pool.row_slices(width):
            values = self.pool.weighted(features(rows), rows)
            if totals is None:
                totals = values.new_zeros(self._n_blocks, self.pool.slots, width)
            totals.index_add_(0, self._block_of_row[rows], values)
        assert totals is not None
        return totals.sub_(totals.mean(1, keepdim=True)).flatten(0, 1)

    def _sums(self, totals: Tensor) -> Tensor:
        return embedding_bag(self._indices, totals, mode="sum")


def orthonormalizer(gram: Tensor) -> Tensor:
    """W such that AW is orthonormal, from AᵀA. Redundant directions give columns of zeros."""
    values, vectors = scaled_eigen(gram)
    return vectors * torch.where(values > 1e-10 * values.amax(), values.rsqrt(), 0.0)


def wilson_hilferty(z: Tensor, skewness: Tensor) -> Tensor:
    """(6/γ)(∛(1 + γz/2) − 1) + γ/6, which evens out the tails of a sum of skewness γ."""
    root = (1 + skewness / 2 * z).clamp_min_(0.1).log_().div_(3).exp_()
    # This form of it holds at γ = 0 too.
    return 3 * z / (root * root + root + 1) + skewness.clamp(-3, 3) / 6
