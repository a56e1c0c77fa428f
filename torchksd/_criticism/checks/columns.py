"""The checks on one number at a time: `column`, `ripples`, `values`, `density` and `context`."""

from functools import partial
from statistics import NormalDist

import torch
from torch import Tensor

from ..._data.factors import Indicators
from ..._data.ranks import normal_scores
from ..._runtime.errors import DoesNotApply, Skip
from ..._runtime.tensors import median
from ..features import (
    SLOW,
    SMOOTH,
    areas_of,
    context_functions,
    context_levels,
    interactions,
    joint_indicators,
    membership,
    pixel_grid,
    predictions,
    trends,
    waves,
    waves_of,
)
from ..pool.null import Randomization, Statistic, wilson_hilferty
from ..pool.points import Features, Pool

_WAVES = 2 * len(SMOOTH)
_MANY_COLUMNS = 8
_PLAIN = 2.0  # the weight of location, and of scale, for a single column
_FAR = 4.5  # a residual counts for no more, so that one wild row does not drown the rest
_CHI_SQUARE_MEDIANS = 2.2  # the mean of a squared normal, in medians
_FREQUENCIES = tuple(2 + 14 * step / 11 for step in range(12))
_MOST_PIXELS = 256
_LOWEST = tuple(NormalDist().inv_cdf(share) for share in (0.001, 0.005, 0.02))


def check_columns(pool: Pool, null: Randomization) -> list[Statistic]:
    """Of the z-scores of slow waves: the largest square, and two sums over the columns.

    One sums the squares, for faults in many columns. The other keeps the signs, for a small fault
    that all columns share, or all the pixels in a channel or a patch of an image.
    """
    areas = areas_of(pool) if pool.dim >= _MANY_COLUMNS else []
    members = membership(pool, areas)
    largest = sum_of_squares = by_area = pool.u.new_zeros(())
    for columns in null.slices(pool.dim, _WAVES):
        z = null.z_scores(waves_of(pool.u[..., columns])).unflatten(1, (_WAVES, -1))
        largest = largest.maximum(z.square().amax((1, 2)))
        sum_of_squares = sum_of_squares + z.square().sum(2)
        by_area = by_area + z @ members[columns]
    statistics = [Statistic(largest, 1.0)]
    if pool.dim > 1:
        statistics.append(Statistic(sum_of_squares.amax(1), 1 / 2))
    if areas:
        shared = by_area.square()
        shared /= _CHI_SQUARE_MEDIANS * median(shared, 0).clamp_min(0.01)
        statistics.append(Statistic(shared.amax((1, 2)), 1 / 6 if len(areas) == 1 else 1))
    return statistics + _location_and_scale(pool, null)


def _location_and_scale(pool: Pool, null: Randomization) -> list[Statistic]:
    """A shift and a wrong spread are the commonest faults, so each has a statistic of its own."""
    if all(column.kind == "label" for column in pool.columns):
        return []
    largest = []
    for columns in null.slices(pool.dim, 2):
        z = null.z_scores(partial(_powers, pool, columns))
        largest.append(z.square().unflatten(1, (2, -1)).amax(2))
    return [Statistic(each, _PLAIN / pool.dim**0.5) for each in torch.stack(largest).amax(0).T]


def _powers(pool: Pool, columns: slice, rows: slice) -> Tensor:
    """t and t², for normal scores t; but Pearson's residuals for counts and conditional laws."""
    t = pool.u[rows, :, columns]
    known = pool.predicted if pool.moments is None else pool.moments
    if known is not None:
        centres, spreads = known[rows, :1, columns], known[rows, 1:, columns]
        pearson = ((pool.x[rows, :, columns] - centres) / spreads).nan_to_num(0.0).float()
        chosen = [pool.conditional or each.kind == "count" for each in pool.columns[columns]]
        t = torch.where(torch.tensor(chosen, device=t.device), pearson.clamp(-_FAR, _FAR), t)
    return torch.cat([t, t.square()], -1)


