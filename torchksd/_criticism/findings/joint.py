"""Topics on how columns vary together: pairs, their differences, mixes of many, and patterns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._data.factors import show
from ..._data.places import quantiles, sums_by_bin
from ..._data.ranks import normal_scores
from ..._report.numbers import listing
from ..._runtime.tensors import ceil_div
from ..checks.dependence import choose_pairs
from ..features import joint_indicators
from ..pool.points import Pool
from ..regions import MISSING, Folds, context_of, dequantized
from ..tables import Tables, pair_tables, single_tables
from .fault import Fault, figure_name
from .moments import Variable, range_shapes, smooth_shapes
from .selector import Scope, Search, Shape, Topic, offering
from .sizes import Figure, correlation_of, deviation_of, heights, mean_of, share_of
from .views import View, bars_view, make_view, shown_rows

_MOST_PAIRS = 10
_MOST_COLUMNS = 32  # whose levels and ranges are set against each other
_MOST_WORK = 2**31  # multiplications, in a screen of all pairs
_HOPEFUL = 8.0  # a z²
_ALIKE = 0.9  # two columns with this correlation, and much the same spread, may share their units
_QUARTILES = (0.25, 0.5, 0.75)
_RANGES = {  # between these quartiles, counting from 0 for −∞
    "in the model's lowest quarter": (0, 1),
    "in the model's middle half": (1, 3),
    "in the model's upper half": (2, 4),
    "in the model's top quarter": (3, 4),
}
_FINER = 1.5  # times the gap of the plainer tables
_SMOOTH = 2  # the depth of a column's table that a smooth fault needs
_BINS = 32  # of each margin of a pair


class Part(NamedTuple):
    """One side of a product: whether a column is in some state, or its mean or its spread."""

    column: int
    form: str  # "value", "location" or "scale"
    values: Callable[[slice], Tensor]  # some rows, to (rows, slots)
    state: str = ""
    is_level: bool = False
    ranked: Callable[[slice], Tensor] | None = None  # the same, with each side ranked by itself


def pair_topics(scope: Scope) -> list[Topic]:
    """The pairs of columns whose dependence, or whose difference, is furthest off.

    A pair is offered only if it differs with each side ranked by itself, and is then weighed as it
    is. So neither a shift of one column nor a wrong share of a cluster passes for its fault.
    """
    pool = scope.pool
    if pool.dim == 1:
        return []
    u = _own_scores(pool, scope.rows)
    pairs = choose_pairs(pool)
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
    searches = [offering([shape for _, shape in shapes]) for shapes in best[:_MOST_PAIRS]]
    worst = pairs[squares.argsort(descending=True)[: 2 * _MOST_PAIRS]].tolist()
    alike = [(a, b) for a, b in worst if _share_units(scope, a, b)]
    searches += [_difference(scope, a, b) for a, b in alike[:3]]
    return [Topic(search, 1 / len(pairs)) for search in searches]


def mix_topics(scope: Scope, directions: Tensor, tested: Tensor | None = None) -> list[Topic]:
    """Along (d, k) directions in `pool.u`, on the rows that had no part in choosing them."""
    along = scope.pool.u @ directions
    along = along if tested is None else along.masked_fill(~tested[:, None, None], math.nan)
    factor = 1.0 if tested is None else len(tested) / max(1, int(tested.sum()))
    return [
        Topic(_mix(scope, direction, t), 1 / (2 * directions.shape[1]), gain_factor=factor)
        for direction, t in zip(directions.T, along.unbind(2), strict=True)
    ]


def _mix(scope: Scope, direction: Tensor, t: Tensor) -> Search:
    """The shapes of the values t along one direction, which is named by its leading columns."""
    pool = scope.pool
    sizes, leading = direction.abs().topk(min(5, pool.dim))
    named = leading[sizes > sizes[0] / 4].tolist()
    if any(pool.columns[index].kind == "label" for index in named):  # their codes mean nothing
        return offering([])
    names = tuple(pool.names[index] for index in named)
    t = (t - t[:, 1:].nanmean()) * direction[leading[0]].sign()
    t = t / t[:, 1:].square().nanmean().sqrt().clamp_min(1e-12)
    name = f"a standardised mix of the columns ({listing(names)})"
    variable = Variable.derived(scope, name, names, t)
    smooth = _as_kind("direction", smooth_shapes(variable))
    ranges = range_shapes(variable)
    return offering(smooth, lambda chances: _as_kind("direction", ranges(chances)))


def _as_kind(kind: str, shapes: Sequence[Shape]) -> list[Shape]:
    """The same shapes and sentences, as faults of another kind."""
    return [replace(s, fault=replace(s.fault, kind=kind, form=s.fault.kind)) for s in shapes]


def _own_scores(pool: Pool, rows: slice, columns: slice | list[int] = slice(None)) -> Tensor:
    """`pool.u`, ranked again on each side. Tied values keep their score, as it must be the same."""
    u = pool.u[rows][..., columns]
    if pool.weights is not None:  # the ranks of the rows are not those of their population
        return u
    parts = [normal_scores(u[:, :1]), normal_scores(u[:, 1:])]
    is_tied = torch.zeros(pool.dim, dtype=torch.bool, device=u.device)
    is_tied[[factor.index for factor in pool.factors]] = True
    if pool.mask is not None:
        is_tied |= ~pool.mask.all(0)
    return torch.where(is_tied[columns], u, torch.cat(parts, 1))


def _squares_of_pairs(u: Tensor, pairs: Tensor) -> Tensor:
    """The z² of the difference in each pair's correlation, after Fisher's transformation."""
    u = u[:: ceil_div(u.shape[0] * u.shape[1] * len(pairs) * 16, _MOST_WORK)]
    correlations = []
    for side in (u[:, 0], u[:, 1:].flatten(0, 1)):
        unit = torch.nn.functional.normalize((side - side.mean(0)).T, dim=1)
        products = [(unit[part[:, 0]] * unit[part[:, 1]]).sum(1) for part in pairs.split(64)]
        correlations.append(torch.cat(products).clamp(-0.9999, 0.9999).atanh())
    return len(u) * (correlations[0] - correlations[1]).square()


def _correlation(scope: Scope, a: int, b: int) -> Shape:
    """The correlation of two columns' normal scores, adjusted for their means and spreads."""
    pool, u = scope.pool, scope.pool.u[scope.rows]
    first, second = (Variable.of_column(scope, index) for index in (a, b))
    names = first.columns + second.columns

    def scores() -> tuple[Tensor, Tensor]:
        both = _own_scores(pool, slice(None), [a, b]) + 0 * pool.x[..., [a, b]]
        return both[..., 0], both[..., 1]

    subject = f"the errors in {listing(names)}" if pool.conditional else listing(names)
    fault = Fault("dependence", names, subject)
    shape = Shape(
        fault, u[..., a] * u[..., b], correlation_of(scores), partial(first.scatter, second)
    )
    return shape.adjusted_for(*(u[..., index] ** power for index in (a, b) for power in (1, 2)))


