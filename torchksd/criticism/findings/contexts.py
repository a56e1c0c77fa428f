"""Findings on where in the context a conditional model is wrong."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..pool.factors import Factor
from ..pool.points import Pool
from ..pool.scores import normal_scores
from .account import Account
from .columns import describe_column
from .moments import Comparison, compare_means, compare_spreads
from .regions import Contrast, column, raw_column
from .tilt import gain, tilt_of
from .views import EVERYWHERE, Interval, View, bars_view, curve_view, make_view
from .words import listing, two_shares

_COLUMNS_SEARCHED = 6
_BINS = 8
_MAIN_EFFECT = 0.7  # how much a fault that all rows share counts for the context's finding


@dataclass(frozen=True)
class _Response:
    """What may be off: a column's mean or its spread, or the share of one of its levels."""

    values: Tensor  # (n, slots)
    is_spread: bool = False
    level: tuple[Factor, int] | None = None


@dataclass(frozen=True)
class _Place:
    """Some rows: a range of a coordinate, or one level of a factor."""

    z: float
    response: _Response
    inside: Tensor
    words: str
    along: Contrast | Factor
    interval: Interval = EVERYWHERE
    level: int = 0


def describe_context(pool: Pool, index: int, more: tuple[Contrast, ...] = ()) -> Account:
    """Search the context, and `more` coordinates of it, for where a column is furthest off."""
    accounts = []
    if pool.context is not None:
        accounts.append(
            _search(pool, index, [*_context_columns(pool, index), *more], pool.context_factors)
        )
    predictions, rest = _predictions(pool, index)
    if predictions:
        account = _search(rest, index, predictions, [])
        if account is not None:  # the user's own columns say more of what to mend
            tilt = None if rest is not pool else account.tilt
            accounts.append(replace(account, strength=0.85 * account.strength, tilt=tilt))
    found = [account for account in accounts if account is not None]
    if not found:
        plain = describe_column(pool, index)
        return replace(plain, strength=plain.strength - 1)
    return max(found, key=lambda account: account.strength)


def residual_view(pool: Pool, index: int) -> View | None:
    """A column's residuals against the model's predictions."""
    predictions, rest = _predictions(pool, index)
    if not predictions or pool.is_label(index):
        return None
    return _scatter(predictions[0], column(rest, index))


def _responses(pool: Pool, index: int) -> list[_Response]:
    is_label = pool.is_label(index)
    u = pool.u[..., index]
    responses = [] if is_label else [_Response(u)]
    if not is_label and pool.slots > 2:
        responses.append(_Response(u.square().clamp_max(9), is_spread=True))
    for factor in pool.factors_of(index):
        levels = sorted(range(len(factor.values))[:12], key=lambda level: -factor.values[level])
        if is_label and len(levels) == 2:
            levels = levels[:1]
        for level in levels:
            if is_label or math.isnan(factor.values[level]):
                responses.append(_Response((factor.codes == level).float(), level=(factor, level)))
    return responses


def _errors(response: _Response) -> Tensor:
    """Each row's, less their mean, in units in which chance gives a variance of about 1."""
    errors = (response.values[:, 0] - response.values.mean(1)).double()
    return (errors - errors.mean()) / errors.std().clamp_min(1e-9)


def _context_columns(pool: Pool, index: int) -> list[Contrast]:
    """Those that have an order; of many, those that go most with the errors."""
    assert pool.context is not None
    ordered = [i for i, each in enumerate(pool.context_columns) if each.kind != "label"]
    responses = _responses(pool, index)
    if len(ordered) > _COLUMNS_SEARCHED and responses:
        errors = torch.stack([_errors(response) for response in responses]).float()
        scores = pool.context_scores[:, ordered]
        trends = [
            (errors @ part).abs().amax(0) / part.std(0).clamp_min(1e-6)
            for part in (scores, scores.abs())
        ]
        ordered = [
            ordered[i] for i in torch.maximum(*trends).topk(_COLUMNS_SEARCHED).indices.tolist()
        ]
    return [
        Contrast(
            pool.context_names[i],
            pool.context[:, i],
            pool.context[:, i, None],
            pool.context_columns[i],
        )
        for i in ordered
    ]


