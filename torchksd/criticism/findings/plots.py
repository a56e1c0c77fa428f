"""Drawing a report's views."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DATA = "#0072B2"
_MODEL = "#999999"
_FAULT = "#D55E00"


def plot_views(panels: Sequence[tuple[View, str]], headline: str) -> "Figure":
    """Each panel is a view and its title."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    columns = min(2, len(panels))
    rows = -(-len(panels) // columns)
    figure = plt.figure(figsize=(max(7.5, 5.8 * columns), 4.4 * rows), layout="constrained")
    figure.suptitle(textwrap.fill(headline, 40 + 45 * columns), parse_math=False, size="medium")
    for index, (view, title) in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, index)
        (_draw_histogram if len(view.labels) == 1 else _draw_scatter)(view, ax)
        ax.set_xlabel(view.labels[0], parse_math=False)
        wrapped = textwrap.fill(title, 78, max_lines=4, placeholder=" …")
        ax.set_title(wrapped, loc="left", fontsize="small", parse_math=False)
        ax.legend(fontsize="small")
    return figure


def _draw_histogram(view: View, ax: "Axes") -> None:
    lower, upper = _limits(view, 0)
    data = np.array(view.data[0])
    edges = _bin_edges(view, lower, upper)

    def shares(values: Sequence[float]) -> np.ndarray:
        return 100 * np.histogram(values, edges)[0] / len(values)

    if view.model:
        ax.stairs(shares(view.model[0]), edges, fill=True, color=_MODEL, alpha=0.6, label="model")
    beyond = int(((data < edges[0]) | (data > edges[-1])).sum())
    label = f"data ({beyond / len(data):.1%} off scale)" if beyond else "data"
    ax.stairs(shares(view.data[0]), edges, color=_DATA, linewidth=1.6, label=label)
    if view.region:
        start, stop = view.region[0]
        if _step(view, 0):  # take in the whole bar of each value
            start, stop = np.floor((np.array(view.region[0]) - edges[0]) / _step(view, 0)) + 1
            start, stop = edges[0] + _step(view, 0) * np.array([start, stop])
        span = np.clip([start, stop], edges[0], edges[-1])
        ax.axvspan(*span, color=_FAULT, alpha=0.15, linewidth=0, label="the finding")
    if view.marked:
        marked = np.clip(view.marked[0], edges[0], edges[-1])
        at_foot = ax.get_xaxis_transform()
        ax.plot(marked, 0 * marked + 0.06, "v", color=_FAULT, transform=at_foot, label=view.marks)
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
        scatter(view.model, s=7, color=_MODEL, alpha=0.4, label="model")
    scatter(view.data, s=9 if len(view.data[0]) < 1000 else 4, color=_DATA, label="data")
    if view.marked:
        ax.plot(*view.marked, "X", markersize=9, color=_FAULT, label=view.marks)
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
        box.set(facecolor=(_FAULT, 0.12), edgecolor=_FAULT)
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