def _parts(pool: Pool) -> Iterator[Part]:
    """The levels; and unless the rows are wide, each column's mean, its spread and its ranges."""
    bits = [(each, each.values.index(max(each.values))) for each in pool.factors if each.is_binary]
    for factor, level in joint_indicators(pool).levels + bits[:_MOST_COLUMNS]:
        is_level = partial(_is_in, factor.codes, level - 1, level)
        yield Part(factor.index, "value", is_level, factor.name_of(level), is_level=True)
    for index in range(pool.dim if pool.dim <= _MOST_COLUMNS else 0):
        if pool.is_label(index):
            continue
        x, own = pool.x[..., index], pool.u[..., index]
        for form, power in (("location", 1), ("scale", 2)):
            ranked = partial(_ranked_power, pool, index, power)
            yield Part(index, form, partial(_power, own, power), ranked=ranked)
        if not pool.is_discrete(index):
            own = own.where(~x.isnan(), math.nan)
            model = quantiles(own[:, 1:], _QUARTILES)
            data = quantiles(own[:, 0], _QUARTILES) if pool.weights is None else model
            by_slot = torch.stack([data, *[model] * (pool.slots - 1)], 1)
            ends, own_ends = [-math.inf, *model, math.inf], [-math.inf, *by_slot, math.inf]
            for state, (low, high) in _RANGES.items():
                values = partial(_is_in, own, ends[low], ends[high])
                ranked = partial(_is_in, own, own_ends[low], own_ends[high])
                yield Part(index, "value", values, state, ranked=ranked)
        elif not pool.conditional:
            for edge in quantiles(x, _QUARTILES).unique().tolist():
                state = f"above {show(edge, pool.columns[index])}"
                yield Part(index, "value", partial(_is_in, x, edge, math.inf), state)


