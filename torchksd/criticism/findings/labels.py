"""What is wrong with a law over labels or tokens: its temperature, its tail, or one label."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..checks.check import Explain
from ..pool.odds import IMPOSSIBLE, TEMPERATURES, Odds
from ..pool.points import Pool
from .account import Account
from .tilt import Change, fit_change, fit_events, tilt_of
from .views import View, bars_view, curve_view
from .words import name_rows, number, two_shares

_TOP_P = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.92, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998)
_JUNK = (0.999, 0.9999, 0.99999)
_TOP_K = (
    *range(1, 9),
    *(k * 10**e for e in range(4) for k in (10, 12, 15, 20, 25, 30, 40, 50, 64, 80)),
)
_MOST_COMMON = 256
_NEARLY_NONE = 0.2  # of what the model expects beyond a cut
_CLEAR = 4.0**2  # a gain this large tells of a second fault
_BINS = 10  # of a reliability diagram


@dataclass(frozen=True)
class Labels:
    """A pool whose points are single labels, with the words for them."""

    pool: Pool
    odds: Odds
    name: Callable[[int], str]
    columns: tuple[str, ...] = ()
    noun: str = "label"
    places: Callable[[Tensor], str] | None = None  # names some rows, if not by their positions

    @cached_property
    def cuts(self) -> tuple[float, ...]:
        """Values of p for top-p, which are below 1, and then values of k for top-k."""
        largest = int(self.odds.rank.max())
        return (*_TOP_P, *_JUNK, *(k for k in _TOP_K if k <= largest))

    def beyond_cuts(self, rows: slice) -> Tensor:
        """(rows, slots, cuts): whether a decoder with that cut could not have drawn the point."""
        cuts = self.odds.tail.new_tensor(self.cuts)
        tail, rank = self.odds.tail[rows, :, None], self.odds.rank[rows, :, None]
        return torch.cat([tail <= 1 - cuts[cuts < 1], rank >= cuts[cuts >= 1]], -1)

    @cached_property
    def common(self) -> Tensor:
        """The labels that are most frequent among all points."""
        labels, counts = self.odds.labels.unique(return_counts=True)
        return labels[counts.argsort(descending=True, stable=True)[:_MOST_COMMON]]

    def is_common(self, rows: slice) -> Tensor:
        return self.odds.labels[rows, :, None] == self.common

    @cached_property
    def possible(self) -> Tensor:
        """The rows that some temperature could explain."""
        return (self.odds.log_p > IMPOSSIBLE).all(1)


def explain_confidence(labels: Labels, rivals: Sequence[Explain] = ()) -> Account:
    """The fault that gains the most likelihood. Any one of them upsets the others' statistics."""
    warmth = fit_change(labels.odds.log_p[labels.possible])
    cut, change = _best_cut(labels)
    single = explain_label(labels)
    candidates = [
        # One label's share is for the `values` check to tell first.
        (1.01 * single.strength, lambda: replace(single, strength=single.strength / 2)),
        (warmth.gain, lambda: _explain_temperature(labels, warmth, cut, change)),
        (_merit(labels.cuts[cut], change), lambda: _explain_tail(labels, cut, change)),
    ]
    merit, explain = max(candidates, key=lambda candidate: candidate[0])
    best = max((rival() for rival in rivals), key=lambda each: each.strength, default=None)
    account = best if best is not None and best.strength > merit else explain()
    return replace(account, columns=labels.columns)


def explain_label(labels: Labels) -> Account:
    """The one label whose share is furthest off."""
    changes = fit_events(labels.pool, labels.is_common, len(labels.common))
    # With two labels, one is too frequent just as the other is too rare.
    order = sorted(
        range(len(changes)), key=lambda i: (-round(changes[i].gain, 6), -changes[i].beta)
    )
    names = [labels.name(int(labels.common[index])) for index in order[:_BINS]]
    shown = [changes[index] for index in order[:_BINS]]
    worst = shown[0]
    data, model = two_shares(worst.observed, worst.expected)
    text = f"{data} of {labels.pool.unit} are {names[0]}, where the model expects {model}."
    heights = (
        [100 * change.observed for change in shown],
        [100 * change.expected for change in shown],
    )
    view = bars_view(labels.noun, names, *heights, (0,), ylabel=f"% of {labels.pool.unit}")
    is_worst = labels.odds.labels == labels.common[order[0]]
    return account_of(labels.pool, is_worst, worst, text, view, "share")


