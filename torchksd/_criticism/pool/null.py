"""The null distribution of a feature's sum: by randomisation, or by a wild cluster bootstrap.

If the model is right, the data are one such pick (Besag and Clifford, Biometrika, 1989). Rows are
dealt at random into blocks that share their pick. That is as exact, and makes the cost of a
replicate independent of n.

For rows in groups or with weights, `Flips` takes the place of the picks.

The rows of a group may be dependent while their companions are not, so the data are no random
pick. But each group's total, data less companions, still has mean 0, and the groups are
independent. A replicate gives each total a random sign, which is right for many groups.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ..._runtime.memory import split
from ..._runtime.tensors import ceil_div, running_sum, scaled_eigen
from .points import Features, Pool
from .sides import less_companions

_FEWEST_TOTALS = 2688  # blocks × slots; with this many, blocks cost no power that can be measured
_FEWEST_SLOTS = 5  # a pool with fewer gets no more blocks, which would only cost time
_TOTALS_PER_PARAMETER = 16
VARIANCE_FLOOR = 1e-3  # as a share; a feature that the fit explains must not turn into noise
_MOST_COLUMNS = 32  # in which dependence is measured
_MOST_GROUPS = 64  # whose skews are kept apart


class Randomization:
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
        self._flips = (
            None
            if groups is None
            else WildClusterBootstrap(pool, groups, n_resamples, self._n_blocks)
        )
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


class WildClusterBootstrap:
    """Random signs for the totals of some blocks, each of which holds whole groups."""

    def __init__(self, pool: Pool, groups: Tensor, n_resamples: int, n_blocks: int) -> None:
        self.pool = pool
        self._signs = 1 - 2 * pool.integers("signs", 2, n_resamples, n_blocks)
        self._noise = pool.normal("unseen", n_resamples, 1)
        u = pool.u[..., :: ceil_div(pool.dim, _MOST_COLUMNS)]
        self._clump = _clump_size(pool, torch.cat([u, u.abs()], -1), groups)
        self._spill = 1.0
        if dependent_groups(pool) is not None:
            self._spill = _spill(_gaps(pool.weighted(u)).mean(1), groups)
        if pool.weights is not None:
            self._clump *= float(pool.weights.square().mean().sqrt())

    def z_scores(
        self,
        features: Features,
        totals: Tensor,
        least: Tensor,
        leverage: Tensor | float,
        left: Tensor | float,
    ) -> Tensor:
        """From the data's (blocks, width) totals, to (1 + B, width), with the data's first.

        `least` is the variance for independent rows. A fit has taken the share `leverage` of each
        total's square, which the replicates get back, and has `left` a share of the variance.
        """
        restored = totals / (1 - leverage) ** 0.5
        seen = restored.square().sum(0)
        # A rare feature that the data happen to lack has totals that are small and all of one
        # sign. So the replicates also allow for one clump of rows that might have had it.
        clump = self._clump * _skew_length(self.pool, features, totals.shape[1])
        clump = clump if self.pool.weights is None else clump * left**0.5
        variance = seen.maximum(least) + clump.square()
        # `least` gives each companion its row's weight, so it may be far above the true variance.
        unseen = variance - seen if self.pool.weights is None else clump.square()
        replicates = self._signs.to(totals) @ restored + self._noise * unseen.sqrt()
        return torch.cat([totals.sum(0, True) / self._spill**0.5, replicates]) * variance.rsqrt()


def dependent_groups(pool: Pool) -> Tensor | None:
    """Each row's group as a code from 0 up; None unless some group has several rows."""
    if pool.groups is None:
        return None
    labels, codes = pool.groups.unique(return_inverse=True)
    return codes if len(labels) < pool.n else None


def _skew_length(pool: Pool, features: Features, width: int) -> Tensor:
    """Third central moment over second: 0 for a symmetric feature, and 1 for a rare indicator."""
    if pool.conditional and pool.slots > 2:
        return _skew_length_in_rows(pool, features, width)
    slices = pool.row_slices(width)
    centre = features(slices[0]).mean((0, 1))  # near enough, and it keeps the sums accurate
    sums = centre.new_zeros(3, width)
    for rows in slices:
        gaps = (features(rows) - centre).flatten(0, 1)
        sums += torch.stack([gaps.sum(0), gaps.square().sum(0), gaps.pow(3).sum(0)])
    first, second, third = sums / (pool.n * pool.slots)
    return (third - 3 * first * second + 2 * first**3) / (second - first**2).clamp_min(1e-12)


def _skew_length_in_rows(pool: Pool, features: Features, width: int) -> Tensor:
    """About each row's own mean. Groups may be skewed opposite ways, which must not cancel."""
    labels = pool.numbers if pool.groups is None else pool.groups
    groups = labels.unique(return_inverse=True)[1] % _MOST_GROUPS
    second = third = torch.zeros((), device=groups.device)
    for rows in pool.row_slices(width):
        values = features(rows)
        gaps = values - values.mean(1, keepdim=True)
        squares = gaps.square()
        second = second + squares.sum((0, 1))
        cubes = squares.mul_(gaps).sum(1)
        third = third + cubes.new_zeros(_MOST_GROUPS, width).index_add_(0, groups[rows], cubes)
    return third.abs().sum(0) / second.clamp_min(1e-12) * pool.slots / (pool.slots - 2)


def _clump_size(pool: Pool, values: Tensor, groups: Tensor) -> float:
    """How many rows move as one: the largest design effect among (n, slots, k) values.

    One more group is imagined, all of whose rows have a rare value. It decides if the data lack it.
    """
    gaps = _gaps(values)
    size = groups.bincount().square().sum() / pool.n
    imagined = size * _skew_length(pool, values.__getitem__, values.shape[-1]).square()
    by_group = _group_squares(gaps, groups) + size * imagined
    return max(1.0, float((by_group / (gaps.square().sum(0) + imagined + 1e-12)).max()))


def _gaps(values: Tensor) -> Tensor:
    """Each datum less its companions' mean, centred."""
    gaps = less_companions(values)
    return gaps - gaps.mean(0)


def _spill(gaps: Tensor, groups: Tensor) -> float:
    """By how much overlap between neighbouring groups inflates the variance of a sum of gaps.

    Blocks of overlapping forecasts share errors where they meet. So this adds the covariance of
    the last third of each run of rows with the first third of the next.
    """
    lengths = groups.unique_consecutive(return_counts=True)[1]
    cuts, thirds = lengths.cumsum(0)[:-1], (lengths + 2) // 3
    sums = pad(running_sum(gaps.double()), (1, 0))
    before, after = sums[cuts] - sums[cuts - thirds[:-1]], sums[cuts + thirds[1:]] - sums[cuts]
    shared = 2 * before @ after / _group_squares(gaps[:, None], groups).clamp_min(1e-12)
    return 1 + float(shared.clamp(0, 1))


def _group_squares(gaps: Tensor, groups: Tensor) -> Tensor:
    totals = gaps.new_zeros(int(groups.max()) + 1, gaps.shape[1]).index_add_(0, groups, gaps)
    return totals.square().sum(0)
