"""Groups of rows that the model's density parts by deep valleys.

The rows are cut into more cells than there can be clusters. A cell's centre averages the noise
away, so even in many columns the density along the lines between centres shows the valleys.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.errors import Advice
from .._runtime.tensors import median, spaced, thin
from .boundaries import INPUT_ERRORS
from .model import Model

_VALLEY = 1.0  # in log density; as deep as between equal normals that are 3.7 sd apart
_FEWEST_ROWS_IN_A_BRIDGE = 5
_MOST_ROWS = 2000
_MOST_CELLS = 16
_ROUNDS = 4
_STOPS = 8  # on each line
_MOST_CORRELATED_COLUMNS = 64
MODE_WEIGHTS = "mode weights"
_FEWEST_ROWS = 3  # fewer are outliers, and no cluster
_LEAST_MIXING = 0.25  # of the crossings that independent draws would make


@dataclass(frozen=True)
class Clusters:
    """A point is in the cluster of the nearest cell."""

    in_local_units: Callable[[Tensor], Tensor]
    centres: Tensor  # (cells, d), in those units
    labels: Tensor  # (cells,), from 0

    def of(self, points: Tensor) -> Tensor:
        return self.labels[torch.cdist(self.in_local_units(points), self.centres).argmin(1)]


def find_clusters(model: Model, theta: Tensor, scores: Tensor | None) -> Clusters | None:
    """None if there is only one.

    It runs the model on about as many points as there are rows, 1,000 at most.
    A conditional model is asked at one row's context.
    """
    if model.discrete is not None:
        return None
    rows = spaced(model.n, at_most=_MOST_ROWS)
    points = model.points[rows]
    in_local_units = _local_units(points, None if scores is None else scores[rows])
    z = in_local_units(points)
    cells = _k_means(z, min(_MOST_CELLS, max(4, math.isqrt(model.n // 3))))
    if len(cells) < 2:
        return None
    members = cells / cells.sum(1, keepdim=True)
    centres = members @ z
    distances = torch.cdist(z, centres)
    nearest = points[distances.argmin(0)]
    try:
        heights = _heights_on_lines(model, theta, members @ points, nearest)
    except INPUT_ERRORS:
        return None
    peaks = _peaks(heights, _bridged(z, cells, centres))
    is_used = distances.argmin(1).bincount(minlength=len(centres)) > 0
    found, labels = peaks[is_used].unique(return_inverse=True)
    return Clusters(in_local_units, centres[is_used], labels) if len(found) > 1 else None


def _local_units(points: Tensor, scores: Tensor | None) -> Callable[[Tensor], Tensor]:
    """The scores give the spread within a cluster, where the points' own would span them all."""
    n, d = points.shape
    mean = points.mean(0)
    spread = (points - mean).abs().mean(0)
    spread = torch.where(spread > 0, spread, 1.0)
    if scores is None or d == 1:
        return lambda x: (x - mean) / spread
    scores = (scores * spread).nan_to_num(0, 0, 0)
    lengths = scores.norm(dim=1, keepdim=True)
    scores = scores * (median(lengths, 0) / lengths).clamp_max(1).nan_to_num(1)  # for junk rows
    if d > min(_MOST_CORRELATED_COLUMNS, n / 4):
        scales = scores.norm(dim=0) / spread
        return lambda x: (x - mean) * scales
    values, vectors = torch.linalg.eigh(scores.T @ scores)
    mixing = vectors * values.clamp_min(0).sqrt() / spread[:, None]
    return lambda x: (x - mean) @ mixing