def _is_in(x: Tensor, low: Any, high: Any, rows: slice) -> Tensor:
    return ((x[rows] > low) & (x[rows] <= high)).float()


def _power(u: Tensor, power: int, rows: slice) -> Tensor:
    return u[rows].clamp(-3, 3) ** power


def _ranked_power(pool: Pool, index: int, power: int, rows: slice) -> Tensor:
    return _power(_own_scores(pool, rows, [index])[..., 0], power, slice(None))


def _worst_products(scope: Scope, u: Tensor) -> list[tuple[float, Part, Part]]:
    """The states and the other parts whose covariance differs most between the two sides."""
    parts = list(_parts(scope.pool))
    if not parts:
        return []
    stride = ceil_div(u.shape[0] * u.shape[1] * len(parts) ** 2, _MOST_WORK)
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
    condition = f"{names[0]} is {given.state}"
    column = None if pool.conditional else variable.column
    details = {"given": condition, "value": other.state, "column": column}
    fault = Fault("dependence", names, subject, other.form, details)

    def view() -> View:
        sizes = [scope.size(figure(each)) for each in (True, False)]
        return bars_view((condition, figure_name(fault)), ["yes", "no"], heights(sizes), 0)

    state, values = given.values(scope.rows), other.values(scope.rows)
    simpler = [state, values]
    if other.form == "scale":  # a wrong mean in that state is no wrong spread
        simpler += [variable.u[scope.rows], state * variable.u[scope.rows]]
    shape = Shape(fault, state * values, figure(True), view, searched=4 if given.is_level else 20)
    return shape.adjusted_for(*simpler)


def _share_units(scope: Scope, a: int, b: int) -> bool:
    """Whether two columns differ by far less than they vary, as two dates may."""
    if scope.pool.conditional or scope.pool.is_label(a) or scope.pool.is_label(b):
        return False
    x = _complete_pairs(scope, a, b)
    return len(x) >= 8 and bool(x.diff().var() < 2 * (1 - _ALIKE) * x.var(0).min())


def _complete_pairs(scope: Scope, a: int, b: int) -> Tensor:
    x = scope.pool.x[scope.rows, :2, [a, b]].flatten(0, 1)
    return x[~x.isnan().any(1)]


def _difference(scope: Scope, a: int, b: int) -> Search:
    """The ranges of the larger column less the smaller, whose order or gap may be wrong."""
    pool = scope.pool
    a, b = (a, b) if _complete_pairs(scope, a, b).diff().mean() < 0 else (b, a)
    names = pool.names[a], pool.names[b]
    variable = Variable.derived(scope, " − ".join(names), names, pool.x[..., a] - pool.x[..., b])
    ranges = range_shapes(variable, 0.0)
    return lambda chances: _as_kind("dependence", ranges(chances))


