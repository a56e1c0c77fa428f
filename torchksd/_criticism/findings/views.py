"""What a report keeps for its plots (a few thousand points, and no model), and how it is drawn."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..._data.places import quantiles
from ..._report.plots import DATA_COLOUR, FAULT_COLOUR, MODEL_COLOUR, pyplot
from ..._runtime.tensors import ceil_div, running_sum, spaced, thin
from ..pool.points import Pool

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 4000
_LONGEST_SIDE = 64  # of an image that a report keeps
Numbers = Tensor | Sequence[float]
Heights = Iterable[Numbers]  # the data's, the model's, and the standard errors, which may be empty
Interval = tuple[float, float]  # above the first, and at most the second
_POINTS = 40  # of a Q–Q plot
_MOST_BINS = 120  # of a histogram
MOST_BARS = 60  # of a rootogram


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
    error: tuple[float, ...] = ()  # how far chance alone moves a curve, or a bar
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


def bars_view(labels: tuple[str, str], ticks: list[str], heights: Heights, *marked: int) -> View:
    """A pair of bars for each tick. `marked` are the places of those that the finding names."""
    data, model, error = map(_plain, heights)
    bars = View(labels, (data,), (model,), kind="bars", ticks=tuple(ticks), error=error)
    return replace(bars, marked=(_plain(marked),)) if marked else bars


def rootogram_view(label: str, values: Tensor, draws: Tensor, *region: Interval) -> View:
    """How many of the whole `values` are in each of some even bins, and how many should be."""
    ends = torch.cat([quantiles(side, [0.002, 0.998]) for side in (values, draws)])
    lowest, highest = float(ends.min()), float(ends.max())
    width = max(1, math.ceil((highest - lowest) / MOST_BARS))
    count = int(highest - lowest) // width + 2
    edges = lowest - 0.5 + width * torch.arange(count, dtype=ends.dtype, device=ends.device)

    def counts(side: Tensor) -> Tensor:
        return torch.bucketize(side, edges).bincount(minlength=count + 1)[1:-1]

    data, model = _plain(counts(values)), _plain(counts(draws) * len(values) / len(draws))
    middles = _plain((edges[1:] + edges[:-1]) / 2)
    return View((label,), (data,), (model,), region, kind="rootogram", x=middles)


def curve_view(labels: tuple[str, str], x: Numbers, heights: Heights, *region: Interval) -> View:
    """The data's figure at each x, beside the model's."""
    data, model, error = map(_plain, heights)
    return View(labels, (data,), (model,), region, kind="curve", x=_plain(x), error=error)


def quantile_view(label: str, values: Tensor, draws: Tensor, *region: Interval) -> View:
    """A Q–Q plot on log axes. Its levels are even in the normal score, so that the tails show."""
    n = int((~values.isnan()).sum())
    reach = -NormalDist().inv_cdf(max(1e-3, min(2 / n, 0.25)))
    levels = np.array([NormalDist().cdf(z) for z in np.linspace(-reach, reach, _POINTS)])
    margins = np.sqrt(levels * (1 - levels) / n)
    below, model, above = (quantiles(draws, (levels + k * margins).tolist()) for k in (-1, 0, 1))
    labels = f"the model's quantiles of {label}", "the data's"
    data, error = quantiles(values, levels.tolist()), (above - below) / 2
    return replace(curve_view(labels, model, (data, model, error), *region), kind="quantiles")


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


def plot_views(panels: Sequence[tuple[View, str]], headline: str) -> "Figure":
    """Each panel is a view and its title."""
    columns = min(2, len(panels))
    rows = ceil_div(len(panels), columns)
    size = max(7.5, 5.8 * columns), 4.4 * rows
    figure: Figure = pyplot().figure(figsize=size, layout="constrained")
    figure.suptitle(textwrap.fill(headline, 40 + 45 * columns), parse_math=False, size="medium")
    for place, (view, title) in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, place)
        _DRAW[view.kind](view, ax)
        for axis, label in zip((ax.xaxis, ax.yaxis), view.labels, strict=False):
            axis.set_label_text(label, parse_math=False)
        wrapped = textwrap.fill(title, 78, max_lines=4, placeholder=" …")
        ax.set_title(wrapped, loc="left", fontsize="small", parse_math=False)
        if ax.get_legend_handles_labels()[0]:
            for text in ax.legend(fontsize="small").get_texts():
                text.set_parse_math(False)
    return figure


def _draw_points(view: View, ax: "Axes") -> None:
    if view.data:
        (_draw_histogram if len(view.labels) == 1 else _draw_scatter)(view, ax)


def _draw_bars(view: View, ax: "Axes") -> None:
    places = np.arange(len(view.ticks))
    ax.bar(places - 0.2, view.data[0], 0.4, color=DATA_COLOUR, label="data")
    ax.bar(places + 0.2, view.model[0], 0.4, color=MODEL_COLOUR, label="model")
    if view.error:
        _error_bars(ax, places - 0.2, view.data[0], view.error)
    for place in view.marked[0] if view.marked else ():
        _shade(ax, place - 0.5, place + 0.5)
    ticks = [tick if len(tick) <= 20 else f"{tick[:19]}…" for tick in view.ticks]
    crowded = len(ticks) * max(map(len, ticks)) > 60
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if crowded else {}
    ax.set_xticks(places, ticks, parse_math=False, fontsize="small", **slant)


def _draw_rootogram(view: View, ax: "Axes") -> None:
    """Tukey's: a bar that ends below 0 has too many rows, and one that stops short too few."""
    data, model = np.sqrt(view.data[0]), np.sqrt(view.model[0])
    step = view.x[1] - view.x[0] if len(view.x) > 1 else 1.0
    feet = model - data
    ax.bar(view.x, data, 0.85 * step, feet, color=DATA_COLOUR, label="data, hung from the model")
    ax.plot(view.x, model, "o-", color="#444444", markersize=3, label="model")
    _error_bars(ax, view.x, feet, np.full(len(feet), 0.5))  # that of the root of any count
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    inside = [x for low, high in view.region for x in view.x if low < x <= high]
    if inside:
        _shade(ax, inside[0] - step / 2, inside[-1] + step / 2)
    ax.set_ylabel("√rows")


