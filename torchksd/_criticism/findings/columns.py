"""A column as a topic: its shapes as a number, and the share of each of its values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from ..._data.factors import NO_LEVEL, Factor, show
from ..._data.places import Covariate, quantiles, without_echoes
from ..._data.ranks import nan_moments, normal_scores
from ..._data.sample import Column
from ..._report.numbers import percent
from ..._runtime.tensors import thin
from ..features import trends, waves
from ..pool.points import Pool, drifts_with_errors, less_companions
from .fault import Fault
from .moments import Variable, counts_by_bin, deviance, range_shapes, smooth_shapes
from .selector import Scope, Search, Shape, Topic, is_strong, offering
from .sizes import SHARE, Figure, share_of
from .views import View, bars_view

_MOST_COLUMNS = 12  # of wider rows, those that are furthest off
_MOST_BARS = 24
_LEVELS_IN_PLACES = 8
_FREQUENCIES = (0.6, 1.5, 3.0, 6.0, 12.0)
_MOST_ROWS = 2048  # in which a sharp end is sought
_MISSED_ROWS = 7  # chance leaves out so many once in a thousand times
_RELIABLE = 5  # predictions from draws must vary this many times as much as their noise


def suspect_columns(scope: Scope) -> list[int]:
    """All the columns; or of wide rows, those with the largest z² of a wave or of a level."""
    pool = scope.pool
    if pool.dim <= _MOST_COLUMNS:
        return list(range(pool.dim))
    u = pool.u[scope.rows]
    along = None if pool.context is None else trends(pool)[scope.rows]
    parts = []
    for columns in pool.workspace.slices_in_cache(pool.dim, 128 * len(u) * pool.slots):
        gaps = pool.weighted(less_companions(waves(u[..., columns], _FREQUENCIES)), scope.rows)
        squares = gaps.sum(0).square() / (gaps.square().sum(0) + 1)
        if along is not None:
            by_context = (along.T @ gaps).square() / (along.T.square() @ gaps.square() + 1)
            squares = squares.maximum(by_context.amax(0))
        parts.append(squares.view(2 * len(_FREQUENCIES), -1).amax(0))
    worst = torch.cat(parts)
    for factor in pool.factors:
        counts = _counts(factor, scope.rows, u.new_full((pool.slots, len(u)), 1 / pool.slots))
        gap = deviance(counts, counts.new_tensor(len(u))).max()
        worst[factor.index] = worst[factor.index].maximum(gap.to(worst))
    return worst.topk(_MOST_COLUMNS).indices.tolist()


def column_topic(
    scope: Scope, index: int, more: Sequence[Shape] = (), covariates: Sequence[Covariate] = ()
) -> Topic:
    """With `more` shapes and `covariates` than any column has."""
    pool = scope.pool
    variable = Variable.of_column(scope, index)
    searches = [level_shapes(scope, factor, variable) for factor in pool.factors_of(index)]
    fixed = list(more)
    if not pool.is_label(index):
        scaled = variable.on_its_scale()
        fixed += smooth_shapes(scaled)
        searches.append(range_shapes(variable, raw=True))
        if variable.conditional and not variable.is_discrete:
            searches.append(range_shapes(scaled))
    predicted = without_echoes(_predictions(pool, index, variable), scope.pool.covariates)
    known = [*scope.pool.covariates, *predicted, *covariates]
    return Topic(offering(fixed, *searches), 1 / pool.dim, known)


def level_shapes(scope: Scope, factor: Factor, variable: Variable | None = None) -> Search:
    """The levels that are furthest off, and those that may be off in some places."""
    pool = scope.pool
    is_label = bool(factor.part) or variable is None or pool.is_label(factor.index)
    values = factor.values

    @cache
    def shape(level: int) -> Shape:
        value, is_missing = values[level], math.isnan(values[level])
        figure = _share(pool, factor, level)
        view = partial(levels_view, scope, factor, level)
        if variable is not None and factor.is_binary and variable.exact and {*values} == {0, 1}:
            figure = replace(variable.mean(), link=SHARE)
        if variable is not None and not (is_label or is_missing):
            view = partial(variable.view, (math.nextafter(value, -math.inf), value), raw=True)
        columns = () if variable is None else variable.columns
        details = {"value": factor.name_of(level)}
        is_special = is_missing or (value == 0 and not is_label)  # these are the usual suspects
        inside, forms = (factor.codes[scope.rows] == level).float(), []
        if variable is not None and variable.conditional and not is_label and is_strong(inside):
            # A value that is mixed into all rows alike gains most where the model makes it rare.
            sizes = variable.errors[scope.rows].abs()
            forms = [inside * sizes, inside * sizes.square()]
        return Shape(
            Fault("value", columns, factor.column.name, details=details),
            inside,
            figure,
            view,
            share=0.5 if is_special or not is_label else 1.0,
            searched=1 if is_special or factor.is_binary else len(values),
            forms=tuple(forms),
            key="missing" if is_missing else factor.part,
            has_places=is_label or is_missing,
        )

    @cache
    def zero_in_places(level: int) -> Shape:
        """Zeros that are mixed into all rows alike show most in some, so it adjusts for those."""
        assert variable is not None
        zero, sizes = shape(level), variable.errors[scope.rows].abs()
        alike = replace(zero, forms=(zero.values * sizes, zero.values * sizes.square()))
        return replace(zero, adjust_for=(alike,), has_places=True)

    def shapes(chances: Tensor) -> list[Shape]:
        if factor.is_binary:  # each of two shares tells the other
            return [shape(values.index(max(values)))]
        counts = _counts(factor, scope.rows, chances)
        gaps = deviance(counts, counts.new_tensor(chances.shape[1]))
        levels = gaps.topk(min(2, len(values))).indices.tolist()
        levels += factor.zero_and_missing
        if is_label and pool.conditional and not factor.part:
            levels += range(min(len(values), _LEVELS_IN_PLACES))
        found = [shape(level) for level in dict.fromkeys(levels)]
        if pool.conditional and not is_label and 0 in values:
            found.append(zero_in_places(values.index(0)))
        return found

    return shapes


def plain_view(scope: Scope, index: int) -> View:
    """A column in its own shape, with nothing marked."""
    factors = scope.pool.factors_of(index) if scope.pool.is_label(index) else []
    return levels_view(scope, factors[0]) if factors else Variable.of_column(scope, index).view()


def levels_view(scope: Scope, factor: Factor, *named: int) -> View:
    """Bars of the shares of a factor's commonest levels, with the `named` ones marked."""
    levels = list(dict.fromkeys([*named, *range(len(factor.values))]))[:_MOST_BARS]
    if not (factor.part or factor.column.kind == "label") and len(levels) > 2:
        levels = list(named) or levels  # the missing cells of a column of numbers
    levels.sort(key=lambda level: (math.isnan(factor.values[level]), factor.values[level]))
    ticks = [factor.name_of(level).removeprefix("on a ").removeprefix("in ") for level in levels]
    shares = scope.percentages(_share(scope.pool, factor, level) for level in levels)
    label = f"{factor.column.name}, by {factor.part}" if factor.part else factor.column.name
    marked = [levels.index(level) for level in named]
    return bars_view((label, f"% of {scope.pool.unit}"), ticks, shares, *marked)


