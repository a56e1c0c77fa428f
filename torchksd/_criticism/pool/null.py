"""The null distribution of a feature's sum: by randomisation, or by a wild cluster bootstrap.

A check gives either `Statistic`s, which have that distribution, or `Evidence` that needs none.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ..._data.places import sums_by_bin
from ..._runtime.blocks import deal
from ..._runtime.tensors import inverse_root, running_sum, thin
from ..._runtime.workspace import split
from .points import Features, Pool, less_companions

_FEWEST_TOTALS = 2688  # blocks × slots; with this many, blocks cost no power that can be measured
_FEWEST_SLOTS = 5  # a pool with fewer gets no more blocks, which would only cost time
_TOTALS_PER_PARAMETER = 16
VARIANCE_FLOOR = 1e-3  # as a share; a feature that the fit explains must not turn into noise
_REDUNDANT = 1e-10  # a direction among the tangents with less of the largest variance is dropped
_MOST_COLUMNS = 32  # in which dependence is measured
_MOST_GROUPS = 64  # whose skews are kept apart


class Statistic(NamedTuple):
    """A test statistic, on the data and on each replicate. It is large where the model is wrong."""

    values: Tensor  # (1 + B,), the data's first
    weight: float  # relative to its check's other statistics


class Evidence(NamedTuple):
    """A check's own p-value, before it is joined with the others'."""

    pvalue: float
    by_row: Tensor | None = None  # (n,): the log of each row's e-value, if it has those
    column: int | None = None  # one that it finds at fault


class Randomization:
    """A Monte Carlo test by exchangeability (Besag and Clifford, Biometrika, 1989).

    If the model is right, a datum is exchangeable with its companions. So a replicate picks one
    point of each row at random, and the data are one such pick. Rows are dealt at random into
    blocks that share their pick. That is as exact, and makes the cost of a replicate independent
    of n. For rows in groups or with weights, a `WildClusterBootstrap` replaces the picks.
    """

    def __init__(self, pool: Pool, n_resamples: int) -> None:
        self.pool = pool
        device = pool.x.device
        groups = dependent_groups(pool)
        units = torch.arange(pool.n, device=device) if groups is None else groups
        n_totals = max(_FEWEST_TOTALS, _TOTALS_PER_PARAMETER * pool.n_tangents)
        self._n_blocks = min(int(units.max()) + 1, n_totals // max(pool.slots, _FEWEST_SLOTS))
        self._block_of_row = deal(units, self._n_blocks, pool.generator("blocks"))
        self._bootstrap = None
        # A weight may tell which point is the datum, so weighted rows are not exchangeable either.
        if groups is not None or pool.weights is not None:
            self._bootstrap = WildClusterBootstrap(pool, units, n_resamples, self._n_blocks)
        slots = pool.integers("picks", pool.slots, 1 + n_resamples, self._n_blocks)
        slots[0] = 0
        self._indices = slots + pool.slots * torch.arange(self._n_blocks, device=device)
        self._fitted: Tensor | None = None
        self._share_left: Tensor | float = 1.0
        if pool.n_tangents:
            totals = self._totals(pool.tangents, pool.n_tangents)
            self._fitted = (totals @ inverse_root(totals.T @ totals, _REDUNDANT)).float()
            # The regression is estimated from these same points, and so takes more from some
            # picks than from others. It takes least from the data, which the fit has balanced.
            leverage = self._sums(self._fitted).square().sum(1, keepdim=True)
            length = self._n_blocks * (1 - 1 / pool.slots)
            self._share_left = (1 - leverage / length).clamp_min(0.25)

    def slices(self, count: int, features_each: int) -> list[slice]:
        """Slices of `count` items, such as columns, whose features fit in memory together."""
        numbers = features_each * (self._n_blocks * self.pool.slots + len(self._indices))
        return split(count, self.pool.workspace.max_memory // 8 // (16 * numbers))

    def z_scores(
        self, features: Features, width: int | None = None, *, correct_skew: bool = True
    ) -> Tensor:
        """The standardised sum of each feature, (1 + B, width), on the data and each replicate.

        It is about N(0, 1) if the model is right. If θ was fitted, ∇θ log p is regressed out
        first, as in Neyman's C(α) test, so no refit is needed.
        """
        totals = self._totals(features, width or width_of(features))
        # The constant is for a feature that does not vary, but for its rounding errors.
        floor: Tensor | float = 1e-9 * self.pool.n
        before = None
        if self._fitted is not None:
            before = totals.square().sum(0) / self.pool.slots
            floor = floor + VARIANCE_FLOOR * before
            totals.addmm_(self._fitted, self._fitted.T @ totals, alpha=-1)
        squares = totals.square()
        variance = squares.sum(0) / self.pool.slots + floor
        if self._bootstrap is not None:
            own = slice(None, None, self.pool.slots)  # the data's slot in each block
            leverage = 0.0 if self._fitted is None else self._fitted[own].square().sum(1, True)
            unexplained = 1.0 if before is None else (variance / before).clamp_max(1)
            return self._bootstrap.z_scores(features, totals[own], variance, leverage, unexplained)
        z = self._sums(totals) * variance.rsqrt() / self._share_left**0.5
        if not correct_skew:
            return z
        skewness = squares.mul_(totals).sum(0) / self.pool.slots / variance**1.5
        return wilson_hilferty(z, skewness)

    def max_and_sum(self, parts: Iterable[Features]) -> tuple[Tensor, Tensor]:
        """Of z² over all the features, (1 + B,) each. One part is in memory at a time."""
        largest = total = self.pool.u.new_zeros(())
        for features in parts:
            squares = self.z_scores(features).square()
            largest, total = largest.maximum(squares.amax(1)), total + squares.sum(1)
        return largest, total

    def statistic_of(self, pvalue: float, stream: str, weight: float = 1.0) -> Statistic:
        """For a test with a p-value of its own: −2·log p, beside that of uniform replicates."""
        values = self.pool.u.new_empty(len(self._indices))
        values.exponential_(0.5, generator=self.pool.generator(stream))
        values[0] = -2 * math.log(min(max(pvalue, 1e-300), 1.0))
        return Statistic(values, weight)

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
        """For each replicate, the sum of the totals that it picks."""
        return embedding_bag(self._indices, totals, mode="sum")


def width_of(features: Features) -> int:
    """How many features there are."""
    return features(slice(0, 1)).shape[-1]


def whitened_tangents(pool: Pool) -> Features:
    """The tangents centred in each row, in an orthonormal basis, where float32 is enough."""

    def centred(rows: slice) -> Tensor:
        values = pool.tangents(rows)
        return values - values.mean(1, keepdim=True)

    width = pool.n_tangents
    slices = pool.row_slices(width)
    gram = pool.x.new_zeros(width, width)
    for rows in slices:
        values = centred(rows)
        gram += values.flatten(0, 1).T @ values.flatten(0, 1)
    basis = inverse_root(gram / (pool.n * pool.slots), _REDUNDANT)
    if len(slices) == 1:
        return (values @ basis).float().__getitem__
    return lambda rows: (centred(rows) @ basis).float()


def wilson_hilferty(z: Tensor, skewness: Tensor) -> Tensor:
    """(6/γ)(∛(1 + γz/2) − 1) + γ/6, which is nearly normal for a standardised sum of skewness γ.

    Wilson and Hilferty (Proceedings of the National Academy of Sciences, 1931) gave it for χ².
    """
    root = (1 + skewness / 2 * z).clamp_min_(0.1).log_().div_(3).exp_()
    # This form of it holds at γ = 0 too.
    return 3 * z / (root * root + root + 1) + skewness.clamp(-3, 3) / 6


class WildClusterBootstrap:
    """A wild cluster bootstrap: a replicate is Σ ±Tᵦ, over blocks b that hold whole groups.

    The rows of a group may be dependent while their companions are not, so the data are no random
    pick. But each total Tᵦ, data less companions, still has mean 0, and they are independent. So
    random signs are right for many groups (Cameron, Gelbach and Miller, Review of Economics and
    Statistics, 2008).
    """

    def __init__(self, pool: Pool, groups: Tensor, n_resamples: int, n_blocks: int) -> None:
        self.pool = pool
        self._signs = 1 - 2 * pool.integers("signs", 2, n_resamples, n_blocks)
        self._noise = pool.normal("unseen", n_resamples, 1)
        u = thin(pool.u, at_most=_MOST_COLUMNS, dim=2)
        self._design_effect = _design_effect(pool, torch.cat([u, u.abs()], -1), groups)
        self._overlap = 1.0
        if dependent_groups(pool) is not None:
            self._overlap = _overlap_inflation(_gaps(pool.weighted(u)).mean(1), groups)
        if pool.weights is not None:
            self._design_effect *= float(pool.weights.square().mean().sqrt())

    def z_scores(
        self,
        features: Features,
        totals: Tensor,
        iid_variance: Tensor,
        leverage: Tensor | float,
        unexplained: Tensor | float,
    ) -> Tensor:
        """From the data's (blocks, width) totals, to (1 + B, width), with the data's first.

        A fit has taken the share `leverage` of each total's square, which the replicates get back
        by the HC2 correction (MacKinnon and White, Journal of Econometrics, 1985). It has left the
        share `unexplained` of the variance.
        """
        hc2_totals = totals / (1 - leverage) ** 0.5
        cluster_variance = hc2_totals.square().sum(0)
        # A rare feature that the data happen to lack has totals that are small and all of one
        # sign. So the replicates also allow for one cluster of rows that might have had it.
        jump = self._design_effect * _jump_size(self.pool, features, totals.shape[1])
        rare_cluster_term = jump.square() * (1 if self.pool.weights is None else unexplained)
        variance = cluster_variance.maximum(iid_variance) + rare_cluster_term
        # `iid_variance` gives each companion its row's weight, so it may be far above the truth.
        added = variance - cluster_variance if self.pool.weights is None else rare_cluster_term
        replicates = self._signs.to(totals) @ hc2_totals + self._noise * added.sqrt()
        return torch.cat([totals.sum(0, True) / self._overlap**0.5, replicates]) * variance.rsqrt()


def dependent_groups(pool: Pool) -> Tensor | None:
    """Each row's group as a code from 0 up; None unless some group has several rows."""
    if pool.groups is None:
        return None
    labels, codes = pool.groups.unique(return_inverse=True)
    return codes if len(labels) < pool.n else None


