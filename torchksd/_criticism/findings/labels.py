"""The shapes of a law over labels, tokens or modes: its confidence, its ranks and its weights."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..._data.places import sums_by_bin
from ..._predictors.odds import IMPOSSIBLE, TEMPERATURES, LabelProbabilities
from ..._report.numbers import listing, number
from ..._runtime.tensors import ceil_div
from ..checks.labels import Labels
from ..pool.sides import less_companions
from .fault import Fault
from .moments import deviance, with_far_rows
from .sizes import Figure, share_of
from .terms import Scope, Shape, Topic
from .views import View, bars_view, curve_view, shown_rows

_WILD = 8.0  # nats above the expected loss; a few junk labels must not pass for a temperature
_BINS = 10  # of a reliability diagram
_MOST_NAMED = 2  # columns, by which a mode is told from the others


def confidence_shape(scope: Scope, odds: LabelProbabilities, rows: Tensor | None = None) -> Shape:
    """A tilt by log p is a temperature. If a row has many labels, `rows` says whose each is."""
    pool = scope.pool
    possible = (odds.log_p > IMPOSSIBLE).all(1)  # the rows that some temperature could explain
    losses = torch.stack([-odds.log_p[:, 0].double(), odds.entropy.double()], 1)
    terms = torch.stack([torch.ones_like(losses), losses], -1).where(possible[:, None, None], 0.0)
    values = odds.log_p.clamp_min(-(odds.entropy[:, None] + _WILD).to(odds.log_p)).where(
        possible[:, None], 0.0
    )
    if rows is not None:
        terms, values = (sums_by_bin(each, rows, pool.n) for each in (terms, values))

    def finish(fault: Fault) -> Fault:
        inside = possible
        if fault.place is not None:
            inside = possible & fault.place.inside[slice(None) if rows is None else rows]
        weights = pool.weighted(inside.double(), slice(None) if rows is None else rows)
        temperature, error, gain = fit_temperature(odds, weights)
        if not (error < temperature / 2 and TEMPERATURES[1] < temperature < TEMPERATURES[-2]):
            return replace(fault, form="extreme confidence")
        if fault.place is None or fault.place.trend is None:
            fault = replace(fault, gain=gain / (pool.n if rows is None else len(rows.unique())))
        return replace(fault, remedy={"temperature": temperature})

    of_tokens = pool.unit == "tokens"

    def view() -> View:
        shown = slice(None) if rows is not None or pool.weights is None else shown_rows(pool)
        return (ranks_view if of_tokens else reliability_view)(
            LabelProbabilities(*(part[shown] for part in odds))
        )

    fault = Fault("confidence", () if of_tokens else pool.names)
    figure = Figure(lambda: terms)
    return Shape(fault, values[scope.rows], figure, view, pool.dim, has_places=True, finish=finish)


def rank_shapes(scope: Scope, labels: Labels, confidence: Shape) -> Callable[[Tensor], list[Shape]]:
    """The cut of the law's tail beyond which the share of the data is furthest off."""
    beyond = labels.beyond_cuts(scope.rows)

    def shapes(chances: Tensor) -> list[Shape]:
        expected = torch.einsum("sr,rsc->c", chances, beyond.float())
        counts = torch.stack([chances.sum(0) @ beyond[:, 0].float(), expected], 1).double()
        place = int(deviance(counts, counts.new_tensor(len(beyond))).argmax())
        fault = replace(confidence.fault, kind="ranks", details={"cut": labels.cuts[place]})
        figure = share_of(lambda: labels.beyond(labels.cuts[place]))
        view = partial(ranks_view, labels.odds)
        values = beyond[..., place].float()
        finish = partial(with_far_rows, -labels.odds.tail[:, 0], scope)
        return [Shape(fault, values, figure, view, scope.pool.dim, len(labels.cuts), finish=finish)]

    return shapes


