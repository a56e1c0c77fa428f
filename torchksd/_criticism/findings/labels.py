"""The shapes of a law over labels, tokens or modes: its confidence, its ranks and its weights."""

import math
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
from ..pool.points import less_companions
from .fault import Fault
from .moments import deviance, with_far_rows
from .selector import Scope, Search, Shape, Topic, offering
from .sizes import Figure, share_of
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
    lowest = -(odds.entropy[:, None] + _WILD).to(odds.log_p)
    values = odds.log_p.clamp_min(lowest).where(possible[:, None], 0.0)
    owners = slice(None) if rows is None else rows
    if rows is not None:
        terms, values = (sums_by_bin(each, rows, pool.n) for each in (terms, values))

    def finish(fault: Fault) -> Fault:
        inside = possible if fault.place is None else possible & fault.place.inside[owners]
        temperature, error, gain = fit_temperature(odds, pool.weighted(inside.double(), owners))
        if not (error < temperature / 2 and TEMPERATURES[1] < temperature < TEMPERATURES[-2]):
            return replace(fault, form="extreme confidence")
        gain = max(0.0, gain - 1 - math.log(fault.searched))  # on fresh rows, as for a shift
        gain /= pool.n if rows is None else len(rows.unique())
        return replace(fault, gain=gain, remedy={"temperature": temperature})

    of_tokens = pool.unit == "tokens"

    def view() -> View:
        shown = slice(None) if rows is not None or pool.weights is None else shown_rows(pool)
        some = LabelProbabilities(*(part[shown] for part in odds))
        return ranks_view(some) if of_tokens else reliability_view(some)

    fault = Fault("confidence", () if of_tokens else pool.names)
    figure = Figure(lambda: terms)
    return Shape(fault, values[scope.rows], figure, view, pool.dim, has_places=True, finish=finish)


def rank_shapes(scope: Scope, labels: Labels, confidence: Shape) -> Search:
    """The cut of the law's tail beyond which the share of the data is furthest off."""
    beyond = labels.beyond_cuts(scope.rows)

    def shapes(chances: Tensor) -> list[Shape]:
        expected = torch.einsum("sr,rsc->c", chances, beyond.float())
        counts = torch.stack([chances.sum(0) @ beyond[:, 0].float(), expected], 1).double()
        place = int(deviance(counts, counts.new_tensor(len(beyond))).argmax())
        fault = replace(confidence.fault, kind="ranks", details={"cut": labels.cuts[place]})
        figure = share_of(lambda: labels.beyond_cuts(slice(None), slice(place, place + 1))[..., 0])
        view = partial(ranks_view, labels.odds)
        values = beyond[..., place].float()
        finish = partial(with_far_rows, -labels.odds.tail[:, 0], scope)
        return [Shape(fault, values, figure, view, scope.pool.dim, len(labels.cuts), finish=finish)]

    return shapes


def fit_temperature(odds: LabelProbabilities, weights: Tensor) -> tuple[float, float, float]:
    """The maximum likelihood T, its standard error, and the nats that it gains in all.

    This is temperature scaling (Guo, Pleiss, Sun and Weinberger, ICML, 2017). The log likelihood,
    Σ (log p / T − log Σ p^(1/T)), is known on a grid of T, and a spline fills it in.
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
    terms = torch.stack([torch.ones_like(sure), right, sure, sure * (1 - sure)], 1)
    counts, hits, expected, variance = sums_by_bin(terms, place, int(place.max()) + 1).T
    data, model, error = torch.stack([hits, expected, variance.sqrt()]) / counts
    xlabel = "the probability of the model's first choice"
    return curve_view((xlabel, "how often it is right"), model, (data, model, error))


def ranks_view(odds: LabelProbabilities) -> View:
    """The share of points at rank 1, 2, 3 to 4, 5 to 8, and so on."""
    rank = odds.rank
    lasts = [2**power for power in range(int(rank.max()).bit_length() + 1)]
    place = torch.bucketize(rank + 1, rank.new_tensor(lasts))
    sides = place[:, 0], place[:, 1:].flatten()
    data, model = (side.bincount(minlength=len(lasts)) / len(side) for side in sides)
    figures = torch.stack([data, model, (model * (1 - model) / len(rank)).sqrt()])
    ticks = [f"{last // 2 + 1}–{last}" if last > 2 else str(last) for last in lasts]
    return bars_view(("rank in the model's law", "% of the data"), ticks, 100 * figures)


def mode_topic(scope: Scope, clusters: Tensor) -> Topic:
    """From each point's cluster, (n, slots). The fault gives the shares of all the modes."""
    pool, x = scope.pool, scope.pool.x[:, 0]
    members = [clusters == label for label in clusters[:, 0].unique()]
    centres, spreads = torch.stack([x[inside[:, 0]].mean(0) for inside in members]), x.std(0)
    apart = (centres.std(0) / spreads).nan_to_num()
    columns = apart.topk(min(_MOST_NAMED, pool.dim)).indices.tolist()
    names = tuple(pool.names[index] for index in columns)

    def view() -> View:
        ticks = [mode.fault.details["value"] for mode in modes]
        return bars_view(("mode", "% of rows"), ticks, scope.percentages(m.figure for m in modes))

    def shape(inside: Tensor, centre: list[float]) -> Shape:
        near = [f"{pool.names[i]} = {number(centre[i], float(spreads[i]) / 4)}" for i in columns]
        fault = Fault("modes", names, details={"value": f"near {listing(near)}"})
        return Shape(fault, inside[scope.rows].float(), share_of(inside.clone), view)

    def with_the_rest(fault: Fault) -> Fault:
        rest = [mode for mode in modes if mode.fault.details != fault.details]
        return replace(fault, others=tuple(scope.fault_of(mode.everywhere) for mode in rest))

    modes = list(map(shape, members, centres.tolist()))
    # One term has the shares of all the modes, and is told by the one that is furthest off.
    worst = max(modes, key=lambda mode: float(less_companions(mode.values).sum()))
    forms = tuple(mode.values for mode in modes if mode is not worst)[1:]
    return Topic(offering([replace(worst, forms=forms, finish=with_the_rest)]))