def check_ripples(pool: Pool, null: Randomization) -> list[Statistic]:
    """The peak of a periodogram: max z²(sin ωu) + z²(cos ωu), over the columns and twelve ω."""
    some = pool.x[:256].flatten(0, 1)
    if ((some == some.amin(0)) | (some == some.amax(0))).all():
        raise Skip("each column has only two values")
    if all(column.kind == "label" for column in pool.columns):
        raise Skip("each column is a label")
    # An image's pixels are much alike. An odd stride visits every column of pixels.
    stride = 1 if pixel_grid(pool) is None else (pool.dim // _MOST_PIXELS) | 1
    u, largest = pool.u[..., ::stride], []
    for columns in null.slices(u.shape[-1], 2 * len(_FREQUENCIES)):
        z = null.z_scores(waves_of(u[..., columns], _FREQUENCIES), correct_skew=False)
        sines, cosines = z.square().chunk(2, 1)
        largest.append((sines + cosines).amax(1))
    return [Statistic(torch.stack(largest).amax(0), 1.0)]


def check_values(pool: Pool, null: Randomization) -> list[Statistic]:
    """The largest z² of a level's indicator, and the largest χ²: their sum over one factor."""
    indicators = Indicators(pool.factors)
    if not len(indicators):
        raise DoesNotApply("there are no labels, counts, repeated values or missing cells")
    parts = [partial(indicators, which=levels) for levels in null.slices(len(indicators), 1)]
    squares = torch.cat([null.z_scores(part) for part in parts], 1).square()
    members = torch.nn.functional.one_hot(indicators.factor_of).to(squares)
    # A χ² with k degrees of freedom has the mean k, the variance 2k and the skewness √(8/k).
    k = members.sum(0)
    sums = wilson_hilferty((squares @ members - k) / (2 * k).sqrt(), (8 / k).sqrt())
    statistics = [Statistic(squares.amax(1), 1.0)]
    if len(indicators) > 3 * len(pool.factors) // 2 + 1:
        statistics.append(Statistic(sums.amax(1).clamp_min(0).square(), 0.4))
    return statistics


def check_density(pool: Pool, null: Randomization) -> list[Statistic]:
    """The largest z² of the `density_features`."""
    if pool.log_density is None:
        raise Skip("the model has no density")
    z = null.z_scores(partial(density_features, pool))
    z[:, _WAVES:].clamp_min_(0)  # too few rows in a rare set is hardly ever evidence
    return [Statistic(z.square().amax(1), 1.0)]


def density_features(pool: Pool, rows: slice) -> Tensor:
    """Waves of the normal scores of log p, and whether a point is among the least probable."""
    scores = pool.density_scores[rows]
    return torch.cat([waves(scores), (scores < scores.new_tensor(_LOWEST)).float()], -1)


def check_context(pool: Pool, null: Randomization) -> list[Statistic]:
    """Each column's errors times functions of the context, and of the model's own prediction.

    These are conditional moment tests. Trends and factors are the usual faults, so they have
    statistics of their own, which the many other functions do not drown.
    """
    if not pool.conditional:
        raise Skip("there is no context")
    parts = (_by_prediction(pool, columns) for columns in null.slices(pool.dim, 8))
    statistics = [Statistic(null.max_and_sum(parts)[0], 0.4)]
    if pool.context is None:
        return statistics
    levels = joint_indicators(pool)
    # Each set of functions, with the weights of its largest z² and of their sum.
    sets = [(trends(pool), (0.7, 0.15)), (context_functions(pool), (0.4, 0.3))]
    sets += [(indicators, (1.0, 0.5)) for indicators in context_levels(pool)]
    for functions, weights in sets:
        width = functions.shape[1]
        responses = [waves_of(pool.u[..., part], SLOW) for part in null.slices(pool.dim, 2 * width)]
        responses += [partial(levels, which=part) for part in null.slices(len(levels), width)]
        # A fault in all rows alike is left to the other checks.
        centred = functions - functions.mean(0)
        found = null.max_and_sum(interactions(each, centred) for each in responses)
        statistics += map(Statistic, found if width > 1 else found[:1], weights)
    return statistics


def _by_prediction(pool: Pool, columns: slice) -> Features:
    """Each column against the centre and spread of its own law, as in a plot of residuals."""
    predicted, drifts = predictions(pool, columns)
    scores = normal_scores(predicted.flatten(1)) * ~drifts
    functions = waves(scores.view(predicted.shape).mT, SLOW)  # (n, column, 4)
    functions = functions - functions.mean(0)

    def features(rows: slice) -> Tensor:
        responses = waves(pool.u[rows, :, columns], SLOW).unflatten(2, (2, -1)).mT
        return (responses[..., None] * functions[rows, None, :, None]).flatten(2)

    return features
