"""Separation: how often a discriminant can tell a row from one of its companions."""

from functools import cache, partial

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from .._data.places import sums_by_bin
from .._runtime.tensors import ceil_div, identity, thin
from .checks.columns import density_features
from .checks.dependence import choose_pairs, joint_features, pair_products
from .features import SLOW, context_basis, interactions, joint_indicators, waves_of
from .pool.null import VARIANCE_FLOOR, whitened_tangents, width_of
from .pool.points import Features, Pool

_MOST_ROWS = 8192
_MOST_SLOTS = 9
_POINTS_FOR_COVARIANCE = 2**14
_MOST_COLUMNS = 64
_MOST_PRODUCTS = 256
_FREQUENCIES = (0.6, 1.5, 3.0)
_RIDGE = 0.1  # times the number of features of the same kind
_TIE = 0.05  # leads are tens, unless a fit explains every feature and leaves only rounding errors


def separation(pool: Pool) -> tuple[float, float]:
    """The share of (row, companion) pairs that ridge LDA puts in order, and its standard error.

    That is the area under the ROC curve of a classifier two-sample test. Each row is scored along
    the direction that the other rows give, so nothing is overfitted.
    """
    pool = pool.thinned(_MOST_ROWS if pool.dim <= 16 else _MOST_ROWS // 4, _MOST_SLOTS)
    features, ridges = _features(pool)
    width = pool.n_tangents + len(ridges)
    slices = pool.row_slices(width)
    features = _kept(features, pool, 4 * width)
    gram = pool.x.new_zeros(width, width)
    total = pool.x.new_zeros(width)
    stride = 1 if pool.n_tangents else ceil_div(pool.n * pool.slots, _POINTS_FOR_COVARIANCE)
    counted = 0
    for rows in slices:
        values = features(rows)
        points = values[::stride].flatten(0, 1)
        gram += points.T @ points
        counted += len(points)
        total += values[:, 0].sum(0)
    metric = _metric(gram / counted, ridges).float()
    overall = metric @ total.float()
    wins = []
    noise = total.new_zeros(())
    for rows in slices:
        values = features(rows)
        own = values[:, 0] @ metric
        scores = (values * (overall - own)[:, None]).sum(-1)
        leads = hardshrink(scores[:, :1] - scores[:, 1:], _TIE)
        wins.append(leads.sign().mean(1) / 2 + 0.5)
        noise += (own * values[:, 0]).sum()
    shares = torch.cat(wins).double()
    # Rows i and j each move the other's score. That doubles the variance while the direction is
    # all noise, and stops mattering as the signal grows.
    noise_share = (noise / (overall @ total.float()).clamp_min(1e-30)).clamp(0, 1)
    gaps = shares - shares.mean()
    if pool.groups is not None:
        gaps = sums_by_bin(gaps, pool.groups, int(pool.groups.max()) + 1)
    variance = gaps.square().sum() / (pool.n * max(1, pool.n - 1))
    value, error = torch.stack([shares.mean(), ((1 + noise_share) * variance).sqrt()]).tolist()
    return value, error


def _features(pool: Pool) -> tuple[Features, Tensor]:
    """Any tangents, then the checks' features, less their means in each row; and the ridges."""
    parts = [waves_of(thin(pool.u, at_most=_MOST_COLUMNS, dim=2), _FREQUENCIES)]
    if pool.log_density is not None:
        parts.append(partial(density_features, pool))
    indicators = joint_indicators(pool)
    if len(indicators):
        parts.append(indicators)
    if pool.dim > 1:
        pairs = thin(choose_pairs(pool), at_most=_MOST_PRODUCTS)
        parts += [partial(pair_products, pool.u.__getitem__, pairs), *joint_features(pool)]
    if pool.context is not None:
        functions = thin(context_basis(pool), at_most=_MOST_PRODUCTS, dim=1)
        most = max(1, _MOST_PRODUCTS // functions.shape[1])
        responses = pool.u if pool.dim <= most else pool.u @ pool.axes[:, :most]
        parts.append(interactions(waves_of(responses, SLOW), functions))
    # Each kind of feature has the same say beforehand, however many of it there are.
    widths = [width_of(part) for part in parts]
    ridges = pool.x.new_tensor([_RIDGE * width for width in widths for _ in range(width)])
    if pool.n_tangents:
        parts.insert(0, whitened_tangents(pool))

    def features(rows: slice) -> Tensor:
        values = torch.cat([part(rows) for part in parts], -1)
        return values.sub_(values.mean(1, keepdim=True))

    return features, ridges


def _kept(features: Features, pool: Pool, bytes_each: int) -> Features:
    """For two passes over the same slices: computed once, if they fit in memory."""
    if pool.n * pool.slots * bytes_each > pool.workspace.max_memory / 4:
        return features
    computed = cache(lambda start, stop: features(slice(start, stop)))
    return lambda rows: computed(rows.start, rows.stop)


def _metric(covariance: Tensor, ridges: Tensor) -> Tensor:
    """M such that fᵀMg is the discriminant's product of two points' features.

    The first `n_tangents` are orthonormal, and are regressed out of the rest: a fit balances the
    data along them, which would push the separation of a right model below ½.
    """
    n_tangents = len(covariance) - len(ridges)
    slopes = covariance[:n_tangents, n_tangents:]
    before = covariance[n_tangents:, n_tangents:]
    after = before - slopes.T @ slopes
    variances = after.diagonal() + 10 * VARIANCE_FLOOR * before.diagonal() + 1e-9
    residuals = torch.cat([-slopes, identity(len(after), after)])
    return residuals @ torch.linalg.solve(after + (ridges * variances).diag(), residuals.T)
