"""Laws over labels or tokens, reduced to a few numbers for each point of a pool."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._runtime.tensors import running_sum

# From 1/33 to 33, and closest near 1, where many rows pin a temperature down most finely.
TEMPERATURES = np.exp(0.1 * np.sinh(np.arange(-17, 18) / 4))
IMPOSSIBLE = -1e4  # a lower log probability is a mask, such as −1e9, that stands for −∞
_MOST_SORTED = 256  # more labels than this are put in order by a histogram
_BINS = 2048
_FLOOR = -80.0  # of log p in a histogram; below it, float32 arithmetic is slow and then fails
_BY_SLOT = ("x", "labels", "log_p", "rank", "tail", "repeats")  # fields of shape (n, slots, ...)
Table = TypeVar("Table", bound=Any)


class LabelProbabilities(NamedTuple):
    """Slot 0 is the datum, as in a pool. Labels that tie share their rank and their tail."""

    labels: Tensor  # (n, slots)
    log_p: Tensor  # (n, slots)
    rank: Tensor  # (n, slots): how many labels are more probable
    tail: Tensor  # (n, slots): the mass of all the others, this label's included
    favourite: Tensor  # (n,): the most probable label
    confidence: Tensor  # (n,): its probability
    entropy: Tensor  # (n,): the mean of −log p
    spread: Tensor  # (n,): its standard deviation
    log_partition: Tensor  # (n, temperatures): log Σ p^(1/T)


class _ProbabilityBins(NamedTuple):
    """Each law's labels in groups of equal probability, the most probable first."""

    log_p: Tensor  # (n, bins), of one label
    counts: Tensor  # (n, bins)
    of_labels: Tensor  # (n, slots): the bin of each point


def label_probabilities(
    log_p: Tensor, labels: Tensor, p: Tensor | None = None
) -> LabelProbabilities:
    """From normalized (n, K) log probabilities, and their `probabilities` if those are at hand."""
    highest, favourite = log_p.max(1)
    if log_p.shape[1] <= _MOST_SORTED:
        bins = _by_sorting(log_p, labels)
    else:
        bins = _by_histogram(log_p, probabilities(log_p) if p is None else p, highest, labels)
    mass = bins.counts * bins.log_p.double().exp()
    entropy = -(mass * bins.log_p).sum(1)
    return LabelProbabilities(
        labels=labels,
        log_p=log_p.gather(1, labels),
        rank=(bins.counts.cumsum(1) - bins.counts).gather(1, bins.of_labels),
        tail=running_sum(mass.flip(1), 1).flip(1).gather(1, bins.of_labels).float(),
        favourite=favourite,
        confidence=highest.exp(),
        entropy=entropy,
        spread=(mass * (bins.log_p + entropy[:, None]).square()).sum(1).sqrt(),
        log_partition=_log_partition(bins, mass),
    )


def joined(parts: Sequence[Table], slots: int | None = None) -> Table:
    """Named tuples of tensors, end to end. With `slots`, each row keeps only so many points."""
    fields: dict[str, Any] = {}
    for name, values in zip(parts[0]._fields, zip(*parts, strict=True), strict=True):
        if isinstance(values[0], tuple):
            fields[name] = joined(values, slots)
        elif values[0] is not None:
            kept = [each[:, :slots] for each in values] if name in _BY_SLOT else values
            fields[name] = torch.cat(kept)
    return type(parts[0])(**fields)


def probabilities(log_p: Tensor) -> Tensor:
    """exp(log p), kept above the numbers that float32 is slow on."""
    return log_p.clamp_min(_FLOOR).exp_()


def _by_sorting(log_p: Tensor, labels: Tensor) -> _ProbabilityBins:
    """Each label has a bin of its own."""
    losses = log_p.clamp_min(10 * IMPOSSIBLE).neg_()
    ordered = losses.sort(1).values.contiguous()
    places = torch.searchsorted(ordered, losses.gather(1, labels))
    return _ProbabilityBins(-ordered, torch.ones_like(ordered, dtype=torch.int64), places)


def _by_histogram(log_p: Tensor, p: Tensor, highest: Tensor, labels: Tensor) -> _ProbabilityBins:
    """Labels within 4% of each other in probability may tie. That spares a sort of them all."""
    lowest = torch.threshold(log_p, _FLOOR, 0.0).amin(1)  # of those above the floor
    scale = (0.99 * _BINS / (highest - lowest).clamp_min(1e-6))[:, None]
    places = (highest[:, None] - log_p).mul_(scale).clamp_max_(_BINS - 1).long()
    mass = p.new_zeros(len(p), _BINS).scatter_add_(1, places, p)
    counts = torch.zeros_like(mass).scatter_add_(1, places, p.new_ones(1).expand_as(p))
    return _ProbabilityBins(_log_of_each(mass, counts), counts.long(), places.gather(1, labels))


def _log_of_each(mass: Tensor, counts: Tensor) -> Tensor:
    """The log of the mean probability of a label in each bin."""
    return (mass / counts.clamp_min(1)).clamp_min_(math.exp(_FLOOR)).log_()


def _log_partition(bins: _ProbabilityBins, mass: Tensor) -> Tensor:
    """log Σ p^(1/T), at each of the `TEMPERATURES`."""
    log_p, counts = bins.log_p, bins.counts
    if log_p.shape[1] > _MOST_SORTED:  # coarser bins do for this
        mass, counts = (part.unflatten(1, (_MOST_SORTED, -1)).sum(2) for part in (mass, counts))
        log_p = _log_of_each(mass, counts).to(log_p)
    highest = log_p[:, :1]
    powers = highest.new_tensor(1 / TEMPERATURES)
    ratios = probabilities(powers[:, None] * (log_p - highest)[:, None])  # (n, T, bins)
    return (ratios * counts[:, None].to(ratios)).sum(2).log_() + powers * highest
