"""What a region may ask of a point: its own values and its row's context, and nothing else.

The checks set each point against the rest of its row. A region that did so could show a larger
gap than any true one.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.ranks import normal_scores
from ..._runtime.tensors import median, spaced
from ..features import areas_of, membership
from ..pool.points import Pool, drifts_with_errors

_MOST_COLUMNS = 40  # of wider rows: some columns, the leading axes, and the means of areas
_MOST_CONTEXTS = 32
_FEWEST_TO_SPARE = 4  # companions, for half of them to stand for their law's centre and spread
MISSING = -6.0  # the score of a missing cell, below those of all the values


class Inputs(NamedTuple):
    """Normal scores."""

    points: Tensor  # (n, slots, k)
    is_label: list[bool]  # whether each of those has no order
    context: Tensor  # (n, c)


def inputs_of(pool: Pool, features: Pool | None) -> Inputs:
    pool, is_raw = pool.with_moments(), not pool.conditional
    if pool.conditional and pool.predicted is None:
        pool = _with_predictions(pool)
    some = spaced(pool.dim, at_most=_MOST_COLUMNS)
    x, columns = pool.x[..., some], pool.columns[some]
    parts = [pool.u[..., some].masked_fill(x.isnan(), MISSING)]
    is_label = [column.kind == "label" for column in columns]
    context = [] if pool.context is None else [_context(pool)]
    if not is_raw and pool.predicted is not None:
        centres = pool.predicted[:, 0, some]
        is_steady = ~drifts_with_errors(centres, pool.u[:, 0, some])
        context.append(normal_scores(pool.predicted[..., some][..., is_steady].flatten(1)[:, :8]))
        # A label, a count or a limit is best seen as it was recorded.
        is_seen = is_steady.tolist()
        raw = [i for i, seen in enumerate(is_seen) if seen and (is_label[i] or len(is_seen) <= 4)]
        parts.append(_scores(x[..., raw]))
        is_label = [False] * len(is_label) + [is_label[index] for index in raw]
    if pool.dim > _MOST_COLUMNS:
        members = membership(pool, areas_of(pool)[:8])
        summaries = [pool.u @ pool.axes, pool.u @ members, pool.u.square() @ members]
        parts.append(_scores(torch.cat(summaries, -1)))
    if pool.log_density is not None:
        parts.insert(
            0,
            pool.density_scores
            if is_raw
            else _scores(pool.log_density[..., None].round(decimals=6)),
        )
        is_label.insert(0, False)
    if features is not None:
        parts.append(_scores(features.x[:, : pool.slots, :_MOST_COLUMNS]))
    points = torch.cat(parts, -1)
    is_label += [False] * (points.shape[2] - len(is_label))
    return Inputs(points, is_label, torch.cat([*context, points[:, 0, :0]], 1))


def _with_predictions(pool: Pool) -> Pool:
    """Some companions tell each law's centre and spread, and the rest are compared."""
    if pool.slots <= _FEWEST_TO_SPARE:
        return replace(pool, conditional=False)
    kept = pool.slots // 2 + 1
    spare = pool.x[:, kept:]
    centres = spare.nanmean(1, keepdim=True)
    variances = (spare - centres).square().nanmean(1, keepdim=True)
    # A few draws say little of a spread, so it leans on that of all the rows.
    spreads = (spare.shape[1] * variances + 4 * variances.nanmean(0)).div(spare.shape[1] + 4).sqrt()
    log_density = pool.log_density
    if log_density is not None and not all(column.kind == "label" for column in pool.columns):
        log_density = log_density - median(log_density[:, kept:], 1)[:, None]
    predicted = torch.cat([centres, spreads], 1).nan_to_num(0.0)
    return replace(pool, predicted=predicted, log_density=log_density).subset(slice(None), kept)


def _context(pool: Pool) -> Tensor:
    assert pool.context is not None
    return pool.context_scores.masked_fill(pool.context.isnan(), MISSING)[:, :_MOST_CONTEXTS]


def _scores(values: Tensor) -> Tensor:
    if not values.shape[2]:
        return values.float()
    scores = normal_scores(values.flatten(0, 1)).view(values.shape)
    return scores.masked_fill(values.isnan(), MISSING)
