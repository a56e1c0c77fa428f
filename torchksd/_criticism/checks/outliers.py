"""The `outliers` check: is a row far less probable than a version of it nearer the centre?

For a bijection T, e(x) = p(Tx)·|det ∇T| / p(x) has mean 1 under p, whatever p's constant. The mean
of e over rows and maps is an e-value, so its reciprocal is a p-value that needs no resampling.
Leaving terms out only makes that larger, so just the most suspect rows and columns are evaluated.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._predictors.density import Density
from ..._runtime.errors import Skip
from ..._runtime.tensors import median, thin
from ..pool.null import Evidence
from ..pool.points import Pool

_SHRINKS = (0.3, 0.6)
_SUSPECT_ROWS = 32  # by distance, and as many by density
_SUSPECT_COLUMNS = 8
_SMALLEST_PVALUE = 1e-300
_DOUBTED = 0.01
_UNSOUND = 1e-3


class StepEvidence(NamedTuple):
    """An e-value for each step of a sequence."""

    log_e: Tensor  # (n,): under the model, each passes log t with chance at most 1/t


def check_outliers(pool: Pool, density: Density) -> Evidence:
    """p = 1 / mean e, which holds by Markov's inequality."""
    model = density.model
    if not density.has_density:
        raise Skip("the model has no density")
    if reason := density.why_points_cannot_move():
        raise Skip(reason)
    if all(column.kind == "label" for column in pool.columns):
        raise Skip("each column is a label")
    if pool.weights is not None and (pool.weights < 0).any():
        raise Skip("a row may be cancelled by one of negative weight")
    found = _search(pool, density, model.points, 0)
    if found.pvalue < _DOUBTED and density.can_sample and model.sample.grid is None:
        # Its own draws have no outliers, unless the density is not theirs.
        draws = model.to_points(pool.x[:, 1])
        if draws.isfinite().all() and _search(pool, density, draws, 1).pvalue < _UNSOUND:
            raise Skip(
                "the model's density also finds outliers among its own draws; if rounding error "
                "is the cause, run it in float64"
            )
    return found


def _search(pool: Pool, density: Density, points: Tensor, slot: int) -> Evidence:
    """Among the points of one slot, in the model's own space."""
    centres = _centres(density, pool)
    density = replace(density, model=density.model.with_points(points))
    model = density.model
    gaps = model.points - centres
    distances = gaps.abs()
    distances /= distances.mean(0).clamp_min(1e-300)
    count = min(_SUSPECT_ROWS, model.n)
    farthest = distances.amax(1).topk(count).indices
    least_probable = pool.relative_log_density[:, slot].topk(count, largest=False).indices
    rows = torch.cat([farthest, least_probable]).unique()
    columns = distances[rows].topk(min(_SUSPECT_COLUMNS, model.dim)).indices
    log_terms = log_e_values(density, rows, centres.expand_as(gaps)[rows], columns)
    log_terms += 0 if pool.weights is None else pool.weights[rows].log()
    by_row = log_terms.new_full((model.n,), -math.inf).index_copy_(0, rows, log_terms)
    return _evidence(log_terms.logsumexp(0), by_row)


def check_single_steps(steps: StepEvidence) -> Evidence:
    """Bonferroni's rule over the steps. A randomisation test could not reject on one step alone."""
    log_e = steps.log_e.nan_to_num(-math.inf, math.inf, -math.inf)
    return _evidence(log_e.max(), log_e)


def _evidence(log_total: Tensor, by_row: Tensor) -> Evidence:
    """From the log of the sum of the rows' e-values, and of each."""
    log_mean = float(log_total) - math.log(len(by_row))
    return Evidence(max(_SMALLEST_PVALUE, math.exp(-max(log_mean, 0.0))), by_row)


def log_e_values(density: Density, rows: Tensor, centres: Tensor, columns: Tensor) -> Tensor:
    """Each row's log mean of e. Half the weight is on maps of one column, half on maps of all."""
    points = density.model.points[rows]
    d = points.shape[1]
    moved = points.new_zeros(len(rows), columns.shape[1] + 1, d)  # (row, map, column)
    moved[:, :-1].scatter_(2, columns[..., None], 1.0)
    moved[:, -1] = 1
    weights = points.new_tensor([0.5 / d] * columns.shape[1] + [0.5]) / len(_SHRINKS)
    terms = []
    for shrink in _SHRINKS:
        shrunk, log_volumes = density.shrunk(points, centres, shrink)
        images = torch.where(moved == 1, shrunk[:, None], points[:, None])
        after = density.log_density(images.flatten(0, 1), rows.repeat_interleave(len(weights)))
        terms.append(after.view(len(rows), -1) + moved @ log_volumes + weights.log())
    ratios = torch.cat(terms, 1) - density.log_density(points, rows)[:, None]
    return ratios.nan_to_num(-torch.inf, 1e300, -torch.inf).logsumexp(1)


def _centres(density: Density, pool: Pool) -> Tensor:
    """A row's centre must not depend on the row, as its own chain does."""
    points = density.model.points
    overall = median(thin(points, at_most=4096), 0)
    if not pool.conditional or not density.can_sample:
        return overall
    own = median(density.model.to_points(pool.x[:, 1:]), 1)
    return torch.where(own.isfinite(), own, overall)