# --------------------------------------------------------------------------------------------------
# What only a table shows: a pattern in a pair, or many heaps in a column.
# --------------------------------------------------------------------------------------------------


def pattern_topics(scope: Scope, columns: Sequence[int]) -> list[Topic]:
    """The best table of one of these columns, and of one beside another or beside the context.

    Any fault shows in some table. So one is offered only if it shows far more than plainer ones do.
    """
    pool, columns = dequantized(scope.pool), list(columns)
    points = pool.u[..., columns].masked_fill(pool.x[..., columns].isnan(), MISSING)
    context, device = context_of(pool), pool.x.device
    counted = Tables(Folds(pool), points, context)

    def best_of(tables: Tensor, merits: Tensor, plainer: Tensor) -> tuple[list[int], Tensor] | None:
        found = merits.sum(1).amax(1)
        best = int(found.where(found > _FINER * plainer, -math.inf).argmax())
        if not found[best] > _FINER * plainer[best]:
            return None
        return tables[best].tolist(), counted.region(tables[best].expand(2, -1))

    topics = []
    singles = single_tables(len(columns), device)
    merits = counted.merits(singles)
    if found := best_of(singles, merits, merits.sum(1)[:, :_SMOOTH].amax(1).clamp_min(0)):
        (first, _), region = found
        shape = _heaps(Variable.of_column(scope, columns[first]), region)
        topics.append(Topic(offering([shape]), 1 / pool.dim))
    pairs = pair_tables(len(columns), context.shape[1], device)
    if not len(pairs):
        return topics
    alone = pad(merits.sum(1).amax(1).clamp_min(0), (0, context.shape[1]))[pairs].amax(1)
    merits = counted.merits(pairs)
    if found := best_of(pairs, merits, alone.maximum(merits.sum(1)[:, 0])):
        (first, second), region = found
        shape = _pattern(_input(scope, columns, first), _input(scope, columns, second), region)
        topics.append(Topic(offering([shape]), 1 / pool.dim**2))
    return topics


def _heaps(variable: Variable, region: Tensor) -> Shape:
    def view() -> View:
        errors = variable.errors[shown_rows(variable.scope.pool)]
        histogram = make_view((variable.errors_name,), errors[:, 0], errors[:, 1:])
        return replace(histogram, kind="heaps")

    fault = Fault("range", variable.columns, variable.errors_name, "heaps")
    return Shape(fault, region[variable.scope.rows], share_of(lambda: region), view)


def _pattern(first: Variable, second: Variable, region: Tensor) -> Shape:
    """It is adjusted for its own margins, so that a fault of one column does not pass for it."""
    rows, names = first.scope.rows, (first.errors_name, second.errors_name)

    def margin(variable: Variable) -> Tensor:
        """The model's share of the region at each value of one input."""
        bins = (torch.special.ndtr(variable.u[rows]) * _BINS).long().clamp_max(_BINS - 1)
        terms = torch.stack([region[rows, 1:], torch.ones_like(region[rows, 1:])], -1)
        inside, counts = sums_by_bin(terms.flatten(0, 1), bins[:, 1:].flatten(), _BINS).T
        return ((inside + 0.5) / (counts + 1))[bins]

    fault = Fault("dependence", first.columns + second.columns, listing(names), "pattern")
    shape = Shape(fault, region[rows], share_of(lambda: region), partial(first.scatter, second))
    return shape.adjusted_for(margin(first), margin(second))


def _input(scope: Scope, columns: list[int], number: int) -> Variable:
    """One of the columns; or after those, one of the context, alike at all the points of a row."""
    pool, index = scope.pool, number - len(columns)
    if index < 0 or pool.context is None:
        return Variable.of_column(scope, columns[number])
    x = pool.context[:, index, None]
    x, u = (each.expand(-1, pool.slots) for each in (x, normal_scores(x)))
    return Variable(scope, pool.context_columns[index], (), x, u)