def _draw_curve(view: View, ax: "Axes") -> None:
    ax.plot(view.x, view.model[0], color=MODEL_COLOUR, linewidth=2, label="model")
    bars = 2 * np.array(view.error) if view.error else None
    label = "data, ± 2 standard errors" if view.error else "data"
    ax.errorbar(view.x, view.data[0], bars, fmt="o-", color=DATA_COLOUR, markersize=4, label=label)
    if view.kind == "log curve":
        ax.set_xscale("log")
    if view.kind == "quantiles":  # a count may be 0
        scale = "log" if min(view.x + view.data[0]) > 0 else "symlog"
        ax.set(xscale=scale, yscale=scale)
        ax.tick_params(which="minor", labelbottom=max(view.x) < 10 * min(view.x))
    if view.region:
        _shade(ax, *np.clip(view.region[0], *ax.get_xlim()))


def _draw_images(view: View, ax: "Axes") -> None:
    """The maps of the channels in one row, and the worst images in another."""
    ax.set(xticks=[], yticks=[], frame_on=False)
    maps = np.reshape(view.model[0], view.shape)
    images = np.reshape(view.data, (-1, *view.shape))
    limit = max(float(np.abs(maps).max()), 1e-12)
    width = 0.88 / len(maps)
    for channel, values in enumerate(maps):
        inset = _inset(ax, (channel * width, 0.48, 0.94 * width, 0.44), f"channel {channel}")
        shown = inset.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.figure.colorbar(shown, cax=ax.inset_axes((0.9, 0.48, 0.02, 0.44)))
    scaled = (images - images.min(initial=0)) / max(np.ptp(np.append(images, 0)), 1e-12)
    for place, (image, caption) in enumerate(zip(scaled, view.ticks, strict=True)):
        inset = _inset(ax, (place / len(images), 0.0, 0.94 / len(images), 0.38), caption)
        pixels = image.transpose(1, 2, 0) if len(image) == 3 else image.mean(0)
        inset.imshow(pixels, cmap="gray", vmin=0, vmax=1)


def _inset(ax: "Axes", bounds: tuple[float, float, float, float], title: str) -> "Axes":
    inset = ax.inset_axes(bounds, xticks=[], yticks=[])
    inset.set_title(title, fontsize="x-small", parse_math=False)
    return inset


def _error_bars(ax: "Axes", x: Any, y: Any, errors: Any) -> None:
    label = "± 2 standard errors"
    ax.errorbar(x, y, 2 * np.array(errors), fmt="none", ecolor="#444444", lw=0.8, label=label)


def _shade(ax: "Axes", start: float, stop: float) -> None:
    """Mark a range as the finding, with one entry in the legend for all such."""
    label = None if "the finding" in ax.get_legend_handles_labels()[1] else "the finding"
    ax.axvspan(start, stop, color=FAULT_COLOUR, alpha=0.15, linewidth=0, label=label, zorder=0)


