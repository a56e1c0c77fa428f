"""The `dependence` check: do the columns vary together as the model says?"""

import itertools
import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._check import Check, Skip, Statistic
from .._picks import Picks
from .._pool import Features, Pool, normal_scores
from ..findings.account import Account
from ..findings.regions import Contrast, column, quantiles, worst_box, worst_interval
from ..findings.views import make_view
from ..findings.words import listing, number
from .column import describe_shape
from .features import SMOOTH, SoftCells, sine_and_cosine, waves

_ALL_PAIRS_UP_TO = 32  # columns
_OTHER_PAIRS = 512
_MOST_COLUMNS_SCREENED = 1024
_MOST_POINTS_SCREENED = 2**14
_CELLS = 64
_FREQUENCIES = 32
_PAIRS_SEARCHED = 15
_CLEAR_GAP = 16  # chance alone gives the worst of a pair's boxes a deviance near 12


def check_dependence(pool: Pool, picks: Picks) -> list[Statistic]:
    """Correlations of pairs; shapes along the principal axes; skew in any direction; regions."""
    if pool.dim == 1:
        raise Skip("there is only one column")
    n_axes = pool.axes.shape[1]
    pairs = choose_pairs(pool)
    products = torch.cat(
        [
            picks.z_scores(partial(pair_products, pool, pairs[group]), len(pairs[group])).square()
            for group in picks.groups(len(pairs), 1)
        ],
        1,
    )
    along_axes = picks.z_scores(partial(axis_waves, pool), 2 * len(SMOOTH) * n_axes).square()
    worst_axis = along_axes[0].view(-1, n_axes).amax(0).argmax()
    skews = picks.z_scores(partial(_skews, pool), n_axes, even_tails=False)
    cells = picks.z_scores(cell_memberships(pool), _CELLS, even_tails=False)
    fourier = picks.z_scores(fourier_waves(pool), 2 * _FREQUENCIES, even_tails=False)
    of_pair = partial(_explain_pair, pool, pairs, products[0])
    of_region = partial(_explain_region, pool, pairs, products[0])
    of_axis = partial(_explain_direction, pool, pool.axes[:, worst_axis])
    of_skew = partial(_explain_direction, pool, pool.axes @ skews[0])
    statistics = [
        Statistic(products.amax(1), 0.7, of_pair),
        Statistic(along_axes.amax(1), 0.5, of_axis),
        Statistic(skews.square().sum(1), 0.5, of_skew),
        Statistic(cells.square().sum(1), 0.5, of_region),
        Statistic(fourier.square().sum(1), 0.5, of_region),
    ]
    if len(pairs) > 6:
        statistics.append(Statistic(products.sum(1), 0.3, of_pair))
    return statistics


