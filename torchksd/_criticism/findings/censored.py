"""The faults and the plots of censored columns, which show nothing that was filled in."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.places import quantiles
from ..._predictors.recorded import kaplan_meier
from ..checks.events import ALWAYS, CensoredColumns, Events, Imbalance
from .fault import Fault
from .selector import FIRST, FURTHER, Scope, view_along
from .sizes import RATE, Figure
from .views import Interval, View, curve_view

_MOST_FAULTS = 3  # of a column
_FEWEST_AT_RISK = 5
_POINTS = 40  # of a survival curve


def observed_faults(
    columns: CensoredColumns, others: Sequence[Fault], uncensored: set[str], alpha: float
) -> list[Fault]:
    """Too many or too few events; and those of the `others` that rest on no filled-in value."""
    faults = [fault for events in columns for fault in _event_faults(events, len(columns), alpha)]
    for fault in others:
        if fault.columns and uncensored.issuperset(fault.columns):
            faults.append(fault)
        elif fault.kind == "outliers":
            faults.append(_as_recorded(fault, columns))
    return faults


def survival_view(events: Events, *region: Interval) -> View:
    """Kaplan and Meier's curve beside the model's, as far as some rows were watched."""
    pool, kept = events.pool, ~events.x[:, 0].isnan()
    ends = events.x[kept, 0].minimum(events.limits[kept])
    is_event = events.x[kept, 0] <= events.limits[kept]
    weights = pool.weighted(torch.ones_like(events.limits))[kept]
    levels = [step / _POINTS for step in range(_POINTS + 1)]
    at = torch.cat([quantiles(ends[is_event], levels), ends.max()[None]])
    at = at[~at.isnan()].clamp_min(events.start).unique()
    data = kaplan_meier(ends, is_event, weights, at)
    at_risk = torch.stack([weights @ (ends >= x).to(weights) for x in at]) / weights.square().mean()
    is_shown = at_risk >= at_risk.max().clamp_max(_FEWEST_AT_RISK)
    at, data, at_risk = at[is_shown], data[is_shown], at_risk[is_shown]
    errors = (data * ((1 - data) / at_risk).sqrt()).nan_to_num(0.0, 0.0)  # by Peto's formula
    model = torch.stack([weights @ (events.x[kept, 1:] > x).to(weights).mean(1) for x in at])
    label = f"share {'above' if events.side > 0 else 'below'} it, by Kaplan–Meier"
    name, x = pool.names[events.index], events.side * at
    return curve_view((name, label), x, (data, model / weights.sum(), errors), *region)


def _event_faults(events: Events, n_columns: int, alpha: float) -> list[Fault]:
    told: list[Imbalance] = []
    while len(told) < _MOST_FAULTS:
        excess, bar = events.worst(told), FURTHER if told else FIRST
        if excess.pvalue * n_columns > bar.share_of_alpha * alpha:
            break
        if any(_names(each) == _names(excess) != () for each in told):  # a trend, or its other end
            break
        told.append(excess)
    return [_fault(events, each, alpha) for each in told]


def _names(excess: Imbalance) -> tuple[str, ...]:
    limits = () if excess.place is None else excess.place.limits
    return tuple(limit.covariate.key for limit in limits)


def _fault(events: Events, excess: Imbalance, alpha: float) -> Fault:
    scope = Scope(events.pool, slice(None), alpha)
    _, window, place, searched = excess
    column = scope.pool.columns[events.index]
    figure = _events_per_row(events, events.within(window))
    form = "" if window == ALWAYS else "events in a range"
    details = {"ends": window, "column": column, "side": events.side}
    fault = Fault("events", (column.name,), column.name, form, details)
    fault = scope.sized(fault, figure, place, searched)
    observed, expected = fault.observed * fault.count, fault.expected * fault.count
    # What the right hazard there would gain: half of Poisson's deviance, less its optimism.
    gain = observed * math.log(max(observed, 1e-9) / max(expected, 1e-9)) - observed + expected
    fault = replace(fault, gain=max(0.0, gain - 1 - math.log(searched)) / scope.pool.n)
    if place is not None:
        return replace(fault, view=view_along(fault, figure, place, scope))
    return replace(fault, view=survival_view(events, *[window] * (window != ALWAYS)))


def _events_per_row(events: Events, inside: Tensor) -> Figure:
    """The model's figure is the data's over Mantel and Haenszel's ratio of the two hazards."""
    errors = events.errors * inside
    count, ours, theirs = (events.is_seen & inside)[:, 0], errors[:, 0], -errors[:, 1:].sum(1)
    is_counted = ~events.x[:, 0].isnan()
    sides = [torch.stack([is_counted, count, each, ours], 1) for each in (ours, theirs)]
    tiny = 1e-9  # for a place with no events

    def rate(count: Tensor, own: Tensor, of_data: Tensor) -> Tensor:
        return (count + tiny) * (own + tiny) / (of_data + tiny) - tiny

    return Figure(lambda: torch.stack(sides, 1), rate, RATE)


def _as_recorded(outliers: Fault, columns: CensoredColumns) -> Fault:
    """A censored outlier is told by its limit."""
    events = next((e for e in columns if (e.pool.names[e.index],) == outliers.columns), None)
    outliers = replace(outliers, view=survival_view(events or columns[0]))
    if events is None or outliers.form:
        return outliers
    row = events.pool.positions == outliers.rows[0]
    if (events.x[row, 0] <= events.limits[row]).all():
        return outliers
    details = {**outliers.details, "beyond": "above " if events.side > 0 else "below "}
    return replace(outliers, observed=events.side * float(events.limits[row][0]), details=details)
