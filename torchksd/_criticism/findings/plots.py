"""Drawing a report's views."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._report.plots import DATA_COLOUR, FAULT_COLOUR, MODEL_COLOUR, pyplot
from ..._runtime.tensors import ceil_div
from .views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
        count = int(np.clip((upper - lower) / np.ptp(view.region[0]), count, 120))
    if not step:
        return np.linspace(lower, upper, count + 1)
    width = step * max(1, round((upper - lower) / count / step))
    return np.arange(lower - step / 2, upper + width, width)


_DRAW = {
    "points": _draw_points,
    "bars": _draw_bars,
    "rootogram": _draw_rootogram,
    "curve": _draw_curve,
    "log curve": _draw_curve,
    "image": _draw_images,
}
