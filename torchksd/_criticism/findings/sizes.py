"""The size of a fault: a figure of the data, the same figure of the model, and an interval.

A figure is a function of sums over the rows, so one jackknife over blocks of rows serves them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..._data.places import sums_by_bin
from ..pool.points import Pool
from ..pool.sides import sides

BLOCKS = 256
_FEW = 10  # rows with a value; the jackknife understates the error in a smaller share


class Scale(NamedTuple):
    """One on which a figure's error is about normal."""

    forth: Callable[[Tensor], Tensor]
    back: Callable[[float], float]


PLAIN = Scale(lambda value: value, lambda value: value)
RATIO = Scale(lambda value: value.clamp_min(1e-300).log(), lambda value: math.exp(min(value, 700)))
CORRELATION = Scale(lambda value: value.clamp(-1 + 1e-9, 1 - 1e-9).atanh(), math.tanh)
SHARE = Scale(
    lambda value: value.clamp(0, 1).sqrt().asin(),
    lambda angle: math.sin(min(max(angle, 0), math.pi / 2)) ** 2,
)


class Size(NamedTuple):
    observed: float
    expected: float
    n_rows: int
    scale: Scale
    centres: list[float]  # the two figures, on the scale
    errors: list[float]  # the part that each has in the standard error of their difference
    n_blocks: int

    @property
    def z(self) -> float:
        """Of observed − expected; 0 if there are no figures."""
        z = (self.centres[0] - self.centres[1]) / max(math.hypot(*self.errors), 1e-300)
        return 0.0 if math.isnan(z) else z

    def interval(self, alpha: float) -> tuple[float, float]:
        """Of observed − expected, from an interval of each (Zou and Donner, 2008)."""
        reach = float(stdtrit(max(1, self.n_blocks - 1), 1 - alpha / 2))
        (down, up), (model_down, model_up) = (
            [
                self.scale.back(centre + side * error) - self.scale.back(centre)
                for side in (-reach, reach)
            ]
            for centre, error in zip(self.centres, self.errors, strict=True)
        )
        gap = self.observed - self.expected
        return gap - math.hypot(down, model_up), gap + math.hypot(up, model_down)


@dataclass(frozen=True)
class Figure:
    terms: Callable[[], Tensor]  # (n, 2, k): each row's, on both sides. The first counts it
    of_means: Callable[..., Tensor] = lambda mean: mean  # from the means of the other k − 1
    scale: Scale = PLAIN

    @cached_property
    def _terms(self) -> Tensor:
        return self.terms()

    def size(
        self, blocks: Tensor, inside: Tensor | None = None, weights: Tensor | None = None
    ) -> Size:
        blocks = blocks if inside is None else blocks.masked_fill(~inside, BLOCKS)
        sums = sums_by_bin(self._terms, blocks, BLOCKS)
        count, is_used = float(sums[:, 0, 0].sum()), sums[..., 0].sum(1) > 0
        if weights is not None:
            sums = sums_by_bin(self._terms * weights[:, None, None], blocks, BLOCKS)
        sums = sums[is_used]
        total = sums.sum(0)
        totals = torch.cat([total[None], total - sums])  # all the blocks, then all but each
        figures = self.of_means(*(totals[..., 1:] / totals[..., :1]).unbind(-1))
        scaled = self.scale.forth(figures)
        gaps = scaled[1:] - scaled[1:].mean(0)
        variances = gaps.square().mean(0) * (len(sums) - 1)
        # What the two sides share, such as each row's context, is no error in their difference.
        variances *= (gaps[:, 0] - gaps[:, 1]).square().sum() / gaps.square().sum().clamp_min(
            1e-300
        )
        observed, expected = figures[0].tolist()
        errors = variances.sqrt().tolist()
        if self.scale is SHARE and count * min(observed, 1 - observed) < _FEW:
            errors[0] = max(errors[0], 0.5 / max(count, 1) ** 0.5)
        return Size(
            observed, expected, round(count), self.scale, scaled[0].tolist(), errors, len(sums)
        )


def blocks_of(pool: Pool) -> Tensor:
    """(n,): the rows dealt into blocks at random, with each group kept whole."""
    units = torch.arange(pool.n, device=pool.x.device) if pool.groups is None else pool.groups
    source = pool.generator("sizes")
    return (
        torch.randperm(int(units.max()) + 1, generator=source, device=units.device)[units] % BLOCKS
    )


def terms_of(*parts: Tensor) -> Tensor:
    """For a `Figure`, from (n, slots) values. A point counts if none of them is NaN."""
    counted = ~sum((part.isnan() for part in parts[1:]), parts[0].isnan())
    counts = sides(counted.double())
    return torch.stack([counts, *(sides(part.double().where(counted, 0.0)) for part in parts)], -1)


def mean_of(values: Callable[[], Tensor], scale: Scale = PLAIN) -> Figure:
    return Figure(lambda: terms_of(values()), scale=scale)


def share_of(inside: Callable[[], Tensor], counted: Tensor | None = None) -> Figure:
    """`counted` says which points it is a share of, if not all."""
    if counted is None:
        return mean_of(inside, SHARE)
    return mean_of(lambda: inside().double().where(counted, math.nan), SHARE)


def deviation(mean: Tensor, mean_square: Tensor) -> Tensor:
    return (mean_square - mean.square()).clamp_min(0).sqrt()


def deviation_of(values: Callable[[], Tensor]) -> Figure:
    def terms() -> Tensor:
        gaps = values() - values().nanmean()  # this keeps the squares accurate
        return terms_of(gaps, gaps.square())

    return Figure(terms, deviation, RATIO)


def correlation(a: Tensor, b: Tensor, aa: Tensor, bb: Tensor, ab: Tensor) -> Tensor:
    return (ab - a * b) / (deviation(a, aa) * deviation(b, bb))


def correlation_of(pair: Callable[[], tuple[Tensor, Tensor]]) -> Figure:
    def terms() -> Tensor:
        a, b = pair()
        return terms_of(a, b, a * a, b * b, a * b)

    return Figure(terms, correlation, CORRELATION)
