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
    figure: Figure = pyplot().figure(
        figsize=(max(7.5, 5.8 * columns), 4.4 * rows), layout="constrained"
    )
    figure.suptitle(textwrap.fill(headline, 40 + 45 * columns), parse_math=False, size="medium")
    grid = figure.add_gridspec(rows, columns)
    for index, (view, title) in enumerate(panels):
        ax = figure.add_subplot(grid[divmod(index, columns)])
        _DRAW[view.kind](view, ax)
        ax.set_xlabel(view.labels[0], parse_math=False)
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
    ax.set_ylabel(view.labels[1], parse_math=False)


def _draw_rootogram(view: View, ax: "Axes") -> None:
    """Tukey's: a bar that ends below 0 has too many rows, and one that stops short too few."""
    data, model = np.sqrt(view.data[0]), np.sqrt(view.model[0])
    step = view.x[1] - view.x[0] if len(view.x) > 1 else 1.0
    ax.bar(
        view.x,
        data,
        0.85 * step,
        model - data,
        color=DATA_COLOUR,
        label="data, hung from the model",
    )
    ax.plot(view.x, model, "o-", color="#444444", markersize=3, label="model")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    if view.region:
        inside = [x for x in view.x if view.region[0][0] < x <= view.region[0][1]]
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
    ax.set_ylabel(view.labels[1], parse_math=False)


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
    label = None if "the finding" in ax.get_legend_handles_labels()[1] else "the finding"
    ax.axvspan(start, stop, color=FAULT_COLOUR, alpha=0.15, linewidth=0, label=label, zorder=0)


def _draw_histogram(view: View, ax: "Axes") -> None:
    lower, upper = _limits(view, 0)
    data = np.array(view.data[0])
    edges = _bin_edges(view, lower, upper)

    def shares(values: Sequence[float]) -> np.ndarray:
        return 100 * np.histogram(values, edges)[0] / len(values)

    if view.model:
        ax.stairs(
            shares(view.model[0]), edges, fill=True, color=MODEL_COLOUR, alpha=0.6, label="model"
        )
    beyond = int(((data < edges[0]) | (data > edges[-1])).sum())
    label = f"data ({beyond / len(data):.1%} off scale)" if beyond else "data"
    ax.stairs(shares(view.data[0]), edges, color=DATA_COLOUR, linewidth=1.6, label=label)
    if view.region:
        start, stop = view.region[0]
        if _step(view, 0):  # take in the whole bar of each value
            start, stop = np.floor((np.array(view.region[0]) - edges[0]) / _step(view, 0)) + 1
            start, stop = edges[0] + _step(view, 0) * np.array([start, stop])
        _shade(ax, *np.clip([start, stop], edges[0], edges[-1]))
    if view.marked:
        marked = np.clip(view.marked[0], edges[0], edges[-1])
        at_foot = ax.get_xaxis_transform()
        ax.plot(
            marked, 0 * marked + 0.06, "v", color=FAULT_COLOUR, transform=at_foot, label=view.marks
        )
    ax.set_ylabel("% of rows")


def _draw_scatter(view: View, ax: "Axes") -> None:
    from matplotlib.patches import Rectangle

    limits = [_limits(view, axis) for axis in (0, 1)]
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
    padded = [
        (lower - pad, upper + pad)
        for (lower, upper), step in zip(limits, steps[:, 0], strict=True)
        for pad in [max(0.03 * (upper - lower), 0.5 * step)]
    ]
    if view.region:
        (left, right), (bottom, top) = (
            np.clip(np.array(interval) + 0.5 * step, *ends)
            for interval, ends, step in zip(view.region, padded, steps[:, 0], strict=True)
        )
        box = Rectangle((left, bottom), right - left, top - bottom, label="the finding")
        box.set(facecolor=(FAULT_COLOUR, 0.12), edgecolor=FAULT_COLOUR)
        ax.add_patch(box)
    ax.set(xlim=padded[0], ylim=padded[1])
    ax.set_ylabel(view.labels[1], parse_math=False)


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


def _bin_edges(view: View, lower: float, upper: float) -> np.ndarray:
    count = int(np.clip(2 * np.sqrt(len(view.data[0])), 15, 60))
    if view.region and np.isfinite(view.region[0]).all():  # a narrow fault needs narrow bins
        count = int(np.clip((upper - lower) / np.ptp(view.region[0]), count, 120))
    step = _step(view, 0)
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
