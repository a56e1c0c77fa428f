"""The null distribution of a feature's sum: pick one point of each row at random.

If the model is right, the data are one such pick (Besag and Clifford, Biometrika, 1989). Rows are
dealt at random into blocks that share their pick. That is as exact, and makes the cost of a
replicate independent of n.

The rows of a group may be dependent while their companions are not, so the data are then no such
pick. But each group's total, data less companions, still has mean 0, and the groups are
independent. A replicate gives each total a random sign, which is right for many groups.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .._base import scaled_eigen, split
from ._pool import Features, Pool

_FEWEST_TOTALS = 2688  # blocks × slots; with this many, blocks cost no power that can be measured
_TOTALS_PER_PARAMETER = 16
_COLUMNS_FOR_CLUMPS = 32
VARIANCE_FLOOR = 1e-3  # as a share; a feature that the fit explains must not turn into noise


class Picks:
    """Pick 0 is the data, and the other `n_resamples` are random."""

    def __init__(self, pool: Pool, n_resamples: int) -> None:
        self.pool = pool
        device = pool.x.device
        n_totals = max(_FEWEST_TOTALS, _TOTALS_PER_PARAMETER * pool.n_tangents)
        groups = dependent_groups(pool)
        n_units = pool.n if groups is None else int(groups.max()) + 1
        self._n_blocks = min(n_units, n_totals // pool.slots)
        order = torch.randperm(n_units, generator=pool.generator("blocks"), device=device)
        self._block_of_row = (order if groups is None else order[groups]) % self._n_blocks
        self._signs: Tensor | None = None
        if groups is not None:
            self._signs = 1 - 2 * pool.integers("signs", 2, 1 + n_resamples, self._n_blocks).float()
            u = pool.u[..., :: -(-pool.dim // _COLUMNS_FOR_CLUMPS)]
            gaps = torch.cat([part[:, 0] - part[:, 1:].mean(1) for part in (u, u.abs())], 1)
            gaps -= gaps.mean(0)
            self._clump = _clump_size(gaps, groups)
            self._signs[0] = _spill(gaps[:, : u.shape[-1]].mean(1), groups) ** -0.5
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
        if self._fitted is not None:
            floor = floor + VARIANCE_FLOOR * totals.square().sum(0) / self.pool.slots
            totals.addmm_(self._fitted, self._fitted.T @ totals, alpha=-1)
        squares = totals.square()
        variance = squares.sum(0) / self.pool.slots + floor
        if self._signs is not None:
            own = totals[:: self.pool.slots]  # the data's slot in each block
            # A rare feature that the data happen to lack has totals that are small and all of one
            # sign. So its variance allows for one clump of rows that might have had it.
            unseen = (self._clump * self._skew_length(features, width)).square()
            variance = own.square().sum(0).maximum(variance) + unseen
            return self._signs.to(own) @ own * variance.rsqrt()
        z = self._sums(totals) * variance.rsqrt() / self._share_left**0.5
        if not even_tails:
            return z
        skewness = squares.mul_(totals).sum(0) / self.pool.slots / variance**1.5
        return wilson_hilferty(z, skewness)

    def _totals(self, features: Features, width: int) -> Tensor:
        """(blocks · slots, width): the sums in each block, less their mean over the slots."""
        totals = None
        for rows in self.pool.row_slices(width):
            values = features(rows)
            if totals is None:
                totals = values.new_zeros(self._n_blocks, self.pool.slots, width)
            totals.index_add_(0, self._block_of_row[rows], values)
        assert totals is not None
        return totals.sub_(totals.mean(1, keepdim=True)).flatten(0, 1)

    def _sums(self, totals: Tensor) -> Tensor:
        return embedding_bag(self._indices, totals, mode="sum")

    def _skew_length(self, features: Features, width: int) -> Tensor:
        """Third central moment over second: 0 for a symmetric feature, 1 for a rare indicator."""
        slices = self.pool.row_slices(width)
        centre = features(slices[0]).mean((0, 1))  # near enough, and it keeps the sums accurate
        sums = centre.new_zeros(3, width)
        for rows in slices:
            gaps = (features(rows) - centre).flatten(0, 1)
            sums += torch.stack([gaps.sum(0), gaps.square().sum(0), gaps.pow(3).sum(0)])
        first, second, third = sums / (self.pool.n * self.pool.slots)
        return (third - 3 * first * second + 2 * first**3) / (second - first**2).clamp_min(1e-12)


def dependent_groups(pool: Pool) -> Tensor | None:
    """Each row's group as a code from 0 up; None unless some group has several rows."""
    if pool.groups is None:
        return None
    labels, codes = pool.groups.unique(return_inverse=True)
    return codes if len(labels) < pool.n else None


def _clump_size(gaps: Tensor, groups: Tensor) -> float:
    """How many rows move as one: the largest design effect among the (n, k) centred gaps."""
    effects = _group_squares(gaps, groups) / gaps.square().sum(0).clamp_min(1e-12)
    return max(1.0, float(effects.max()))


def _spill(gaps: Tensor, groups: Tensor) -> float:
    """By how much overlap between neighbouring groups inflates the variance of a sum of gaps.

    Blocks of overlapping forecasts share errors where they meet. So this adds the covariance of
    the last third of each run of rows with the first third of the next.
    """
    lengths = groups.unique_consecutive(return_counts=True)[1]
    cuts, thirds = lengths.cumsum(0)[:-1], (lengths + 2) // 3
    sums = pad(gaps.double().cumsum(0), (1, 0))
    before, after = sums[cuts] - sums[cuts - thirds[:-1]], sums[cuts + thirds[1:]] - sums[cuts]
    shared = 2 * before @ after / _group_squares(gaps[:, None], groups).clamp_min(1e-12)
    return 1 + float(shared.clamp(0, 1))


def _group_squares(gaps: Tensor, groups: Tensor) -> Tensor:
    totals = gaps.new_zeros(int(groups.max()) + 1, gaps.shape[1]).index_add_(0, groups, gaps)
    return totals.square().sum(0)


def orthonormalizer(gram: Tensor) -> Tensor:
    """W such that AW is orthonormal, from AᵀA. Redundant directions give columns of zeros."""
    values, vectors = scaled_eigen(gram)
    return vectors * torch.where(values > 1e-10 * values.amax(), values.rsqrt(), 0.0)


def wilson_hilferty(z: Tensor, skewness: Tensor) -> Tensor:
    """(6/γ)(∛(1 + γz/2) − 1) + γ/6, which evens out the tails of a sum of skewness γ."""
    root = (1 + skewness / 2 * z).clamp_min_(0.1).log_().div_(3).exp_()
    # This form of it holds at γ = 0 too.
    return 3 * z / (root * root + root + 1) + skewness.clamp(-3, 3) / 6