def account_of(
    pool: Pool, feature: Tensor, change: Change, text: str, view: View, fault: str
) -> Account:
    """For a finding that compares the means of an (n, slots) feature."""
    figures = change.observed, change.expected
    return Account(text, view, (), (), *figures, fault, change.gain, tilt_of(pool, feature))


def fit_temperature(odds: Odds, rows: Tensor) -> tuple[float, float]:
    """The maximum likelihood T and its standard error, from a spline through log Σ p^(1/T)."""
    powers = 1 / TEMPERATURES[::-1]
    log_partition = odds.log_partition[rows].double().sum(0).flip(0).cpu().numpy()
    log_likelihood = powers * float(odds.log_p[rows, 0].double().sum()) - log_partition
    spline = CubicSpline(np.log(powers), log_likelihood)
    fine = np.linspace(spline.x[0], spline.x[-1], 2**14)
    best = fine[spline(fine).argmax()]
    temperature = math.exp(-best)
    return temperature, temperature / math.sqrt(max(-float(spline(best, 2)), 1e-12))


def _explain_temperature(labels: Labels, warmth: Change, cut: int, tail: Change) -> Account:
    temperature, error = fit_temperature(labels.odds, labels.possible)
    if _is_cut(tail):  # a cut may show even beside the temperature
        both = _explain_tail(labels, cut, tail)
        if both.strength > warmth.gain + _CLEAR:
            return both
    too_sure = temperature > 1
    figures, observed, expected = _figures(labels, too_sure)
    text = f"The model is {'over' if too_sure else 'under'}-confident: {figures}. "
    if error < temperature / 2 and TEMPERATURES[1] < temperature < TEMPERATURES[-2]:
        text += (
            f"A temperature of {number(temperature, abs(temperature - 1))} ± {error:.2g} fits "
            "best: divide the logits by it."
        )
    elif too_sure:
        text += f"At any temperature, it does little better than equal odds for each {labels.noun}."
    else:
        text += "The temperature that fits best is near 0, as with greedy decoding."
    view = reliability_view(labels) if labels.noun == "label" else ranks_view(labels)
    tilt = tilt_of(labels.pool, labels.odds.log_p.where(labels.possible[:, None], 0.0))
    return Account(text, view, (), (), observed, expected, "temperature", warmth.gain, tilt)


def _figures(labels: Labels, too_sure: bool) -> tuple[str, float, float]:
    """The accuracy, if that shows the fault; or else the log loss, which always does."""
    odds, unit = labels.odds, labels.pool.unit
    observed = float((odds.labels[:, 0] == odds.favourite).double().mean())
    expected = float(odds.confidence.double().mean())
    error = float((odds.confidence * (1 - odds.confidence)).sum().sqrt()) / labels.pool.n
    if (expected - observed if too_sure else observed - expected) > 2 * error:
        data, model = two_shares(observed, expected)
        text = f"its first choice is right for {data} of {unit}, where it expects {model}"
        return text, observed, expected
    observed = -float(odds.log_p[labels.possible, 0].double().mean())
    expected = float(odds.entropy[labels.possible].mean())
    data, model = (number(value, abs(observed - expected)) for value in (observed, expected))
    return f"its mean log loss is {data} nats, where it expects {model}", observed, expected


def _best_cut(labels: Labels) -> tuple[int, Change]:
    changes = fit_events(labels.pool, labels.beyond_cuts, len(labels.cuts))
    return max(enumerate(changes), key=lambda each: _merit(labels.cuts[each[0]], each[1]))


