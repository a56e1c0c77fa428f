"""What a report keeps for its plots: a few thousand points, and no model."""

import math
from dataclasses import dataclass

from torch import Tensor

_MOST_POINTS = 4000

Interval = tuple[float, float]  # above the first, and at most the second
EVERYWHERE: Interval = (-math.inf, math.inf)


@dataclass(frozen=True)
class View:
    """Data beside the model's draws: a histogram of one coordinate, or a scatter of two."""

    labels: tuple[str, ...]
    data: tuple[tuple[float, ...], ...]  # by coordinate
    model: tuple[tuple[float, ...], ...]
    region: tuple[Interval, ...] = ()  # the one that the finding speaks of, by coordinate
    marked: tuple[tuple[float, ...], ...] = ()  # points that it names
    marks: str = ""  # what those are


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
        stride = -(-len(points) // _MOST_POINTS)
        return tuple(map(tuple, points[::stride].T.tolist()))

    return View(labels, thinned(data), thinned(model), region, thinned(marked), marks)
