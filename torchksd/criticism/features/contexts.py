"""Functions of a row's context, and of the model's own prediction for it."""

from itertools import compress

import torch
from torch import Tensor

from ..pool.feedback import drifts_with_errors
from ..pool.points import Features, Pool
from ..pool.scores import normal_scores, principal_axes
from .waves import SMOOTH, SoftCells, waves

_MOST_COLUMNS = 32  # a wider context's curves and cells are those of its principal components
_COMPONENTS = 16
_CELLS = 12
_SLOW = SMOOTH[:1]  # the sine sees a shift or a trend, and the cosine a change of width


def trends(pool: Pool) -> Tensor:
    """(n, c)."""
    return (_SLOW[0] * pool.context_scores).sin()


def context_basis(pool: Pool) -> Tensor:
    """(n, k): the trends and the other functions of the context, with mean 0."""
    functions = torch.cat([trends(pool), context_functions(pool)], 1)
    return functions - functions.mean(0)


def context_functions(pool: Pool) -> Tensor:
    """(n, k): waves of the context's columns, and soft cells in its space."""
    scores = pool.context_scores
    parts = [(_SLOW[0] * scores).cos()]
    if scores.shape[1] > _MOST_COLUMNS:
        scores = _components(pool)
        parts.append(waves(scores))
    else:
        parts.append(waves(scores, SMOOTH[1:]))
    if scores.shape[1] > 1:
        parts.append(SoftCells(scores[pool.integers("context cells", pool.n, _CELLS)])(scores))
    return torch.cat(parts, 1)


def products(responses: Features, functions: Tensor, rows: slice) -> Tensor:
    return (responses(rows)[..., None] * functions[rows, None, None, :]).flatten(2)


def column_waves(u: Tensor, rows: slice) -> Tensor:
    return waves(u[rows], _SLOW)


def drifting_contexts(pool: Pool) -> list[str]:
    """The names of those that the check leaves out. Of the predictions, the first few are asked."""
    _, drifts = predictions(pool, slice(0, _MOST_COLUMNS))
    names = ["the predicted value", "the predicted width"]
    drifts = drifts.view(2, -1).any(1)
    if pool.context is not None:
        names += pool.context_names
        drifts = torch.cat([drifts, pool.context_drifts])
    return list(compress(names, drifts.tolist()))


def predictions(pool: Pool, columns: slice) -> tuple[Tensor, Tensor]:
    """Each law's centre and spread, (n, 2, k), and which of those 2k series drift.

    Unless the source knows them, they come from all of a row's points alike.
    """
    if pool.predicted is not None:
        predicted = pool.predicted[..., columns]
    else:
        x = pool.x[..., columns]
        centres = x.nanmean(1, keepdim=True)
        predicted = torch.cat([centres, (x - centres).square().nanmean(1, keepdim=True)], 1)
    return predicted, drifts_with_errors(predicted.flatten(1), pool.u[:, 0, columns].repeat(1, 2))


def prediction_waves(pool: Pool, columns: slice) -> Tensor:
    predicted, drifts = predictions(pool, columns)
    scores = normal_scores(predicted.flatten(1)) * ~drifts
    functions = waves(scores.view(predicted.shape).mT, _SLOW)
    return functions - functions.mean(0)


def _components(pool: Pool) -> Tensor:
    scores = pool.context_scores
    return scores @ principal_axes(
        scores, pool.normal("context axes", scores.shape[1], _COMPONENTS)
    )