def _predictions(pool: Pool, index: int) -> tuple[list[Contrast], Pool]:
    """The centre and spread of each row's law, and a pool that had no part in them.

    Rows that were chosen by some companions would differ from those, even under a right model.
    """
    name = pool.names[index]
    if not pool.conditional or (pool.is_label(index) and not pool.has_two_values(index)):
        return [], pool
    if pool.predicted is not None:
        centre, spread = pool.predicted[..., index].double().T
    elif pool.slots >= 5:
        kept = (pool.slots + 1) // 2
        draws = pool.x[:, kept:, index]
        centre = draws.nanmean(1)
        spread = (draws - centre[:, None]).square().nanmean(1).sqrt()
        pool = pool.subset(slice(None), kept)
    else:
        return [], pool
    found = [Contrast(f"the model's prediction of {name}", centre, centre[:, None])]
    if not pool.is_label(index):
        found.append(Contrast(f"the model's standard deviation of {name}", spread, spread[:, None]))
    return found, pool


def _search(
    pool: Pool, index: int, coordinates: list[Contrast], factors: list[Factor]
) -> Account | None:
    responses = _responses(pool, index)
    if not responses:
        return None
    errors = torch.stack([_errors(response) for response in responses], 1)
    places = [place for along in coordinates for place in _ranges(along, responses, errors)]
    places += [place for factor in factors for place in _levels(factor, responses, errors)]
    places.sort(key=lambda place: -place.z)
    accounts = [_account(pool, index, place) for place in places[:3] if place.z > 0]
    accounts = [each for each in accounts if math.isfinite(each.observed + each.expected)]
    return max(accounts, key=lambda account: account.strength, default=None)


def _z_scores(totals: Tensor, sizes: Tensor, n: int) -> Tensor:
    """Of the errors in some rows against those in the rest, with few rows counted for less."""
    z = totals.abs() / ((sizes + 2) * (1 - sizes / n)).clamp_min(1).sqrt()
    return z * ((sizes > 2) & (sizes < n - 2))


def _ranges(along: Contrast, responses: list[_Response], errors: Tensor) -> Iterator[_Place]:
    if len(along.values) < 2:
        return
    edges = along.edges(_BINS)
    below = (along.data[:, None] <= edges).double()
    counts, totals = below.sum(0), below.T @ errors
    sizes = (counts - counts[:, None])[..., None]  # [i, j] is between edges i and j
    z = _z_scores(totals - totals[:, None], sizes, len(errors))
    # A range and the rest differ alike. Name an end, the upper before the lower, or the smaller.
    z[:, -1] *= 1.15
    z[0] *= 1.05
    z *= torch.where(sizes > 0.6 * len(errors), 0.85, 1.0)
    lower, upper, response = map(int, torch.unravel_index(z.argmax(), z.shape))
    if z.max() > 0:
        interval = float(edges[lower]), float(edges[upper])
        inside = along.inside(interval)[:, 0]
        words = f"{along.label} is {along.phrase(interval).removeprefix('at ')}"
        yield _Place(float(z.max()), responses[response], inside, words, along, interval)


def _levels(factor: Factor, responses: list[_Response], errors: Tensor) -> Iterator[_Place]:
    codes = factor.codes[:, 0].long() + 1
    sizes = codes.bincount(minlength=len(factor.values) + 1)[1:, None]
    totals = errors.new_zeros(len(sizes) + 1, len(responses)).index_add_(0, codes, errors)[1:]
    z = _z_scores(totals, sizes, len(errors))
    # Of two levels, name the one where the model is wrong, and not the one where it is right.
    raw = torch.stack([(each.values[:, 0] - each.values.mean(1)).double() for each in responses], 1)
    off = raw.new_zeros(len(sizes) + 1, len(responses)).index_add_(0, codes, raw)[
        1:
    ].abs() / sizes.clamp_min(1)
    z *= 1.1 + 0.2 * off / off.amax(0).clamp_min(1e-9)
    level, response = divmod(int(z.argmax()), len(responses))
    words = f"{factor.column.name} is {factor.name_of(level)}"
    yield _Place(
        float(z.max()), responses[response], codes == level + 1, words, factor, level=level
    )


