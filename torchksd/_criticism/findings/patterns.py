"""Topics on what only a table shows: many heaps in a column, or a pattern in a pair."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._data.places import sums_by_bin
from ..._data.ranks import normal_scores
from ..._report.numbers import listing
from ..regions import MISSING, Folds, context_of, dequantized
from ..tables import Tables, pair_tables, single_tables
from .fault import Fault
from .moments import Variable
from .selector import Scope, Shape, Topic, offering
from .sizes import share_of
from .views import View, make_view, shown_rows

_FINER = 1.5  # times the gap of the plainer tables
_SMOOTH = 2  # the depth of a column's table that a smooth fault needs
_BINS = 32  # of each margin of a pair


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
