"""The size of a fault: a figure of the data, the same figure of the model, and an interval.

A figure is a function of sums over the rows, so one jackknife over blocks of rows serves them all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..._data.places import sums_by_bin
from ..pool.points import BLOCKS, sides

_ONE_SIGMA = 0.3173  # the chance of a larger error
_FEW = 10  # rows with a value; the jackknife understates the error in a smaller share


class Link(NamedTuple):
    """A transformation of a figure, after which its error is about normal."""

    apply: Callable[[Tensor], Tensor]
    invert: Callable[[float], float]


PLAIN = Link(lambda value: value, lambda value: value)
RATIO = Link(lambda value: value.clamp_min(1e-300).log(), lambda value: math.exp(min(value, 700)))
CORRELATION = Link(lambda value: value.clamp(-1 + 1e-9, 1 - 1e-9).atanh(), math.tanh)
RATE = Link(lambda value: value.clamp_min(0).sqrt(), lambda root: max(root, 0) ** 2)
SHARE = Link(
    lambda value: value.clamp(0, 1).sqrt().asin(),
    lambda angle: math.sin(min(max(angle, 0), math.pi / 2)) ** 2,
)


class Size(NamedTuple):
    """One figure of the data and of the model, with the errors of both."""

    observed: float
    expected: float
    n_rows: int
    link: Link
    centres: list[float]  # the two figures, after the link
    errors: list[float]  # the part that each has in the standard error of their difference
    n_blocks: int

    @property
    def error(self) -> float:
        """The standard error of observed − expected, for a plot; 0 if there is none."""
        low, high = self.interval(_ONE_SIGMA)
        return (high - low) / 2 if math.isfinite(high - low) else 0.0

    @property
    def z(self) -> float:
        """Of observed − expected; 0 if there are no figures."""
        z = (self.centres[0] - self.centres[1]) / max(math.hypot(*self.errors), 1e-300)
        return 0.0 if math.isnan(z) else z

    def interval(self, alpha: float) -> tuple[float, float]:
        """Of observed − expected, by the method of variance estimates recovery.

        The margins of the two figures add in quadrature (Zou and Donner, Statistics in Medicine,
        2008).
        """
        t, invert = float(stdtrit(max(1, self.n_blocks - 1), 1 - alpha / 2)), self.link.invert
        figures = list(zip(self.centres, self.errors, strict=True))
        down, model_down = (invert(value - t * error) - invert(value) for value, error in figures)
        up, model_up = (invert(value + t * error) - invert(value) for value, error in figures)
        gap = self.observed - self.expected
        return gap - math.hypot(down, model_up), gap + math.hypot(up, model_down)


@dataclass(frozen=True)
class Figure:
    """A statistic that is a function of means over the rows, such as a skewness."""

    terms: Callable[[], Tensor]  # (n, 2, k): each row's, on both sides. The first counts it
    of_means: Callable[..., Tensor] = lambda mean: mean  # from the means of the other k − 1
    link: Link = PLAIN

    @cached_property
    def _terms(self) -> Tensor:
        return self.terms()

    def size(
        self, blocks: Tensor, inside: Tensor | None = None, weights: Tensor | None = None
    ) -> Size:
        """On the rows `inside`, with the errors of a delete-a-block jackknife.

        With θᵦ the figure without block b of B, the variance is (B − 1) · mean (θᵦ − mean θᵦ)².
        """
        blocks = blocks if inside is None else blocks.masked_fill(~inside, BLOCKS)
        sums = sums_by_bin(self._terms, blocks, BLOCKS)
        count, is_used = float(sums[:, 0, 0].sum()), sums[..., 0].sum(1) > 0
        if weights is not None:
            sums = sums_by_bin(self._terms * weights[:, None, None], blocks, BLOCKS)
        sums = sums[is_used]
        total = sums.sum(0)
        totals = torch.cat([total[None], total - sums])  # all the blocks, then all but each
        figures = self.of_means(*(totals[..., 1:] / totals[..., :1]).unbind(-1))
        linked = self.link.apply(figures)
        gaps = linked[1:] - linked[1:].mean(0)
        # What the two sides share, such as each row's context, is no error in their difference.
        unshared = gaps.diff().square().sum() / gaps.square().sum().clamp_min(1e-300)
        errors = (gaps.square().mean(0) * (len(sums) - 1) * unshared).sqrt().tolist()
        (observed, expected), centres = figures[0].tolist(), linked[0].tolist()
        if self.link in (SHARE, RATE) and count * min(observed, 1 - observed) < _FEW:
            errors[0] = max(errors[0], 0.5 / max(count, 1) ** 0.5)
        return Size(observed, expected, round(count), self.link, centres, errors, len(sums))


def heights(sizes: Sequence[Size], unit: float = 1.0) -> tuple[list[float], ...]:
    """For a chart: the data's figures, the model's, and the errors of their gaps."""
    rows = ((size.observed, size.expected, size.error) for size in sizes)
    return tuple([unit * value for value in column] for column in zip(*rows, strict=True))


def terms_of(*parts: Tensor) -> Tensor:
    """For a `Figure`, from (n, slots) values. A point counts if none of them is NaN."""
    counted = ~sum((part.isnan() for part in parts[1:]), parts[0].isnan())
    counts = sides(counted.double())
    return torch.stack([counts, *(sides(part.double().where(counted, 0.0)) for part in parts)], -1)


def mean_of(values: Callable[[], Tensor], link: Link = PLAIN) -> Figure:
    return Figure(lambda: terms_of(values()), link=link)


def share_of(inside: Callable[[], Tensor], counted: Tensor | None = None) -> Figure:
    """`counted` says which points it is a share of, if not all."""
    if counted is None:
        return mean_of(inside, SHARE)
    return mean_of(lambda: inside().double().where(counted, math.nan), SHARE)


def deviation(mean: Tensor, mean_square: Tensor) -> Tensor:
    """The standard deviation."""
    return (mean_square - mean.square()).clamp_min(0).sqrt()


def deviation_of(values: Callable[[], Tensor]) -> Figure:
    def terms() -> Tensor:
        gaps = values() - values().nanmean()  # this keeps the squares accurate
        return terms_of(gaps, gaps.square())

    return Figure(terms, deviation, RATIO)


def correlation(a: Tensor, b: Tensor, aa: Tensor, bb: Tensor, ab: Tensor) -> Tensor:
    """Pearson's, from the means of two values, of their squares and of their product."""
    return (ab - a * b) / (deviation(a, aa) * deviation(b, bb))


def correlation_of(pair: Callable[[], tuple[Tensor, Tensor]]) -> Figure:
    def terms() -> Tensor:
        a, b = pair()
        return terms_of(a, b, a * a, b * b, a * b)

    return Figure(terms, correlation, CORRELATION)


def skewness(m1: Tensor, m2: Tensor, m3: Tensor, m4: Tensor) -> Tensor:
    """μ₃ / σ³, from the raw moments."""
    return (m3 - 3 * m1 * m2 + 2 * m1**3) / deviation(m1, m2) ** 3


def kurtosis(m1: Tensor, m2: Tensor, m3: Tensor, m4: Tensor) -> Tensor:
    """μ₄ / σ⁴, from the raw moments. A normal's is 3."""
    return (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / deviation(m1, m2) ** 4