def choose_pairs(pool: Pool) -> Tensor:
    """(pairs, 2). For wide rows: the neighbours along each axis of a row, and 512 other pairs."""
    columns = torch.arange(pool.dim, device=pool.x.device)
    if pool.dim <= _ALL_PAIRS_UP_TO:
        return torch.combinations(columns)
    parts = [pool.integers("pairs", pool.dim, _OTHER_PAIRS, 2)]
    if pool.dim <= _MOST_COLUMNS_SCREENED:
        parts = [parts[0][: _OTHER_PAIRS // 2], _most_correlated(pool, _OTHER_PAIRS // 2)]
    grid = columns.view(pool.event_shape)
    for axis, size in enumerate(grid.shape):
        ends = grid.narrow(axis, 0, size - 1), grid.narrow(axis, 1, size - 1)
        parts.append(torch.stack(ends, -1).view(-1, 2))
    pairs = torch.cat(parts).sort(1).values.unique(dim=0)
    distinct: Tensor = pairs[pairs[:, 0] != pairs[:, 1]]
    return distinct


def _most_correlated(pool: Pool, count: int) -> Tensor:
    """Over the rows and their companions alike, so that the choice cannot favour the data."""
    u = pool.u[:: -(-pool.n * pool.slots // _MOST_POINTS_SCREENED)].flatten(0, 1)
    places = (u.T @ u).abs_().triu_(1).flatten().topk(count).indices
    return torch.stack([places // pool.dim, places % pool.dim], 1)


def pair_products(pool: Pool, pairs: Tensor, rows: slice) -> Tensor:
    u = pool.u[rows].flatten(0, 1)
    first, second = (u.gather(1, side.expand(len(u), -1)) for side in pairs.T)
    return (first * second).unflatten(0, (-1, pool.slots))


def axis_waves(pool: Pool, rows: slice) -> Tensor:
    return waves(pool.whitened(rows))


def cell_memberships(pool: Pool) -> Features:
    chosen = pool.integers("cells", pool.n * pool.slots, _CELLS)
    cells = SoftCells(pool.u.flatten(0, 1)[chosen] @ pool.axes)
    return lambda rows: cells(pool.whitened(rows))


def fourier_waves(pool: Pool) -> Features:
    n_axes = pool.axes.shape[1]
    lengths = torch.linspace(1, 3, _FREQUENCIES, dtype=torch.float32, device=pool.x.device)
    frequencies = pool.normal("fourier", n_axes, _FREQUENCIES) * lengths / math.sqrt(n_axes)
    return lambda rows: sine_and_cosine(pool.whitened(rows) @ frequencies)


def _skews(pool: Pool, rows: slice) -> Tensor:
    """z·(|z|² − k − 2), whose mean points along the skew (Móri, Rohatgi and Székely), damped."""
    z = pool.whitened(rows)
    n_axes = z.shape[-1]
    excess = z.square().sum(-1, keepdim=True) - n_axes - 2
    return z * torch.tanh(excess / (4 * math.sqrt(2 * n_axes)))


def _explain_pair(pool: Pool, pairs: Tensor, squares: Tensor) -> Account:
    indices = pairs[squares.argmax()].tolist()
    first, second = (column(pool, index) for index in indices)
    data = _rank_correlation(first.data, second.data)
    model = _rank_correlation(first.model, second.model)
    # A product's mean moves with the columns' own centres and widths too.
    if not abs(data - model) > 2.5 * (1 - model**2) / math.sqrt(pool.n):
        return _explain_region(pool, pairs, squares)
    names = tuple(pool.names[index] for index in indices)
    given = "" if not pool.conditional else ", given the context"
    decimals = 2 if abs(data - model) > 0.03 else 4
    box = _describe_box(pool, *indices)
    text = (
        f"{listing(names)} have a correlation of {data:z.{decimals}f}{given}; the model's is "
        f"{model:z.{decimals}f}. {box.text[0].upper()}{box.text[1:]}"
    )
    return Account(text, box.view, names)


def _explain_region(pool: Pool, pairs: Tensor, squares: Tensor) -> Account:
    """The pair of columns whose joint counts are furthest from the model's."""
    bins = torch.bucketize(pool.u[:4096], pool.u.new_tensor([-0.67, 0.0, 0.67]))
    misfits = []
    for first, second in pairs.tolist():
        cell = 4 * bins[..., first] + bins[..., second]
        data = torch.bincount(cell[:, 0], minlength=16)
        expected = torch.bincount(cell.flatten(), minlength=16) / pool.slots
        misfits.append(((data - expected).square() / (expected + 1)).sum())
    order = (torch.stack(misfits) + squares).argsort(descending=True)
    candidates = pairs[order[:_PAIRS_SEARCHED]].tolist()
    gaps = [worst_box(column(pool, i), column(pool, j)).gap for i, j in candidates]
    account = _describe_box(pool, *candidates[gaps.index(max(gaps))])
    if max(gaps) > _CLEAR_GAP:
        return account
    text = f"No one region stands out, so mend any other finding first. At worst, {account.text}"
    return replace(account, text=text)


def _describe_box(pool: Pool, *indices: int) -> Account:
    first, second = (column(pool, index) for index in indices)
    region = worst_box(first, second)
    parts = [
        f"{contrast.label} {contrast.phrase(interval)}"
        for contrast, interval in zip((first, second), region.intervals, strict=True)
    ]
    view = make_view(
        (first.label, second.label),
        torch.stack([first.data, second.data], -1),
        torch.stack([first.model, second.model], -1),
        region.intervals,
    )
    names = tuple(pool.names[index] for index in indices)
    return Account(f"{region.sentence(f'have {listing(parts)}')}.", view, names)


def _explain_direction(pool: Pool, direction: Tensor) -> Account:
    """As a weighted sum of the columns that matter most in it."""
    sizes, order = direction.abs().sort(descending=True)
    indices = order[: max(2, int((sizes > 0.2 * sizes[0]).sum()))].tolist()
    contrasts = [column(pool, index) for index in indices]
    spreads = [float(quantiles(part.model, [0.16, 0.84]).diff()) or 1.0 for part in contrasts]
    weights = [float(direction[i]) / spread for i, spread in zip(indices, spreads, strict=True)]
    weights = [float(f"{weight / weights[0]:.3g}") for weight in weights]
    names = tuple(pool.names[index] for index in indices)
    terms = [
        f" {'+' if weight > 0 else '−'} {number(abs(weight))} {name}"
        for weight, name in itertools.islice(zip(weights, names, strict=True), 1, 5)
    ]
    label = names[0] + "".join(terms) + (" + …" if len(names) > 5 else "")
    data = sum(weight * part.data for weight, part in zip(weights, contrasts, strict=True))
    model = sum(weight * part.model for weight, part in zip(weights, contrasts, strict=True))
    assert isinstance(data, Tensor) and isinstance(model, Tensor)
    combined = Contrast(label if not pool.conditional else f"{label}, less its mean", data, model)
    region = worst_interval(combined)
    where = f"lie {combined.phrase(region.intervals[0])}"
    text = f"Along {combined.label}, {region.sentence(where)}.{describe_shape(combined)}"
    return Account(text, make_view((combined.label,), data, model, region.intervals), names)


def _rank_correlation(first: Tensor, second: Tensor) -> float:
    """The correlation of normal scores, which heavy tails do not disturb."""
    scores = normal_scores(torch.stack([first.flatten(), second.flatten()], 1)[: 2**18])
    return float(torch.corrcoef(scores.T)[0, 1])


CHECK = Check(
    "dependence",
    "how the columns vary together",
    (Pool, Picks),
    check_dependence,
    weight=1.0,
    sees_features=True,
)
