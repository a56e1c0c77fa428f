"""Hyvärinen's score, ½‖s‖² + div s, which needs no normalising constant."""

import torch
from torch import Tensor

from .._predictors import Predictor
from .._predictors.base import UnavailableError
from .._predictors.density import Density
from .._runtime.modules import gradient, tracked
from .._runtime.seeds import derive, generator

_MOST_PROBES = 32  # with more columns than this, the divergence is estimated
_SEGMENTS = 16
_STEPS = 128
_MOST_UNSEEN = 0.03


def hyvarinen(density: Density, rows: Tensor, seed: int) -> Tensor:
    """In the model's own coordinates, where its support has no boundary."""
    points = density.model.points
    d = points.shape[1]
    source = generator(derive(seed, "probes"), points.device)
    # Columns that share a probe get random signs, the same for every model.
    probe_of = torch.arange(d, device=points.device) % _MOST_PROBES
    signs = torch.empty_like(points, dtype=torch.int8).bernoulli_(generator=source) * 2 - 1
    values = points.new_empty(len(rows))
    for part in density.passes(len(rows), copies=4):
        u, score = _score(density, points[rows[part]], rows[part])
        values[part] = score.detach().square().sum(1) / 2
        for probe in range(min(d, _MOST_PROBES)):
            along = (signs[rows[part]] * (probe_of == probe)).to(score)
            values[part] += (gradient(score, u, along) * along).sum(1)
    return values


def smooth_points(predictor: Predictor) -> Tensor:
    """The rows in the model's own coordinates, if its score is smooth enough."""
    density, _ = predictor.smooth_parts()[0]
    try:
        jumps = _has_jumps(density)
    except RuntimeError as error:
        raise UnavailableError(
            f"has a gradient that autograd cannot differentiate ({error})"
        ) from None
    if jumps:
        raise UnavailableError("has a gradient that jumps, as ReLU's does (SiLU's is smooth)")
    return density.model.points


def _has_jumps(density: Density) -> bool:
    """Along the line between two rows, the derivative of a smooth s adds up to its change."""
    model = density.model
    if model.traits.exact_derivatives:
        return False
    ends = torch.arange(2 * _SEGMENTS, device=model.points.device) * model.n // (2 * _SEGMENTS)
    firsts, lasts = ends.chunk(2)
    steps = (model.points[lasts] - model.points[firsts]) / _STEPS
    along = steps.repeat_interleave(_STEPS + 1, 0)
    places = torch.arange(_STEPS + 1, device=ends.device).repeat(_SEGMENTS)
    rows = firsts.repeat_interleave(_STEPS + 1)
    points = model.points[rows] + places[:, None] * along
    slopes, curvatures = points.new_empty(2, len(points))
    for part in density.passes(len(points), copies=4):
        u, score = _score(density, points[part], rows[part])
        slopes[part] = (score.detach() * along[part]).sum(1)
        curvatures[part] = (gradient(score, u, along[part]) * along[part]).sum(1)
    changes = slopes.view(_SEGMENTS, -1).diff()
    unseen = changes.sum(1) - torch.trapezoid(curvatures.view(_SEGMENTS, -1))
    return bool(unseen.abs().nansum() > _MOST_UNSEEN * changes.abs().nansum())


def _score(density: Density, points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    u = tracked(points)
    model = density.model.with_points(u, density.context(rows))
    return u, model.score(density.theta[None], slice(None), create_graph=True)[0]