def misspelt_labels(pool: Pool) -> list[str]:
    """Notes on labels that one side lacks, but for their case or their spaces."""
    notes = []
    for index, column in enumerate(pool.columns):
        if len({_bare(label) for label in column.labels}) == len(column.labels):
            continue
        data, model = (
            {column.labels[int(code)] for code in part[~part.isnan()].unique().tolist()}
            for part in (pool.x[:, 0, index], pool.x[:, 1:, index])
        )
        spellings = {_bare(label): label for label in sorted(model)}
        pairs = [(own, spellings[_bare(own)]) for own in data - model if _bare(own) in spellings]
        spellings = {_bare(label): label for label in sorted(data)}
        pairs += [(spellings[_bare(own)], own) for own in model - data if _bare(own) in spellings]
        if pairs:
            ours, theirs = min(pairs)
            notes.append(
                f"In {column.name}, the data have {ours!r} and the model has {theirs!r}, which "
                "differ only by case or spaces. They were taken for two labels."
            )
    return notes


def truncation_notes(pool: Pool, names: set[str]) -> list[str]:
    """For one of these columns whose data end sharply, where the model has much more to come."""
    for index in [index for index, name in enumerate(pool.names) if name in names][:_MOST_COLUMNS]:
        if pool.is_label(index):
            continue
        points = thin(pool.x[..., index], at_most=_MOST_ROWS)
        scores = normal_scores(points[..., None])[:, 0, 0]
        for side, word in ((1, "below"), (-1, "above")):
            edge = (side * pool.x[:, 0, index]).nan_to_num(math.inf).min()
            share = float((side * points[:, 1:] < edge).double().mean())
            last, first, second = quantiles(side * scores, [0.0, 0.05, 0.1])
            is_sharp = first - last <= 2 * (second - first)  # a tail would thin out
            if is_sharp and share > 0.01 and share * pool.n > _MISSED_ROWS:
                return [
                    f"No row has {pool.names[index]} {word} "
                    f"{show(side * float(edge), pool.columns[index])}, where the model expects "
                    f"{percent(share)}. If such rows are never recorded, as below a deductible, "
                    "truncate the law: see 'A truncated law' in docs/recipes.md."
                ]
    return []


def _bare(label: str) -> str:
    return "".join(label.split()).casefold()


def _share(pool: Pool, factor: Factor, level: int) -> Figure:
    counted = None if pool.mask is None else pool.mask[:, factor.index, None]
    return share_of(lambda: factor.codes == level, counted)


def _counts(factor: Factor, rows: slice, chances: Tensor) -> Tensor:
    """(levels, 2): the observed and the expected count of each level."""
    codes, count = factor.codes[rows].long(), len(factor.values)
    return counts_by_bin(codes.masked_fill(codes == NO_LEVEL, count), chances, count)


def _predictions(pool: Pool, index: int, variable: Variable) -> list[Covariate]:
    """The centre and the spread of each row's law, if they are known well enough to name rows."""
    is_label = pool.is_label(index)
    if not pool.conditional or (is_label and not pool.has_two_values(index)):
        return []
    name = variable.column.name
    if variable.predicted is not None:
        centres, spreads = variable.predicted.T
        found = {f"the predicted {name}": centres}
        found |= {} if is_label else {f"the predicted spread of {name}": spreads}
    else:
        centres = variable.x.nanmean(1)  # of all the points alike
        noise = (variable.x - centres[:, None]).square().nanmean() / (pool.slots - 1)
        is_reliable = nan_moments(centres, 0)[1] > _RELIABLE * noise
        found = {f"the predicted {name}": centres} if is_reliable else {}
    return [
        Covariate(Column(label), values)
        for label, values in found.items()
        if not drifts_with_errors(values[:, None], variable.u[:, :1])
    ]
