"""The `context` check: is a conditional model wrong for some contexts more than for others?"""

from functools import partial
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from ..features.waves import SMOOTH, SoftCells, joint_indicators, waves
from ..findings.account import Account
from ..findings.contexts import describe_context
from ..findings.regions import Contrast
from ..pool.factors import Indicators
from ..pool.feedback import drifts_with_errors
from ..pool.picks import Picks
from ..pool.points import Features, Pool
from ..pool.scores import normal_scores, principal_axes
from .check import Check, Explain, Skip, Statistic

_MOST_COLUMNS = 32  # a wider context's curves and cells are those of its principal components
_COMPONENTS = 16
_CELLS = 12
_SLOW = SMOOTH[:1]  # the sine sees a shift or a trend, and the cosine a change of width


def check_context(pool: Pool, picks: Picks) -> list[Statistic]:
    """Each column's errors times functions of the context, and of the model's own prediction.

    Trends and factors are the usual faults, so they have statistics of their own, which the many
    other functions do not drown.
    """
    if not pool.conditional:
        raise Skip("there is no context")
    squares = _Squares(pool, picks)
    statistics = [squares.with_predictions(0.4)]
    if pool.context is not None:
        trends = (_SLOW[0] * pool.context_scores).sin()
        statistics += squares.with_functions(trends, (0.7, 0.15))
        statistics += squares.with_functions(context_functions(pool), (0.4, 0.3))
        levels = Indicators([each for each in pool.context_factors if not each.is_binary])
        if len(levels):
            statistics += squares.with_functions(levels(slice(None))[:, 0], (1.0, 0.5))
    return statistics


def context_basis(pool: Pool) -> Tensor:
    """(n, k): the trends and the other functions of the context, with mean 0."""
    functions = torch.cat([(_SLOW[0] * pool.context_scores).sin(), context_functions(pool)], 1)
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


class _Squares:
    """Squared z-scores of responses times functions of the context.

    The functions are centred, so that a fault in all rows alike is left to the other checks.
    """

    def __init__(self, pool: Pool, picks: Picks) -> None:
        self.pool = pool
        self.picks = picks
        self.indicators = joint_indicators(pool)
        owners = [factor.index for factor, _ in self.indicators.levels]
        self.owners = torch.tensor(owners, dtype=torch.int64, device=pool.x.device)

    def with_functions(self, functions: Tensor, weights: tuple[float, float]) -> list[Statistic]:
        """The largest square, and their sum."""
        pool = self.pool
        functions = functions - functions.mean(0)
        width = functions.shape[1]
        parts = []  # each has the columns that its responses belong to, and their squares
        for columns in self.picks.groups(pool.dim, 2 * width):
            owners = torch.arange(columns.start, columns.stop, device=pool.x.device).repeat(2)
            parts.append((owners, partial(column_waves, pool.u[..., columns])))
        for group in self.picks.groups(len(self.indicators), width):
            parts.append((self.owners[group], partial(self.indicators, which=group)))
        found = []
        for owners, responses in parts:
            z = self.picks.z_scores(partial(products, responses, functions), len(owners) * width)
            found.append(_Found.of(z.square().unflatten(1, (len(owners), width)), owners))
        largest, total, explain = self._join(found)
        statistics = [Statistic(largest, weights[0], explain)]
        return statistics if width == 1 else [*statistics, Statistic(total, weights[1], explain)]

    def with_predictions(self, weight: float) -> Statistic:
        """Each column against the centre and spread of its own law, as in a plot of residuals."""
        pool = self.pool
        found = []
        for columns in self.picks.groups(pool.dim, 8):
            u = pool.u[..., columns]
            functions = _prediction_waves(pool, columns)  # (n, column, 4)

            def features(rows: slice, u: Tensor = u, functions: Tensor = functions) -> Tensor:
                responses = column_waves(u, rows).unflatten(2, (2, -1)).mT  # (…, column, 2)
                return (responses[..., None] * functions[rows, None, :, None]).flatten(2)

            z = self.picks.z_scores(features, 8 * u.shape[-1])
            owners = torch.arange(columns.start, columns.stop, device=pool.x.device)
            found.append(_Found.of(z.square().unflatten(1, (-1, 8)), owners))
        largest, _, explain = self._join(found)
        return Statistic(largest, weight, explain)

    def _join(self, found: list["_Found"]) -> tuple[Tensor, Tensor, Explain]:
        largest, total, observed, owners = zip(*found, strict=True)
        worst = torch.cat(owners)[torch.cat(observed).argmax()]
        return (
            torch.stack(largest).amax(0),
            sum(total[1:], total[0]),
            partial(_explain, self.pool, worst),
        )


class _Found(NamedTuple):
    largest: Tensor  # (1 + B,)
    total: Tensor  # (1 + B,)
    observed: Tensor  # the data's largest square for each response
    owners: Tensor  # each response's column

    @classmethod
    def of(cls, squares: Tensor, owners: Tensor) -> "_Found":
        """From (pick, response, function)."""
        return cls(squares.amax((1, 2)), squares.sum((1, 2)), squares[0].amax(1), owners)


def drifting_contexts(pool: Pool) -> list[str]:
    """The names of those that the check leaves out. Of the predictions, the first few are asked."""
    _, drifts = _predictions(pool, slice(0, _MOST_COLUMNS))
    names = ["the predicted value", "the predicted width"]
    drifts = drifts.view(2, -1).any(1)
    if pool.context is not None:
        names += pool.context_names
        drifts = torch.cat([drifts, pool.context_drifts])
    return list(compress(names, drifts.tolist()))


def _predictions(pool: Pool, columns: slice) -> tuple[Tensor, Tensor]:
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


def _prediction_waves(pool: Pool, columns: slice) -> Tensor:
    predicted, drifts = _predictions(pool, columns)
    scores = normal_scores(predicted.flatten(1)) * ~drifts
    functions = waves(scores.view(predicted.shape).mT, _SLOW)
    return functions - functions.mean(0)


def _components(pool: Pool) -> Tensor:
    scores = pool.context_scores
    return scores @ principal_axes(
        scores, pool.normal("context axes", scores.shape[1], _COMPONENTS)
    )


def _explain(pool: Pool, index: Tensor) -> Account:
    more: tuple[Contrast, ...] = ()
    if pool.context is not None and pool.context.shape[1] > _MOST_COLUMNS:
        more = tuple(
            Contrast(f"the context's principal component {k}", values, values[:, None])
            for k, values in enumerate(_components(pool).double().T)
        )
    return describe_context(pool, int(index), more)


CHECK = Check(
    "context",
    "faults that change with the context",
    (Pool, Picks),
    check_context,
    weight=2.5,
    sees_features=True,
)