def _k_means(z: Tensor, count: int) -> Tensor:
    """(cells, n), with 1 where a row is in a cell. Half start far out, where a small cluster is."""
    seeds = thin(z, at_most=count // 2)
    distances = torch.cdist(z, seeds).amin(1)
    for _ in range(count - len(seeds)):
        seeds = torch.cat([seeds, z[distances.argmax(0, keepdim=True)]])
        distances = distances.minimum((z - seeds[-1]).norm(dim=1))
    numbers = torch.arange(count, device=z.device)[:, None]
    for _ in range(_ROUNDS):
        cells = (torch.cdist(z, seeds).argmin(1) == numbers).to(z)
        cells = cells[cells.any(1)]
        seeds = cells @ z / cells.sum(1, keepdim=True)
    return cells


def _heights_on_lines(model: Model, theta: Tensor, centres: Tensor, rows: Tensor) -> Tensor:
    """(k, k, 1 + stops): the log density on the way from cell i to j, less that at i.

    The way starts at the centre; or at the nearest of its `rows` if that is higher, as on a ring.
    """
    is_higher = _along(model, theta, centres, rows, 1).diff() > 0
    ends = torch.where(is_higher, rows, centres)
    count = len(ends)
    first, second = torch.triu_indices(count, count, 1, device=ends.device)
    along = _along(model, theta, ends[first], ends[second], _STOPS)
    heights = ends.new_zeros(count, count, 1 + _STOPS)
    heights[first, second] = along - along[:, :1]
    heights[second, first] = (along - along[:, -1:]).flip(1)
    return heights


def _along(model: Model, theta: Tensor, starts: Tensor, ends: Tensor, stops: int) -> Tensor:
    """(lines, 1 + stops): the log density up to a constant, or else the integral of the score."""
    steps = (ends - starts)[:, None] / stops
    by_density = model.traits.has_density and not model.traits.inherits_density
    places = torch.arange(stops + by_density, device=ends.device) + (0 if by_density else 0.5)
    points = (starts[:, None] + places[:, None] * steps).flatten(0, 1)
    context = model.context
    context = None if context is None else context[:1].expand(len(points), *context.shape[1:])
    on_lines = model.with_points(points, context)
    if by_density:
        with torch.no_grad():
            values = torch.cat([_log_density(on_lines, theta, r) for r in on_lines.row_batches(1)])
        return values.view(len(ends), -1).nan_to_num(-1e100, 1e100, -1e100)
    rises = (on_lines.scores(theta[None]).view(len(ends), stops, -1) * steps).sum(-1)
    return rises.nan_to_num(0, 0, 0) @ rises.new_ones(stops, 1 + stops).triu(1)


def _log_density(model: Model, theta: Tensor, rows: slice) -> Tensor:
    if model.domain.no_score is None:
        return model.log_density(theta[None], rows)[0]
    return model.log_prob(theta, model.points[rows], model.context_of(rows))


def _bridged(z: Tensor, cells: Tensor, centres: Tensor) -> Tensor:
    """(k, k): whether two cells' rows are about as dense midway as at their centres.

    On a thin, curved ridge they are, although the straight line leaves the ridge.
    """
    own = cells.argmax(0)
    lines = torch.cdist(centres, centres).square()[own]
    squares = torch.cdist(z, centres).square()
    along = (squares.gather(1, own[:, None]) - squares) / (2 * lines) + 0.5  # from 0 to 1
    near, midway = cells @ (along.abs() < 1 / 6).to(z), cells @ (along > 1 / 3).to(z)
    return midway + midway.T >= (near.minimum(near.T) / 2).clamp_min(_FEWEST_ROWS_IN_A_BRIDGE)


def _peaks(heights: Tensor, bridged: Tensor) -> Tensor:
    """The peak that each centre belongs to: a centre with a valley before every higher one."""
    rises = heights[..., -1]
    drops = -torch.where(bridged, rises.clamp_max(0), heights.amin(-1))
    for k in range(len(drops)):  # the least drop on any way, by Floyd and Warshall's method
        drops = drops.minimum(drops[:, k, None].maximum(drops[k] - rises[:, k, None]))
    is_earlier = torch.ones_like(rises).tril(-1).bool()
    is_higher = (rises > 0) | ((rises == 0) & is_earlier)
    is_peak = ~(is_higher & (drops < _VALLEY)).any(1)
    return torch.where(is_peak, drops, torch.inf).argmin(1)


def unseen_mode_weights(model: Model, theta: Tensor, scores: Tensor) -> Advice | None:
    """For a test that has only the model's scores."""
    clusters = find_clusters(model, theta, scores)
    if clusters is None:
        return None
    labels = clusters.of(model.points)
    if (labels.bincount() >= _FEWEST_ROWS).sum() < 2:
        return None
    remedy = "Use criticize(model, x), which looks at the density's values too"
    if not model.traits.has_density:
        remedy = "Use criticize with the model's Energy, or with sample= in its wrapper"
    return _unchecked(labels, "A score is the same whatever their weights", remedy)


def seldom_crossed(clusters: Tensor) -> Advice | None:
    """From the (n, 1 + count) clusters of each row and of its companions from a chain."""
    labels, visited = clusters[:, :1], clusters[:, 1:]
    sizes = labels[:, 0].bincount()
    crossings = torch.stack(
        [((labels == c) != (visited == c)).sum() / visited.shape[1] for c in range(len(sizes))]
    )
    is_cut_off = crossings < _LEAST_MIXING * 2 * sizes * (1 - sizes / len(labels))
    if not (is_cut_off & (sizes >= _FEWEST_ROWS) & (sizes <= len(labels) - _FEWEST_ROWS)).any():
        return None
    reason = "The chains that stand in for a sampler seldom jumped between them"
    return _unchecked(labels[:, 0], reason, "Pass sample= to the model's wrapper")


def _unchecked(labels: Tensor, reason: str, remedy: str) -> Advice:
    sizes = [size for size in labels.bincount().sort(descending=True).values.tolist() if size]
    return Advice(
        MODE_WEIGHTS,
        f"The rows fall into {len(sizes)} clusters (of {', '.join(map(str, sizes))} rows) with "
        f"little of the model's density between them. {reason}, so those weights went unchecked, "
        f"and the model may have them far wrong. {remedy}.",
    )
