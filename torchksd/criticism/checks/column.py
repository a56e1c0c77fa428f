"""The `column` check: has each column the model's centre, width, skew and tails?"""

from functools import partial

import torch
from torch import Tensor

from ..._base import median
from .._check import Check, Statistic
from .._picks import Picks
from .._pool import Pool
from ..findings.account import Account
from ..findings.regions import Contrast, column, quantiles, worst_interval
from ..findings.views import make_view
from ..findings.words import listing, number
from .features import SMOOTH, waves

_WAVES = 2 * len(SMOOTH)
_MANY_COLUMNS = 8
_MANY_VALUES = 25  # with fewer distinct ones, quantiles are too coarse to compare
_MOST_VALUES = 2**21
_CHI_SQUARE_MEDIANS = 2.2  # the mean of a squared normal, in medians
_EXPLAINED = 0.7  # the share of the gap between quantiles that a plain description must cover
_CLEAR = 4.0**2  # a square this large names a further column


def check_columns(pool: Pool, picks: Picks) -> list[Statistic]:
    """Of the waves' z-scores: the largest square, and two sums over the columns.

    One sums the squares, for faults in many columns. The other keeps the signs, for a small fault
    that all columns share.
    """
    largest = []
    sums_of_squares = []
    sums = []
    observed = []
    for columns in picks.groups(pool.dim, _WAVES):
        u = pool.u[..., columns]
        z = picks.z_scores(partial(_features, u), _WAVES * u.shape[-1])
        z = z.unflatten(1, (_WAVES, -1))  # (pick, wave, column)
        squares = z.square()
        largest.append(squares.amax((1, 2)))
        sums_of_squares.append(squares.sum(2))
        sums.append(z.sum(2))
        observed.append(squares[0].amax(0))
    explain = partial(_explain, pool, torch.cat(observed))
    statistics = [Statistic(torch.stack(largest).amax(0), 1.0, explain)]
    if pool.dim > 1:
        statistics.append(Statistic(torch.stack(sums_of_squares).sum(0).amax(1), 1 / 2, explain))
    if pool.dim >= _MANY_COLUMNS:
        shared = torch.stack(sums).sum(0).square()
        shared /= _CHI_SQUARE_MEDIANS * median(shared, 0).clamp_min(0.01)
        statistics.append(Statistic(shared.amax(1), 1 / 6, partial(_explain_all, pool)))
    return statistics


def _features(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows])


def _explain(pool: Pool, squares: Tensor) -> Account:
    order = squares.argsort(descending=True).tolist()
    contrast = column(pool, order[0])
    region = worst_interval(contrast)
    where = f"lie {contrast.phrase(region.intervals[0])}"
    text = f"{contrast.label}: {region.sentence(where)}.{describe_shape(contrast)}"
    others = [pool.names[index] for index in order[1:] if squares[index] > _CLEAR]
    if others:
        text += f" Also off: {listing(others)}."
    view = make_view((contrast.label,), contrast.data, contrast.model, region.intervals)
    return Account(text, view, (pool.names[order[0]], *others))


def _explain_all(pool: Pool) -> Account:
    x = pool.x[:: -(-pool.x.numel() // _MOST_VALUES)]
    if pool.conditional:
        x = x - x.mean(1, keepdim=True)
    draws = x[:, 1:].flatten(0, 1)
    standard = ((x - draws.mean(0)) / draws.std(0)).nan_to_num(0, 0, 0).mT.flatten(0, 1)
    label = "all columns, in the model's standard deviations"
    contrast = Contrast(label, standard[:, 0], standard[:, 1:])
    region = worst_interval(contrast)
    sentence = region.sentence(f"lie {contrast.phrase(region.intervals[0])}", "values")
    text = f"Over {label}, {sentence}.{describe_shape(contrast)}"
    return Account(text, make_view((label,), contrast.data, contrast.model, region.intervals))


def describe_shape(contrast: Contrast) -> str:
    """A sentence on the plainest change that takes the model's quantiles to the data's, if any."""
    if contrast.tied and len(contrast.model.flatten()[:2000].unique()) < _MANY_VALUES:
        return _describe_moments(contrast)
    tail = min(0.1, max(0.01, 3 / len(contrast.data)))
    levels = torch.linspace(tail, 1 - tail, 49, dtype=torch.float64, device=contrast.data.device)
    data = quantiles(contrast.data, levels)
    model = quantiles(contrast.model, levels)
    width = float(model.std())
    if not width > 0:
        return ""
    # The parts of the gap that a shift, a stretch, a skew and a change of tails account for.
    basis, triangle = torch.linalg.qr(torch.linalg.vander((model - model.mean()) / width, N=4))
    parts = (data - model) @ basis * triangle.diagonal().sign()
    shift, stretch, skew, tails = (parts.square() / (data - model).square().sum()).tolist()
    if shift + stretch > _EXPLAINED:
        changes = []
        if shift > 0.2:
            gap = float((data - model).mean())
            changes.append(f"lie {number(abs(gap))} {'higher' if gap > 0 else 'lower'}")
        if stretch > 0.2:
            ratio = float(data.std()) / width
            changes.append(f"are {number(ratio, abs(ratio - 1))} times as wide")
        return f" Beside the model, the data {' and '.join(changes)}."
    steps = model.diff()
    valley = 4 + int(steps[4:-4].argmax())
    if steps[valley] > 12 * steps.median():  # separate modes, which those shapes do not describe
        return _describe_weights(contrast, float(model[valley : valley + 2].mean()))
    if shift + stretch + skew + tails < _EXPLAINED:
        return ""
    if skew > tails:
        side = "right" if parts[2] > 0 else "left"
        return f" The data are more skewed to the {side} than the model."
    if parts[3] > 0:
        return " The data have heavier tails than the model."
    return " The data are flatter than the model, or have more peaks."


def _describe_weights(contrast: Contrast, valley: float) -> str:
    data, model = (
        float((part < valley).double().mean()) for part in (contrast.data, contrast.model)
    )
    if (data - model) ** 2 < 2**2 * model * (1 - model) / len(contrast.data):
        return " The model's modes have about the right weights, so look at their shapes."
    return " The model has separate modes there, and their weights are off."


def _describe_moments(contrast: Contrast) -> str:
    if len(contrast.model.flatten()[:2000].unique()) <= 2:
        return ""
    scale = float(contrast.model.std())
    gaps = contrast.data.mean() - contrast.model.mean(), contrast.data.std() - scale
    if max(map(abs, gaps)) < scale / len(contrast.data) ** 0.5:  # within the noise
        return ""
    data, model = (
        f"{number(float(values.mean()), scale)} and {number(float(values.std()))}"
        for values in (contrast.data, contrast.model)
    )
    return f" The mean and standard deviation are {data}; the model's are {model}."


CHECK = Check(
    "column",
    "each column's centre, width and shape",
    (Pool, Picks),
    check_columns,
    weight=3.0,
    sees_features=True,
)
