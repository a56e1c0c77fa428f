"""The shapes and places that sequences add: lags, repeats, the position and recent errors."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...._data import Column
from ...features.history import History
from ...features.labels import Labels
from ...features.places import Covariate
from ...findings.columns import column_topic, level_shapes, suspect_columns
from ...findings.fault import Fault
from ...findings.joint import pair_topics
from ...findings.labels import confidence_shape, rank_shapes
from ...findings.sizes import correlation_of, share_of
from ...findings.terms import Scope, Shape, Topic
from ...findings.views import View, curve_view
from ...pool.factors import NO_LEVEL, Factor
from ...pool.odds import Odds
from ...pool.sides import less_companions, sides


def number_topics(history: History, scope: Scope) -> list[Topic]:
    columns = [
        column_topic(scope, index, _lags(history, scope, index), _past(history, scope, index))
        for index in suspect_columns(scope)
    ]
    return columns + pair_topics(scope)


def token_topics(history: History, labels: Labels, scope: Scope) -> list[Topic]:
    assert history.repeats is not None
    repeats = history.repeats[scope.pool.numbers]
    odds = Odds(*(part[scope.pool.numbers] for part in labels.odds))
    labels = replace(labels, odds=odds)
    confidence = confidence_shape(scope, odds)
    view = partial(lags_view, history, 0)
    repetition = Shape(
        Fault("repetition"), repeats[scope.rows].float(), share_of(lambda: repeats), view
    )
    fixed = [confidence, repetition, *_lags(history, scope, 0)]
    searches = [rank_shapes(scope, labels, confidence), level_shapes(scope, _tokens(labels))]

    def shapes(chances: Tensor) -> list[Shape]:
        return fixed + [shape for search in searches for shape in search(chances)]

    return [Topic(shapes, 1.0, [*scope.covariates, *_past(history, scope, 0)])]


def lags_view(history: History, column: int) -> View:
    (data, model), errors = _by_lag(history, column)
    if history.tokens is None:
        return curve_view("lag", "correlation of the errors", history.lags, data, model, errors)
    label = "% of tokens that equal the one so far back"
    return curve_view("lag", label, history.lags, 100 * data, 100 * model, 100 * errors)


def _by_lag(history: History, column: int) -> tuple[Tensor, Tensor]:
    """The mean of each lag's feature on both sides, and the standard error of their difference."""
    sums = history.scores.new_zeros(3, len(history.lags))
    for rows in history.pool.row_slices(len(history.lags)):
        values = history.lagged(column, rows)
        sums[:2] += sides(values).sum(0)
        sums[2] += less_companions(values).square().sum(0)
    return sums[:2] / history.pool.n, (sums[2] + 1).sqrt() / history.pool.n


def _lags(history: History, scope: Scope, column: int) -> list[Shape]:
    """The two that are furthest off. A short lag is the likelier fault."""
    means, errors = _by_lag(history, column)
    merits = ((means[0] - means[1]) / errors).square() / 2 - history.lags.log()
    kept = scope.pool.numbers

    def shape(index: int) -> Shape:
        lags = slice(index, index + 1)
        values = history.lagged(column, slice(None), lags)[kept, :, 0]
        fault = Fault("lag", form="copies", details={"lag": index + 1})
        figure = share_of(lambda: values)
        if history.tokens is None:
            name = scope.pool.names[column]
            fault = Fault("lag", (name,), f"the error in {name}", details=fault.details)
            before = history.earlier(history.centred[:, column], slice(None), math.nan, lags)[kept]
            now = history.scores[kept, :, column]
            figure = correlation_of(lambda: (now, before.expand_as(now)))
        view = partial(lags_view, history, column)
        return Shape(
            fault, values[scope.rows], figure, view, searched=4 * (index + 1), key=str(index)
        )

    return [shape(index) for index in merits.topk(min(2, len(merits))).indices.tolist()]


def _past(history: History, scope: Scope, column: int) -> list[Covariate]:
    """A step's position, and how its last few errors rank in size among those of all steps."""
    kept = scope.pool.numbers
    found = [Covariate(Column("position", "count"), history.position[kept].double())]
    what = "size of the errors" if history.tokens is None else "surprise"
    for window, recent in zip(history.windows, history.recent[kept, column].T, strict=True):
        ranks = torch.searchsorted(recent.sort().values, recent.contiguous()).double()
        name = f"the percentile of the recent {what}"
        found.append(Covariate(Column(name, unit=f"{window} steps"), 100 * ranks / len(ranks)))
    return found


def _tokens(labels: Labels) -> Factor:
    """The commonest tokens, as the levels of one column."""
    common, tokens = labels.common, labels.odds.labels
    ordered, order = common.sort()
    places = torch.searchsorted(ordered, tokens).clamp_max(len(common) - 1)
    codes = torch.where(ordered[places] == tokens, order[places], NO_LEVEL).short()
    values = tuple(map(float, common.tolist()))
    return Factor(0, Column("the token", "label"), values, codes, names=labels.name)


def at_steps(fault: Fault, step: Tensor, log_e: Tensor, labels: Labels | None) -> Fault:
    """A fault of single steps, with the place of each in its sequence."""
    rows = log_e.argsort(descending=True, stable=True)[: len(fault.rows)]
    fault = replace(fault, steps=tuple(step[rows].tolist()))
    first = int(rows[0])
    impossible = int((log_e == math.inf).sum())
    if labels is None:
        return fault
    odds = labels.odds
    details = {"value": labels.name(int(odds.labels[first, 0]))}
    if impossible:
        return replace(
            fault, form="impossible", details=details, observed=float(impossible), expected=0.0
        )
    figures = -float(odds.log_p[first, 0]), float(odds.entropy[first])
    return replace(fault, form="junk", details=details, observed=figures[0], expected=figures[1])
