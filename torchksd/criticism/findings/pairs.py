"""Findings on how two or more columns vary together."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..pool.factors import Factor
from ..pool.points import Pool
from ..pool.scores import normal_scores
from .account import Account
from .columns import describe_column
from .regions import Contrast, column, quantiles, raw_column, worst_box, worst_interval
from .shapes import describe_shape
from .tilt import gain, tilt_of
from .views import bars_view, make_view
from .words import listing, number, two_shares

# A fault in one column disturbs every joint feature of it, so a joint finding leads only if it is
# much the stronger.
JOINT = 0.3
Level = tuple[Factor, int]


def joint_strength(pool: Pool, tilt: Tensor, searched: int = 1) -> float:
    """Of the last feature, beyond the others, which are those of the single columns."""
    left = gain(tilt) - (gain(tilt[..., :-1]) if tilt.shape[-1] > 1 else 0)
    return JOINT * (left - 3 - 2 * math.log(searched)) * pool.n / len(tilt)


def describe_pair(pool: Pool, first: int, second: int) -> Account:
    """By labels if either column has them; else by their correlation, or else by a region."""
    if pool.is_label(first) or pool.is_label(second):
        return _describe_labelled_pair(pool, first, second)
    box = _describe_box(pool, first, second)
    a, b = column(pool, first), column(pool, second)
    data, model = rank_correlation(a.data, b.data), rank_correlation(a.model, b.model)
    # A product's mean moves with the columns' own centres and widths too.
    if not abs(data - model) > 2.5 * (1 - model**2) / math.sqrt(pool.n):
        return box
    u, v = pool.u[..., first], pool.u[..., second]
    tilt = tilt_of(pool, u, v, u * u, v * v, u * v)
    given = ", beyond what the model predicts for each row" if pool.conditional else ""
    decimals = 2 if abs(data - model) > 0.03 else 4
    text = (
        f"{listing(box.columns)} have a correlation of {data:z.{decimals}f}{given}; the model's is "
        f"{model:z.{decimals}f}."
    )
    if box.strength > 0:
        text += f" {box.text}"
    strength = max(box.strength, joint_strength(pool, tilt))
    assert box.tilt is not None
    tilt = torch.cat([tilt, box.tilt[..., -1:]], -1)
    return Account(text, box.view, box.columns, (), data, model, "joint", strength, tilt)


def describe_given_level(pool: Pool, given: Level, other: Level | int) -> Account:
    """Among the rows at one level: another level's share, or a column's mean or spread."""
    factor, level = given
    inside = factor.codes == level
    if isinstance(other, int):
        index, values = other, pool.x[..., other]
        u = pool.u[..., index]
        options = [tilt_of(pool, inside, part, inside * part) for part in (u, u * u)]
    else:
        index = other[0].index
        values = (other[0].codes == other[1]).double()
        if pool.mask is not None:
            values = values.masked_fill(~pool.mask[:, index, None], math.nan)
        options = [tilt_of(pool, inside, values, inside * values)]
    strengths = [joint_strength(pool, tilt, 20) for tilt in options]
    about_spread = strengths[-1] > strengths[0]
    state = None if isinstance(other, int) else other[0].name_of(other[1])  # whose share is given
    raw = raw_column(pool, index)
    if state is None and raw.is_date and not about_spread:
        middle = float(quantiles(raw.draws, [0.5]).floor().nan_to_num())
        values = torch.where(values.isnan(), math.nan, (values >= middle).double())
        state = f"{raw.rounded(middle)} or later"

    def figures(points: Tensor) -> list[float]:
        parts = values[:, 0][points[:, 0]], values[:, 1:][points[:, 1:]]
        parts = tuple(part[~part.isnan()] for part in parts)  # type: ignore[assignment]
        return [
            float(part.std() if about_spread else part.mean()) if len(part) > 1 else math.nan
            for part in parts
        ]

    observed, expected = figures(inside)
    name = pool.names[index]
    count = int(inside[:, 0].sum())
    where = f"Where {factor.column.name} is {factor.name_of(level)} ({count:,} {pool.unit})"
    if state is not None:
        figure = f"% of {pool.unit} with {name} {state}"
        data, model = two_shares(observed, expected)
        text = f"{where}, {name} is {state} in {data} of them; the model has {model}."
    else:
        figure = f"{'standard deviation' if about_spread else 'mean'} of {name}"
        data, model = (number(value, abs(observed - expected)) for value in (observed, expected))
        text = f"{where}, the {figure} is {data}; the model's is {model}."
    levels = sorted({level, *range(min(12, len(factor.values)))})
    heights = torch.tensor([figures(factor.codes == each) for each in levels], device="cpu")
    heights = heights.nan_to_num(0.0) * (1 if state is None else 100)
    ticks = [factor.name_of(each) for each in levels]
    view = bars_view(
        factor.column.name,
        ticks,
        heights[:, 0],
        heights[:, 1],
        [levels.index(level)],
        ylabel=figure,
    )
    # A level that one side lacks has no figure to compare.
    strength = max(strengths) if math.isfinite(observed + expected) else -math.inf
    names = (factor.column.name, name)
    return Account(
        text, view, names, (), observed, expected, "joint", strength, options[about_spread]
    )


def describe_direction(pool: Pool, direction: Tensor) -> Account:
    """A direction in `pool.u`, as a weighted sum of the columns that matter most in it."""
    sizes, order = direction.abs().sort(descending=True)
    indices = order[: max(2, int((sizes > 0.2 * sizes[0]).sum()))].tolist()
    if any(pool.is_label(i) or (pool.conditional and pool.is_discrete(i)) for i in indices):
        return describe_pair(pool, *indices[:2])
    contrasts = [column(pool, index) for index in indices]
    spreads = [float(quantiles(part.draws, [0.16, 0.84]).diff()) or 1.0 for part in contrasts]
    weights = [float(direction[i]) / spread for i, spread in zip(indices, spreads, strict=True)]
    weights = [float(f"{weight / (weights[0] or 1):.3g}") for weight in weights]
    names = tuple(pool.names[index] for index in indices)
    terms = [
        f" {'+' if weight > 0 else '−'} {number(abs(weight))} {name}"
        for weight, name in itertools.islice(zip(weights, names, strict=True), 1, 5)
    ]
    label = names[0] + "".join(terms) + (" + …" if len(names) > 5 else "")
    points = torch.stack([w * part.points for w, part in zip(weights, contrasts, strict=True)]).sum(
        0
    )
    combined = Contrast(
        f"{label}, less its mean" if pool.conditional else label, points[:, 0], points[:, 1:]
    )
    if not (len(combined.values) and len(combined.draws)):
        return describe_pair(pool, *indices[:2])
    region = worst_interval(combined)
    sentence = region.sentence(f"lie {combined.phrase(region.intervals[0])}", combined.unit(pool))
    u = normal_scores(points.reshape(-1, 1)).view_as(points)
    tilt = tilt_of(pool, u, u * u, combined.inside(region.intervals[0]))
    return Account(
        f"Along {combined.label}, {sentence}.{describe_shape(combined)}",
        make_view((combined.label,), combined.data, combined.model, region.intervals),
        names,
        observed=region.data_share,
        expected=region.model_share,
        fault="joint",
        strength=JOINT * (gain(tilt) - 20) * pool.n / len(tilt),
        tilt=tilt,
    )


def rank_correlation(first: Tensor, second: Tensor) -> float:
    """The correlation of normal scores, which heavy tails do not disturb."""
    points = torch.stack([first.flatten(), second.flatten()], 1)[: 2**18]
    points = points[~points.isnan().any(1)]
    return float(torch.corrcoef(normal_scores(points).T)[0, 1]) if len(points) > 2 else math.nan


def _describe_labelled_pair(pool: Pool, first: int, second: int) -> Account:
    """The level of one column, and the level or value of the other, that are furthest off."""
    if not pool.is_label(first):
        first, second = second, first

    def levels(index: int) -> list[Level]:
        factors = pool.factors_of(index)
        found = [(f, level) for f in factors for level in range(min(12, len(f.values)))]
        return sorted(found, key=lambda each: -each[0].values[each[1]])  # of two bits, the 1s

    givens = levels(first)
    others: list[Level] | list[int] = levels(second) if pool.is_label(second) else [second]
    left, right = (
        tilt_of(pool, *(pool.u[..., e] if isinstance(e, int) else e[0].codes == e[1] for e in side))
        for side in (givens, others)
    )
    left, right = left - left.mean((0, 1)), right - right.mean((0, 1))
    sums = torch.einsum("nsi,nsj->sij", left, right)
    squares = torch.einsum("nsi,nsj->ij", left.square(), right.square()) / pool.slots
    z = ((sums[0] - sums.mean(0)).square() / (squares + 1)).flatten().round(decimals=2)
    places = z.argsort(descending=True, stable=True)[:4].tolist()
    pairs = [divmod(place, len(others)) for place in places]
    accounts = [describe_given_level(pool, givens[i], others[j]) for i, j in pairs]
    best = max(accounts, key=lambda account: round(account.strength, 1))
    return best if best.strength > -math.inf else describe_column(pool, first)


def _describe_box(pool: Pool, *indices: int) -> Account:
    # What is left of a count, less the mean of its companions, is no value that anyone recorded.
    raw = any(map(pool.is_discrete, indices))
    first, second = ((raw_column if raw else column)(pool, index) for index in indices)
    region = worst_box(first, second)
    sides = list(zip((first, second), region.intervals, strict=True))
    parts = [f"{contrast.label} {contrast.phrase(interval)}" for contrast, interval in sides]
    view = make_view(
        (first.label, second.label),
        torch.stack([first.data, second.data], -1),
        torch.stack([first.model, second.model], -1),
        region.intervals,
    )
    a, b = (contrast.inside(interval) for contrast, interval in sides)
    tilt = tilt_of(pool, a, b, a & b)
    unit = (
        pool.unit
        if first.unit(pool) == second.unit(pool) == pool.unit
        else f"the {pool.unit} that have both"
    )
    account = Account(
        f"{region.sentence(f'have {listing(parts)}', unit)}.",
        view,
        tuple(pool.names[index] for index in indices),
        observed=region.data_share,
        expected=region.model_share,
        fault="joint",
        strength=joint_strength(pool, tilt, 400),
        tilt=tilt,
    )
    if account.strength > 0:
        return account
    return replace(account, text=f"No one region stands out. At worst, {account.text}")
