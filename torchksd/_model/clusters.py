"""Groups of rows that the model's density parts by deep valleys.

The rows are cut into more cells than there can be clusters. A cell's centre averages the noise
away, so even in many columns the density along the lines between centres shows the valleys.
"""

import math

import torch
from torch import Tensor

from .._base import median
from .model import Model

_VALLEY = 2.0  # in log density; as deep as between equal normals that are 4.6 sd apart
_MOST_ROWS = 2000
_MOST_CELLS = 16
_ROUNDS = 4
_STOPS = 8  # on each line
_MOST_CORRELATED_COLUMNS = 64
_OUTSIDE = (ValueError, RuntimeError, AssertionError, IndexError)  # what a model may raise there


def find_clusters(model: Model, theta: Tensor, scores: Tensor | None) -> Tensor | None:
    """Each row's cluster, numbered from 0; or None if there is only one.

    It costs one pass through the model, on about as many points as there are rows, 1,000 at most.
    A conditional model is asked at one row's context.
    """
    if model.discrete is not None:
        return None
    rows = slice(0, None, -(-model.n // _MOST_ROWS))
    z = _in_local_units(model.points, scores)
    cells = _k_means(z[rows], min(_MOST_CELLS, max(4, math.isqrt(model.n // 3))))
    members = cells / cells.sum(1, keepdim=True)
    try:
        heights = _heights_on_lines(model, theta, members @ model.points[rows])
    except _OUTSIDE:
        return None
    peaks = _peaks(heights)[torch.cdist(z, members @ z[rows]).argmin(1)]
    found, labels = peaks.unique(return_inverse=True)
    return labels if len(found) > 1 else None


def _in_local_units(points: Tensor, scores: Tensor | None) -> Tensor:
    """The scores give the spread within a cluster, where the points' own would span them all."""
    n, d = points.shape
    gaps = points - points.mean(0)
    spread = gaps.abs().mean(0)
    spread = torch.where(spread > 0, spread, 1.0)
    if scores is None or d == 1:
        return gaps / spread
    scores = (scores * spread).nan_to_num(0, 0, 0)
    lengths = scores.norm(dim=1, keepdim=True)
    scores = scores * (median(lengths, 0) / lengths).clamp_max(1).nan_to_num(1)  # for junk rows
    if d > min(_MOST_CORRELATED_COLUMNS, n / 4):
        return gaps / spread * scores.norm(dim=0)
    values, vectors = torch.linalg.eigh(scores.T @ scores)
    return gaps / spread @ (vectors * values.clamp_min(0).sqrt())


def _k_means(z: Tensor, count: int) -> Tensor:
    """(cells, n), with 1 where a row is in a cell. Half start far out, where a small cluster is."""
    seeds = z[:: -(-len(z) // (count // 2))]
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


def _heights_on_lines(model: Model, theta: Tensor, centres: Tensor) -> Tensor:
    """(k, k, 1 + stops): the log density on the way from centre i to j, less that at i."""
    count = len(centres)
    first, second = torch.triu_indices(count, count, 1, device=centres.device)
    heights = centres.new_zeros(count, count, 1 + _STOPS)
    if count == 1:
        return heights
    steps = (centres[second] - centres[first])[:, None] / _STOPS
    by_density = model.traits.has_density and not model.traits.inherits_density
    places = torch.arange(_STOPS + by_density, device=centres.device) + (0 if by_density else 0.5)
    points = (centres[first, None] + places[:, None] * steps).flatten(0, 1)
    context = model.context
    context = None if context is None else context[:1].expand(len(points), *context.shape[1:])
    on_lines = model.with_points(points, context)
    if by_density:
        with torch.no_grad():
            values = torch.cat([_log_density(on_lines, theta, r) for r in on_lines.row_batches(1)])
        along = values.view(len(first), -1).nan_to_num(-1e100, 1e100, -1e100)
    else:
        rises = (on_lines.scores(theta[None]).view(len(first), _STOPS, -1) * steps).sum(-1)
        sums = rises.nan_to_num(0, 0, 0) @ rises.new_ones(_STOPS, _STOPS).triu()
        along = torch.nn.functional.pad(sums, (1, 0))
    heights[first, second] = along - along[:, :1]
    heights[second, first] = (along - along[:, -1:]).flip(1)
    return heights


def _log_density(model: Model, theta: Tensor, rows: slice) -> Tensor:
    if model.domain.no_score is None:
        return model.log_density(theta[None], rows)[0]
    return model.log_prob(theta, model.points[rows], model.context_of(rows))


def _peaks(heights: Tensor) -> Tensor:
    """The peak that each centre belongs to: a centre with a valley before every higher one."""
    rises = heights[..., -1]
    drops = -heights.amin(-1)
    for k in range(len(drops)):  # the least drop on any way, by Floyd and Warshall's method
        drops = drops.minimum(drops[:, k, None].maximum(drops[k] - rises[:, k, None]))
    is_earlier = torch.ones_like(rises).tril(-1).bool()
    is_higher = (rises > 0) | ((rises == 0) & is_earlier)
    is_peak = ~(is_higher & (drops < _VALLEY)).any(1)
    return torch.where(is_peak, drops, torch.inf).argmin(1)
