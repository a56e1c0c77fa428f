"""Topics on how columns vary together: pairs, their differences, and mixes of many."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.factors import show
from ..._data.places import quantiles
from ..._data.ranks import normal_scores
from ..._report.numbers import listing
from ..checks.dependence import choose_pairs
from ..features import joint_indicators
from ..pool.points import Pool
from .fault import Fault, figure_name
from .moments import Variable, range_shapes, smooth_shapes
from .sizes import Figure, correlation_of, deviation_of, mean_of, share_of
from .terms import Scope, Shape, Topic
from .views import View, bars_view, make_view, shown_rows

_MOST_PAIRS = 10
_MOST_COLUMNS = 32  # whose levels and ranges are set against each other
_MOST_WORK = 2**31  # multiplications, in a screen of all pairs
_HOPEFUL = 8.0  # a z²
_ALIKE = 0.9  # two columns with this correlation, and much the same spread, may share their units
_RANGES = {  # between these quartiles, counting from 0 for −∞
    "in the model's lowest quarter": (0, 1),
    "in the model's middle half": (1, 3),
    "in the model's upper half": (2, 4),
    "in the model's top quarter": (3, 4),
}


class Part(NamedTuple):
    """One side of a product: whether a column is in some state, or its mean or its spread."""

    column: int
    form: str  # "value", "location" or "scale"
    values: Callable[[slice], Tensor]  # some rows, to (rows, slots)
    state: str = ""
    is_level: bool = False
    ranked: Callable[[slice], Tensor] | None = None  # the same, with each side ranked by itself


def pair_topics(scope: Scope) -> list[Topic]:
    """A pair is offered only if it differs with each side ranked by itself, and is then weighed as
    it is. So neither a shift of one column nor a wrong share of a cluster passes for its fault.
    """
    pool = scope.pool
    if pool.dim == 1:
        return []
    u = _own_scores(pool, scope.rows)
    pairs = choose_pairs(pool)
    share = 1 / len(pairs)
    squares = _squares_of_pairs(u, pairs)
    found: dict[tuple[int, ...], list[tuple[float, Shape]]] = {}
    for square, place in zip(*squares.topk(min(_MOST_PAIRS, len(pairs))), strict=True):
        a, b = pairs[place].tolist()
        is_hopeful = square > _HOPEFUL / 2 or pool.weights is not None
        if is_hopeful and not (pool.is_label(a) or pool.is_label(b)):
            found[a, b] = [(float(square), _correlation(scope, a, b))]
    for square, given, other in _worst_products(scope, u):
        shapes = found.setdefault(tuple(sorted((given.column, other.column))), [])
        shapes += [(square - 6, _given(scope, given, other))] if len(shapes) < 4 else []
    best = sorted(found.values(), key=lambda shapes: -max(square for square, _ in shapes))
    topics = [_fixed([shape for _, shape in shapes], share) for shapes in best[:_MOST_PAIRS]]
    return topics + _differences(scope, pairs[squares.argsort(descending=True)])


def mix_topics(scope: Scope, directions: Tensor, tested: Tensor | None = None) -> list[Topic]:
    """Along (d, k) directions in `pool.u`, on the rows that had no part in choosing them."""
    along = scope.pool.u @ directions
    along = along if tested is None else along.masked_fill(~tested[:, None, None], math.nan)
    factor = 1.0 if tested is None else len(tested) / max(1, int(tested.sum()))
    return [
        Topic(_mix(scope, direction, t), 1 / (2 * directions.shape[1]), gain_factor=factor)
        for direction, t in zip(directions.T, along.unbind(2), strict=True)
    ]


def _mix(scope: Scope, direction: Tensor, t: Tensor) -> Callable[[Tensor], list[Shape]]:
    pool = scope.pool
    sizes, leading = direction.abs().topk(min(5, pool.dim))
    named = leading[sizes > sizes[0] / 4].tolist()
    if any(pool.columns[index].kind == "label" for index in named):  # their codes mean nothing
        return lambda chances: []
    names = tuple(pool.names[index] for index in named)
    t = (t - t[:, 1:].nanmean()) * direction[leading[0]].sign()
    t = t / t[:, 1:].square().nanmean().sqrt().clamp_min(1e-12)
    variable = Variable.derived(
        f"a standardised mix of the columns ({listing(names)})", names, t, pool.weights
    )
    smooth, ranges = smooth_shapes(variable, scope), range_shapes(variable, scope)
    fixed = [_as_kind("direction", shape) for shape in smooth]
    return lambda chances: fixed + [_as_kind("direction", shape) for shape in ranges(chances)]


def _fixed(shapes: list[Shape], share: float) -> Topic:
    return Topic(lambda chances: shapes, share)


def _as_kind(kind: str, shape: Shape) -> Shape:
    return replace(shape, fault=replace(shape.fault, kind=kind, form=shape.fault.kind))


def _own_scores(pool: Pool, rows: slice, columns: slice | list[int] = slice(None)) -> Tensor:
    """`pool.u`, ranked again on each side. Tied values keep their score, as it must be the same."""
    u = pool.u[rows][..., columns]
    if pool.weights is not None:  # the ranks of the rows are not those of their population
        return u
    parts = [normal_scores(side.flatten(0, 1)).view(side.shape) for side in (u[:, :1], u[:, 1:])]
    is_tied = torch.zeros(pool.dim, dtype=torch.bool, device=u.device)
    is_tied[[factor.index for factor in pool.factors]] = True
    if pool.mask is not None:
        is_tied |= ~pool.mask.all(0)
    return torch.where(is_tied[columns], u, torch.cat(parts, 1))


def _squares_of_pairs(u: Tensor, pairs: Tensor) -> Tensor:
    """The z² of the difference in each pair's correlation."""
    u = u[:: -(-u.shape[0] * u.shape[1] * len(pairs) * 16 // _MOST_WORK)]
    correlations = []
    for side in (u[:, 0], u[:, 1:].flatten(0, 1)):
        unit = torch.nn.functional.normalize((side - side.mean(0)).T, dim=1)
        products = [(unit[part[:, 0]] * unit[part[:, 1]]).sum(1) for part in pairs.split(64)]
        correlations.append(torch.cat(products).clamp(-0.9999, 0.9999).atanh())
    return len(u) * (correlations[0] - correlations[1]).square()


def _correlation(scope: Scope, a: int, b: int) -> Shape:
    pool, u = scope.pool, scope.pool.u[scope.rows]
    first, second = (Variable.of_column(scope, index) for index in (a, b))
    names = first.columns + second.columns

    def scores() -> tuple[Tensor, Tensor]:
        both = _own_scores(pool, slice(None), [a, b]) + 0 * pool.x[..., [a, b]]
        return both[..., 0], both[..., 1]

    def view() -> View:
        points = torch.stack([first.errors, second.errors], -1)[shown_rows(pool)]
        return make_view((first.errors_name, second.errors_name), points[:, 0], points[:, 1:])

    subject = f"the errors in {listing(names)}" if pool.conditional else listing(names)
    shape = Shape(
        Fault("dependence", names, subject), u[..., a] * u[..., b], correlation_of(scores), view
    )
    return shape.over(*(u[..., index] ** power for index in (a, b) for power in (1, 2)))


def _parts(pool: Pool) -> list[Part]:
    levels = joint_indicators(pool).levels
    levels += [(f, f.values.index(max(f.values))) for f in pool.factors if f.is_binary][
        :_MOST_COLUMNS
    ]
    parts = [
        Part(f.index, "value", partial(_is_level, f.codes, level), f.name_of(level), True)
        for f, level in levels
    ]
    for index in range(pool.dim if pool.dim <= _MOST_COLUMNS else 0):
        if pool.is_label(index):
            continue
        x, own = pool.x[..., index], pool.u[..., index]
        for form, power in (("location", 1), ("scale", 2)):
            ranked = partial(_ranked_power, pool, index, power)
            parts.append(Part(index, form, partial(_power, own, power), ranked=ranked))
        if not pool.is_discrete(index):
            own = own.where(~x.isnan(), math.nan)
            data, model = (quantiles(side, [0.25, 0.5, 0.75]) for side in (own[:, 0], own[:, 1:]))
            data = data if pool.weights is None else model
            by_side = torch.stack([data, *[model] * (pool.slots - 1)], 1)
            for state, (low, high) in _RANGES.items():
                values, ranked = (
                    partial(_is_in, own, ends[low], ends[high])
                    for ends in ([-math.inf, *model, math.inf], [-math.inf, *by_side, math.inf])
                )
                parts.append(Part(index, "value", values, state, ranked=ranked))
        elif not pool.conditional:
            for edge in quantiles(x, [0.25, 0.5, 0.75]).unique().tolist():
                state = f"above {show(edge, pool.columns[index])}"
                parts.append(Part(index, "value", partial(_is_in, x, edge, math.inf), state))
    return parts


def _is_level(codes: Tensor, level: int, rows: slice) -> Tensor:
    return (codes[rows] == level).float()


def _is_in(x: Tensor, low: Any, high: Any, rows: slice) -> Tensor:
    return ((x[rows] > low) & (x[rows] <= high)).float()


def _power(u: Tensor, power: int, rows: slice) -> Tensor:
    return u[rows].clamp(-3, 3) ** power


def _ranked_power(pool: Pool, index: int, power: int, rows: slice) -> Tensor:
    return _power(_own_scores(pool, rows, [index])[..., 0], power, slice(None))


def _worst_products(scope: Scope, u: Tensor) -> list[tuple[float, Part, Part]]:
    """The states and the other parts whose covariance differs most between the two sides."""
    parts = _parts(scope.pool)
    if not parts:
        return []
    stride = -(-u.shape[0] * u.shape[1] * len(parts) ** 2 // _MOST_WORK)
    rows = slice(0, None, scope.rows.step * stride)
    values = torch.stack([(part.ranked or part.values)(rows) for part in parts], -1)
    covariances, variance = [], values.new_zeros(())
    for side in (values[:, 0], values[:, 1:].flatten(0, 1)):
        gaps = side - side.mean(0)
        covariances.append(gaps.T @ gaps / len(gaps))
        variance = variance + (gaps.square().T @ gaps.square() + 1) / (2 * len(gaps))
    squares = len(values) * (covariances[0] - covariances[1]).square() / variance
    owners = torch.tensor([part.column for part in parts], device=u.device)
    is_state = torch.tensor([part.form == "value" for part in parts], device=u.device)
    squares *= (owners[:, None] != owners) * is_state[:, None]
    squares = torch.where(is_state, squares.triu(1), squares)  # two states are one pair
    best = squares.flatten().topk(min(20 * _MOST_PAIRS, squares.numel()))
    return [
        (square, parts[place // len(parts)], parts[place % len(parts)])
        for square, place in zip(best.values.tolist(), best.indices.tolist(), strict=True)
        if square > _HOPEFUL
    ]


def _given(scope: Scope, given: Part, other: Part) -> Shape:
    """Among the points in one state: the share of another, or a column's mean or spread."""
    pool, everything = scope.pool, slice(None)
    variable = Variable.of_column(scope, other.column)
    names = pool.names[given.column], pool.names[other.column]

    def figure(is_given: bool) -> Figure:
        def values() -> Tensor:
            x = other.values(everything) if other.form == "value" else variable.errors
            counts = given.values(everything) == is_given
            if pool.mask is not None:
                counts &= pool.mask[:, [given.column, other.column]].all(1, keepdim=True)
            return x.where(counts if other.is_level else counts & ~variable.x.isnan(), math.nan)

        if other.form == "scale":
            return deviation_of(values)
        return share_of(values) if other.form == "value" else mean_of(values)

    subject = names[1] if other.form == "value" else variable.errors_name
    details = {"given": f"{names[0]} is {given.state}", "value": other.state}
    details |= {} if pool.conditional else {"column": variable.column}  # type: ignore[dict-item]
    fault = Fault("dependence", names, subject, other.form, details)

    def view() -> View:
        data, model, *_ = zip(*(scope.size(figure(each)) for each in (True, False)), strict=True)
        return bars_view(
            str(details["given"]), ["yes", "no"], data, model, [0], ylabel=figure_name(fault)
        )

    state, values = given.values(scope.rows), other.values(scope.rows)
    simpler = [state, values]
    if other.form == "scale":  # a wrong mean in that state is no wrong spread
        simpler += [variable.u[scope.rows], state * variable.u[scope.rows]]
    searched = 4 if given.is_level else 20
    return Shape(fault, state * values, figure(True), view, searched=searched).over(*simpler)


def _differences(scope: Scope, pairs: Tensor) -> list[Topic]:
    """Of columns in the same units, such as two dates, whose order or gap may be wrong."""
    pool = scope.pool
    topics = []
    for a, b in [] if pool.conditional else pairs[: 2 * _MOST_PAIRS].tolist():
        x = pool.x[scope.rows, :2, [a, b]].flatten(0, 1)
        x = x[~x.isnan().any(1)]
        if pool.is_label(a) or pool.is_label(b) or len(x) < 8:
            continue
        if not (x[:, 1] - x[:, 0]).var() < 2 * (1 - _ALIKE) * x.var(0).min():
            continue
        first, second = (a, b) if (x[:, 0] - x[:, 1]).mean() > 0 else (b, a)
        name = f"{pool.names[first]} − {pool.names[second]}"
        x = pool.x[..., first] - pool.x[..., second]
        variable = Variable.derived(name, (pool.names[first], pool.names[second]), x, pool.weights)
        ranges = range_shapes(variable, scope, more_edges=(0.0,))
        topics.append(Topic(partial(_of_difference, ranges), 1 / len(pairs)))
    return topics[:3]


def _of_difference(ranges: Callable[[Tensor], list[Shape]], chances: Tensor) -> list[Shape]:
    return [_as_kind("dependence", shape) for shape in ranges(chances)]