def _jump_size(pool: Pool, features: Features, width: int) -> Tensor:
    """|μ₃| / μ₂, the size of a rare value: 0 for a symmetric feature, and 1 for a rare indicator.

    If rows have laws of their own, the moments are about each row's mean. Groups may then be
    skewed opposite ways, which must not cancel.
    """
    within_rows, slices = pool.conditional and pool.slots > 2, pool.row_slices(width)
    labels = pool.numbers if pool.groups is None else pool.groups
    groups = labels.unique(return_inverse=True)[1] % (_MOST_GROUPS if within_rows else 1)
    # A rough centre is enough to keep the sums accurate.
    centre = None if within_rows else features(slices[0]).mean((0, 1))
    sums = pool.u.new_zeros(_MOST_GROUPS, 3, width)
    for rows in slices:
        values = features(rows)
        gaps = values - (values.mean(1, keepdim=True) if centre is None else centre)
        squares = gaps.square()
        powers = torch.stack([gaps.sum(1), squares.sum(1), squares.mul_(gaps).sum(1)], 1)
        sums += sums_by_bin(powers, groups[rows], _MOST_GROUPS)
    m1, m2, m3 = (sums / (pool.n * pool.slots)).unbind(1)
    size = (m3 - 3 * m1 * m2 + 2 * m1**3).abs().sum(0) / (m2 - m1**2).sum(0).clamp_min(1e-12)
    return size * pool.slots / (pool.slots - 2) if within_rows else size


def _design_effect(pool: Pool, values: Tensor, groups: Tensor) -> float:
    """How many rows move as one: the largest design effect among (n, slots, k) values.

    One more group is imagined, all of whose rows have a rare value. It decides if the data lack it.
    """
    gaps = _gaps(values)
    size = groups.bincount().square().sum() / pool.n
    imagined = size * _jump_size(pool, values.__getitem__, values.shape[-1]).square()
    by_group = _group_squares(gaps, groups) + size * imagined
    return max(1.0, float((by_group / (gaps.square().sum(0) + imagined + 1e-12)).max()))


def _gaps(values: Tensor) -> Tensor:
    """Each datum less its companions' mean, centred."""
    gaps = less_companions(values)
    return gaps - gaps.mean(0)


def _overlap_inflation(gaps: Tensor, groups: Tensor) -> float:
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
    """The sum over the groups of each group's squared total."""
    return sums_by_bin(gaps, groups, int(groups.max()) + 1).square().sum(0)