def _draw_histogram(view: View, ax: "Axes") -> None:
    step = _step(view, 0)
    edges = _bin_edges(view, step)

    def stairs(values: Sequence[float], **style: Any) -> None:
        ax.stairs(100 * np.histogram(values, edges)[0] / len(values), edges, **style)

    if view.model:
        stairs(view.model[0], fill=True, color=MODEL_COLOUR, alpha=0.6, label="model")
    beyond = np.mean([not edges[0] <= value <= edges[-1] for value in view.data[0]])
    label = f"data ({beyond:.1%} off scale)" if beyond else "data"
    stairs(view.data[0], color=DATA_COLOUR, linewidth=1.6, label=label)
    counts, unit = np.histogram(view.data[0], edges)[0], 100 / len(view.data[0])
    _error_bars(ax, (edges[1:] + edges[:-1]) / 2, unit * counts, unit * np.sqrt(counts))
    for ends in map(np.array, view.region):
        if step:  # take in the whole bar of each value
            ends = edges[0] + step * (np.floor((ends - edges[0]) / step) + 1)
        _shade(ax, *np.clip(ends, edges[0], edges[-1]))
    if view.marked:
        x, at_foot = np.clip(view.marked[0], edges[0], edges[-1]), ax.get_xaxis_transform()
        ax.plot(x, 0 * x + 0.06, "v", color=FAULT_COLOUR, transform=at_foot, label=view.marks)
    ax.set_ylabel("% of rows")


def _draw_scatter(view: View, ax: "Axes") -> None:
    from matplotlib.patches import Rectangle

    steps = np.array([[_step(view, axis)] for axis in (0, 1)])
    source = np.random.default_rng(0)

    def scatter(points: Sequence[Sequence[float]], **style: object) -> None:
        # Equal values would hide each other.
        spread = points + steps * source.uniform(-0.35, 0.35, np.shape(points))
        ax.scatter(*spread, linewidths=0, **style)  # type: ignore[arg-type]

    if view.model:
        scatter(view.model, s=7, color=MODEL_COLOUR, alpha=0.4, label="model")
    scatter(view.data, s=9 if len(view.data[0]) < 1000 else 4, color=DATA_COLOUR, label="data")
    if view.marked:
        ax.plot(*view.marked, "X", markersize=9, color=FAULT_COLOUR, label=view.marks)
    limits = np.array([_limits(view, axis) for axis in (0, 1)])
    padded = limits + np.maximum(0.03 * np.diff(limits), steps / 2) * [-1, 1]
    if view.region:
        (left, right), (bottom, top) = np.clip(view.region + steps / 2, *np.hsplit(padded, 2))
        box = Rectangle((left, bottom), right - left, top - bottom, label="the finding")
        box.set(facecolor=(FAULT_COLOUR, 0.12), edgecolor=FAULT_COLOUR)
        ax.add_patch(box)
    ax.set(xlim=padded[0], ylim=padded[1])


def _limits(view: View, axis: int) -> tuple[float, float]:
    """The range of the points, but for those so far out that the rest would be a blur."""
    groups = [np.array(points[axis]) for points in (view.data, view.model) if points]
    lower = min(np.quantile(values, 0.05) for values in groups)
    upper = max(np.quantile(values, 0.95) for values in groups)
    reach = (6 if view.marked else 1.5) * (upper - lower) or np.inf
    values = np.concatenate(groups)
    shown = values[(values >= lower - reach) & (values <= upper + reach)]
    if shown.min() == shown.max():
        return shown.min() - 0.5, shown.max() + 0.5
    return shown.min(), shown.max()


def _step(view: View, axis: int) -> float:
    """The spacing of values that repeat on a grid, or 0."""
    values = np.concatenate([points[axis] for points in (view.data, view.model) if points])
    distinct = np.unique(values.round(9))
    if not 1 < len(distinct) < min(300, len(values) / 4):
        return 0.0
    step = float(np.diff(distinct).min())
    return step if step > 0.3 * np.median(np.diff(distinct)) else 0.0


def _bin_edges(view: View, step: float) -> np.ndarray:
    """Of a histogram. If the values lie on a grid, each bin holds as many of its steps."""
    lower, upper = _limits(view, 0)
    count = int(np.clip(2 * np.sqrt(len(view.data[0])), 15, 60))
    if view.region and np.isfinite(view.region[0]).all():  # a narrow fault needs narrow bins
        widths = (upper - lower) / max(np.ptp(view.region[0]), 1e-100)
        count = int(np.clip(widths, count, _MOST_BINS))
    count = _MOST_BINS if view.kind == "heaps" else count
    if not step:
        return np.linspace(lower, upper, count + 1)
    width = step * max(1, round((upper - lower) / count / step))
    return np.arange(lower - step / 2, upper + width, width)


_DRAW = {
    **dict.fromkeys(["points", "heaps"], _draw_points),
    **dict.fromkeys(["curve", "log curve", "quantiles"], _draw_curve),
    "bars": _draw_bars,
    "rootogram": _draw_rootogram,
    "image": _draw_images,
}