def _merit(cut: float, change: Change) -> float:
    """The best of many cuts gains a little by chance, and one that names no cause counts half."""
    return change.gain / (1 if _is_cut(change) or _is_junk(cut, change) else 2) - 4


def _is_cut(change: Change) -> bool:
    return change.observed < _NEARLY_NONE * change.expected


def _is_junk(cut: float, change: Change) -> bool:
    return 0.99 <= cut < 1 and change.observed > 2 * change.expected


def _explain_tail(labels: Labels, index: int, change: Change) -> Account:
    cut, noun = labels.cuts[index], labels.noun
    if cut < 1:
        where = f"lie outside the likeliest {noun}s that hold {100 * cut:g}% of the probability"
    else:
        where = f"lie outside the top {cut:,}"
    data, model = two_shares(change.observed, change.expected)
    figures = f"{data} of {labels.pool.unit} {where}, where the model expects {model}."
    beyond = labels.beyond_cuts(slice(None))[..., index]
    account = account_of(labels.pool, beyond, change, figures, ranks_view(labels), "tail")
    if _is_junk(cut, change):
        worst = labels.odds.tail[:, 0].argsort()[: int(beyond[:, 0].sum())]
        rows = tuple(dict.fromkeys(labels.pool.positions[worst].tolist()))
        places = labels.places(worst) if labels.places else name_rows(rows)
        text = f"Some {noun}s are junk to the model: {figures} The worst: {places}."
        return replace(account, text=text, rows=rows, fault="junk")
    if not _is_cut(change):
        often = "common" if change.beta > 0 else "rare"
        return replace(account, text=f"Improbable {noun}s are too {often}: {figures}")
    decoder = f"top-p sampling with p near {cut:g}"
    if cut >= 1:
        decoder = f"top-k sampling with k near {cut:,}" if cut > 1 else "greedy decoding"
    text = f"The tail is cut off, as by {decoder}: {figures}"
    log_p = labels.odds.log_p.where(labels.possible[:, None], 0.0)
    within = fit_change(log_p, change.beta * beyond)
    if within.gain < _CLEAR or within.beta < -0.9:
        return replace(account, text=text)
    temperature = 1 / (1 + within.beta)
    return replace(
        account,
        text=f"{text} Within the cut, a temperature of about {temperature:.2f} fits best.",
        strength=change.gain + within.gain,
        tilt=tilt_of(labels.pool, beyond, log_p),
    )


def reliability_view(labels: Labels) -> View:
    """How often the first choice is right, in bins of rows with about the same confidence."""
    odds = labels.odds
    right = (odds.labels[:, 0] == odds.favourite).double()
    sure = odds.confidence.double()
    edges = sure.sort().values[len(sure) // _BINS :: -(-len(sure) // _BINS)].contiguous()
    place = torch.bucketize(sure, edges).unique(return_inverse=True)[1]
    counts, data, model, variance = (
        place.bincount(values) for values in (None, right, sure, sure * (1 - sure))
    )
    return curve_view(
        "the probability of the model's first choice",
        "how often it is right",
        model / counts,
        data / counts,
        model / counts,
        variance.sqrt() / counts,
    )


def ranks_view(labels: Labels) -> View:
    """The share of points at rank 1, 2, 3 to 4, 5 to 8, and so on."""
    rank = labels.odds.rank
    lasts = [2**power for power in range(int(rank.max()).bit_length() + 1)]
    place = torch.bucketize(rank + 1, rank.new_tensor(lasts))
    data, model = (
        part.flatten().bincount(minlength=len(lasts)) / part.numel()
        for part in (place[:, 0], place[:, 1:])
    )
    ticks = [f"{last // 2 + 1}–{last}" if last > 2 else str(last) for last in lasts]
    label = f"the {labels.noun}'s rank in the model's law"
    return bars_view(label, ticks, 100 * data, 100 * model, ylabel=f"% of {labels.pool.unit}")