def _account(pool: Pool, index: int, place: _Place) -> Account:
    name = pool.names[index]
    response = place.response
    if response.is_spread:  # rows that all lie to one side are far from the model's mean too
        u = pool.u[place.inside, :, index]
        if u[:, 0].mean().square() > (u[:, 0].square().mean() - u[:, 1:].square().mean()).abs() / 2:
            response = _Response(pool.u[..., index])
            place = replace(place, response=response)
    features = [response.values, response.values * place.inside[:, None]]
    if isinstance(place.along, Contrast):
        features.append(response.values * normal_scores(place.along.data[:, None]))
    tilt = tilt_of(pool, *features)
    main, total = gain(tilt[..., :1]), gain(tilt)
    strength = (total - (1 - _MAIN_EFFECT) * main - 16) * pool.n / len(tilt)
    compared = _compare(pool, index, response, place.inside)
    text = f"Where {place.words} ({int(place.inside.sum()):,} {pool.unit}), {name} {compared.text}."
    rest = _compare(pool, index, response, ~place.inside)
    gap, other = compared.observed - compared.expected, rest.observed - rest.expected
    alike = _levels_alike(place)
    if alike and isinstance(place.along, Factor):
        text += f" Likewise where {place.along.column.name} is {listing(alike)}."
    elif other / (gap or 1) < -0.25 and not response.is_spread:
        words = ("rarer", "commoner") if response.level else ("lower", "higher")
        text += f" Elsewhere it is {words[other > 0]} than expected."
    return Account(
        text, _view(pool, index, place), (name,), (), *compared[1:], "context", strength, tilt
    )


def _levels_alike(place: _Place) -> list[str]:
    """The factor's other levels that are clearly off in the same direction."""
    factor = place.along
    if not isinstance(factor, Factor):
        return []
    values = place.response.values
    gaps = values - values.mean(1, keepdim=True)
    members = torch.nn.functional.one_hot(factor.codes[:, 0].long() + 1, len(factor.values) + 1)
    members = members[:, 1:].T.to(gaps)
    z = members @ gaps[:, 0] / (members @ gaps.square().mean(1)).clamp_min(1).sqrt()
    alike = (z * z[place.level].sign() > max(4.0, abs(float(z[place.level])) / 2)).nonzero()[:, 0]
    return [factor.name_of(level) for level in alike.tolist() if level != place.level]


def _compare(pool: Pool, index: int, response: _Response, inside: Tensor) -> Comparison:
    if pool.mask is not None:
        inside = inside & pool.mask[:, index]
    if response.level is None:
        compare = compare_spreads if response.is_spread else compare_means
        return compare(raw_column(pool, index), inside)
    values = response.values[inside].double()
    observed, expected = float(values[:, 0].mean()), float(values[:, 1:].mean())
    data, model = two_shares(observed, expected)
    factor, level = response.level
    text = f"is {factor.name_of(level)} in {data} of them, where the model expects {model}"
    return Comparison(text, observed, expected)


def _view(pool: Pool, index: int, place: _Place) -> View:
    along, response = place.along, place.response
    name = pool.names[index]
    if isinstance(along, Contrast) and response.level is None and not pool.is_discrete(index):
        return _scatter(along, column(pool, index), (place.interval, EVERYWHERE))
    figure = f"{'standard deviation' if response.is_spread else 'mean'} of {name}"
    if response.level is not None:
        figure = f"share with {name} {response.level[0].name_of(response.level[1])}"
    if isinstance(along, Factor):
        levels = sorted(
            {place.level, *range(min(20, len(along.values)))}, key=along.values.__getitem__
        )
        figures = [_compare(pool, index, response, along.codes[:, 0] == each) for each in levels]
        _, data, model = zip(*figures, strict=True)
        ticks = [along.name_of(level) for level in levels]
        return bars_view(
            along.column.name, ticks, data, model, [levels.index(place.level)], ylabel=figure
        )
    edges = along.edges(_BINS).tolist()
    bins = [along.inside(interval)[:, 0] for interval in itertools.pairwise(edges)]
    bins = [inside for inside in bins if inside.any()]
    _, data, model = zip(*(_compare(pool, index, response, inside) for inside in bins), strict=True)
    x = [float(along.data[inside].mean()) for inside in bins]
    return curve_view(along.label, figure, x, data, model, region=(place.interval,))


def _scatter(along: Contrast, residual: Contrast, region: tuple[Interval, ...] = ()) -> View:
    return make_view(
        (along.label, residual.label),
        torch.stack([along.data, residual.data], -1),
        torch.stack([along.data[:, None].expand_as(residual.model), residual.model], -1),
        region,
    )