def fit_temperature(odds: LabelProbabilities, weights: Tensor) -> tuple[float, float, float]:
    """The maximum likelihood T, its standard error, and the nats that it gains in all.

    They come from a spline through log Σ p^(1/T).
    """
    powers = 1 / TEMPERATURES[::-1]
    rows, weights = weights != 0, weights[weights != 0].double()
    log_partition = (weights @ odds.log_partition[rows].double()).flip(0).cpu().numpy()
    log_likelihood = powers * float(weights @ odds.log_p[rows, 0].double()) - log_partition
    spline = CubicSpline(np.log(powers), log_likelihood)
    fine = np.linspace(spline.x[0], spline.x[-1], 2**14)
    best = fine[spline(fine).argmax()]
    temperature = math.exp(-best)
    error = temperature / math.sqrt(max(-float(spline(best, 2)), 1e-12))
    return temperature, error, float(spline(best) - spline(0.0))


def reliability_view(odds: LabelProbabilities) -> View:
    """How often the first choice is right, in bins of rows with about the same confidence."""
    right = (odds.labels[:, 0] == odds.favourite).double()
    sure = odds.confidence.double()
    edges = sure.sort().values[len(sure) // _BINS :: ceil_div(len(sure), _BINS)].contiguous()
    place = torch.bucketize(sure, edges).unique(return_inverse=True)[1]
    counts, data, model, variance = (
        sums_by_bin(values, place, int(place.max()) + 1)
        for values in (torch.ones_like(sure), right, sure, sure * (1 - sure))
    )
    return curve_view(
        "the probability of the model's first choice",
        "how often it is right",
        model / counts,
        data / counts,
        model / counts,
        variance.sqrt() / counts,
    )


def ranks_view(odds: LabelProbabilities) -> View:
    """The share of points at rank 1, 2, 3 to 4, 5 to 8, and so on."""
    rank = odds.rank
    lasts = [2**power for power in range(int(rank.max()).bit_length() + 1)]
    place = torch.bucketize(rank + 1, rank.new_tensor(lasts))
    data, model = (
        part.flatten().bincount(minlength=len(lasts)) / part.numel()
        for part in (place[:, 0], place[:, 1:])
    )
    ticks = [f"{last // 2 + 1}–{last}" if last > 2 else str(last) for last in lasts]
    label = "rank in the model's law"
    return bars_view(label, ticks, 100 * data, 100 * model, ylabel="% of the data")


def mode_topic(scope: Scope, clusters: Tensor) -> Topic:
    """From each point's cluster, (n, slots). The fault gives the shares of all the modes."""
    pool = scope.pool
    members = [clusters == label for label in clusters[:, 0].unique()]
    centres = pool.x.new_empty(len(members), pool.dim)
    for centre, inside in zip(centres, members, strict=True):
        centre.copy_(pool.x[inside[:, 0], 0].mean(0))
    spreads = pool.x[:, 0].std(0)
    columns = (
        (centres.std(0) / spreads).nan_to_num().topk(min(_MOST_NAMED, pool.dim)).indices.tolist()
    )
    names = tuple(pool.names[index] for index in columns)
    labels = [
        "near "
        + listing(
            [f"{pool.names[i]} = {number(centre[i], float(spreads[i]) / 4)}" for i in columns]
        )
        for centre in centres.tolist()
    ]
    figures = [share_of(inside.clone) for inside in members]
    faults = [Fault("modes", names, details={"value": label}) for label in labels]

    def sized() -> list[Fault]:
        sizes = [scope.size(figure) for figure in figures]
        return [
            replace(
                fault,
                observed=size.observed,
                expected=size.expected,
                interval=size.interval(scope.alpha),
            )
            for fault, size in zip(faults, sizes, strict=True)
        ]

    def view() -> View:
        data, model = zip(
            *((100 * each.observed, 100 * each.expected) for each in sized()), strict=True
        )
        return bars_view("mode", labels, data, model)

    def with_the_rest(fault: Fault) -> Fault:
        return replace(
            fault, others=tuple(each for each in sized() if each.details != fault.details)
        )

    # One term has the shares of all the modes, and is told by the one that is furthest off.
    values = [inside[scope.rows].float() for inside in members]
    worst = max(range(len(values)), key=lambda i: float(less_companions(values[i]).sum()))
    rest = tuple(values[:worst] + values[worst + 1 :])[1:]
    shapes = [
        Shape(faults[worst], values[worst], figures[worst], view, forms=rest, finish=with_the_rest)
    ]
    return Topic(lambda chances: shapes)
