"""What a report keeps for its plots: a few thousand points, and no model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._data.places import quantiles
from ..._data.sample import Sample
from ..._data.tables import flatten_rows
from ..._runtime.tensors import ceil_div, running_sum, spaced, thin
from ..pool.censoring import kaplan_meier
from ..pool.points import Pool

_MOST_POINTS = 4000
_LONGEST_SIDE = 64  # of an image that a report keeps
Numbers = Tensor | Sequence[float]
Interval = tuple[float, float]  # above the first, and at most the second
_POINTS = 40  # of a survival curve
_MOST_BARS = 60  # of a rootogram


@dataclass(frozen=True)
class View:
    """Data beside the model. The functions below make one of each `kind`.

    The kind "points" is a histogram of one coordinate, or a scatter of two.
    """

    labels: tuple[str, ...]
    data: tuple[tuple[float, ...], ...]  # by coordinate
    model: tuple[tuple[float, ...], ...]
    region: tuple[Interval, ...] = ()  # the one that the finding speaks of, by coordinate
    marked: tuple[tuple[float, ...], ...] = ()  # points that it names
    marks: str = ""  # what those are
    kind: str = "points"
    x: tuple[float, ...] = ()  # where a curve's points, or a rootogram's bars, stand
    ticks: tuple[str, ...] = ()  # the names of bars, or of images
    error: tuple[float, ...] = ()  # how far chance alone moves a curve
    shape: tuple[int, ...] = ()  # of an image: (channels, height, width)


def shown_rows(pool: Pool, most: int = _MOST_POINTS) -> Tensor | slice:
    """Evenly spaced rows; with weights, each about as often as its positive weight says."""
    if pool.weights is None:
        return spaced(pool.n, at_most=max(1, most))
    below = running_sum(pool.weights.clamp_min(0))
    steps = torch.arange(min(most, 4 * pool.n), dtype=below.dtype, device=below.device) + 0.5
    return torch.searchsorted(below, steps * below[-1] / len(steps))


def make_view(
    labels: tuple[str, ...],
    data: Tensor,
    model: Tensor | None,
    region: tuple[Interval, ...] = (),
    marked: Tensor | None = None,
    marks: str = "rows named",
) -> View:
    """From tensors of points, whose last axis runs over the `labels` if there are two."""

    def thinned(points: Tensor | None) -> tuple[tuple[float, ...], ...]:
        if points is None or not points.numel():
            return ()
        points = points.reshape(-1, len(labels))
        kept = thin(points, at_most=_MOST_POINTS).detach().double().cpu().numpy()
        kept = kept[np.isfinite(kept).all(1)]
        return tuple(map(tuple, kept.T.tolist())) if len(kept) else ()

    return View(labels, thinned(data), thinned(model), region, thinned(marked), marks)


def bars_view(
    label: str,
    ticks: Sequence[str],
    data: Numbers,
    model: Numbers,
    marked: Sequence[int] = (),
    *,
    ylabel: str = "% of rows",
) -> View:
    """A pair of bars for each tick. `marked` are the places of those that the finding names."""
    pointed = (_plain(marked),) if marked else ()
    heights = (_plain(data),), (_plain(model),)
    return View((label, ylabel), *heights, marked=pointed, kind="bars", ticks=tuple(ticks))


def rootogram_view(label: str, values: Tensor, draws: Tensor, region: tuple[Interval, ...]) -> View:
    """How many of the whole `values` are in each of some even bins, and how many should be."""
    ends = torch.cat([quantiles(side, [0.002, 0.998]) for side in (values, draws)])
    lowest, highest = float(ends.min()), float(ends.max())
    width = max(1, math.ceil((highest - lowest) / _MOST_BARS))
    count = int(highest - lowest) // width + 2
    edges = lowest - 0.5 + width * torch.arange(count, dtype=ends.dtype, device=ends.device)

    def counts(side: Tensor) -> Tensor:
        return torch.bucketize(side, edges).bincount(minlength=count + 1)[1:-1]

    data, model = _plain(counts(values)), _plain(counts(draws) * len(values) / len(draws))
    middles = _plain((edges[1:] + edges[:-1]) / 2)
    return View((label,), (data,), (model,), region, kind="rootogram", x=middles)


def curve_view(
    xlabel: str,
    ylabel: str,
    x: Numbers,
    data: Numbers,
    model: Numbers,
    error: Numbers = (),
    *,
    log_x: bool = False,
    region: tuple[Interval, ...] = (),
) -> View:
    """The data's figure at each x, beside the model's. `error` is one standard error."""
    kind = "log curve" if log_x else "curve"
    heights = (_plain(data),), (_plain(model),)
    return View((xlabel, ylabel), *heights, region, kind=kind, x=_plain(x), error=_plain(error))


def image_view(label: str, misfit: Tensor, images: Tensor, captions: Sequence[str]) -> View:
    """A (channels, height, width) map of the misfit, above a few images of that shape."""
    stack = torch.cat([misfit[None], images]).nan_to_num().float()
    window = [ceil_div(side, _LONGEST_SIDE) for side in stack.shape[-2:]]
    stack = torch.nn.functional.avg_pool2d(stack, window)
    shown, *worst = map(_plain, stack)
    shape = tuple(stack.shape[1:])
    return View((label,), tuple(worst), (shown,), kind="image", ticks=tuple(captions), shape=shape)


def _plain(values: Numbers) -> tuple[float, ...]:
    return tuple(map(float, values.flatten().tolist() if isinstance(values, Tensor) else values))


def survival_view(sample: Sample, pool: Pool) -> View:
    """Kaplan and Meier's curve beside the model's, for the column and the side with most limits."""
    assert sample.censored is not None
    sides = flatten_rows(sample.censored)[pool.numbers]
    index = int(sides.abs().sum(0).argmax())
    side = 1 if sides[:, index].sum() >= 0 else -1
    is_exact = sides[:, index] != side
    # The few on the other side count as they were completed.
    x = side * pool.x[:, 0, index].where(is_exact, flatten_rows(sample.x)[pool.numbers, index])
    kept = ~x.isnan()
    weights = pool.weighted(torch.ones_like(x))[kept]
    at = quantiles(x, [step / _POINTS for step in range(_POINTS + 1)]).unique()
    data = kaplan_meier(x[kept], is_exact[kept], weights, at)
    draws = side * pool.x[kept, 1:, index]
    model = torch.stack([weights @ (draws > point).to(weights).mean(1) for point in at])
    label = f"share {'above' if side > 0 else 'below'} it, by Kaplan–Meier"
    return curve_view(pool.names[index], label, side * at, data, model / weights.sum())
