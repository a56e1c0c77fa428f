"""The `context` check: is a conditional model wrong for some contexts more than for others?"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._data.factors import Indicators
from ..._predictors.base import Skip
from ..features.labels import History
from ..features.waves import (
    column_waves,
    context_functions,
    joint_indicators,
    prediction_waves,
    products,
    trends,
)
from ..pool.null import Randomization
from ..pool.points import Features, Pool
from .check import Check, Statistic
from .coverage import QuantileCells, check_coverage_by_context


def check_context(pool: Pool, picks: Randomization) -> list[Statistic]:
    """Each column's errors times functions of the context, and of the model's own prediction.

    Trends and factors are the usual faults, so they have statistics of their own, which the many
    other functions do not drown.
    """
    if not pool.conditional:
        raise Skip("there is no context")
    statistics = [Statistic(_with_predictions(pool, picks), 0.4)]
    if pool.context is not None:
        with_functions = partial(_with_functions, pool, picks, joint_indicators(pool))
        statistics += with_functions(trends(pool), (0.7, 0.15))
        statistics += with_functions(context_functions(pool), (0.4, 0.3))
        levels = Indicators([each for each in pool.context_factors if not each.is_binary])
        if len(levels):
            statistics += with_functions(levels(slice(None))[:, 0], (1.0, 0.5))
    return statistics


def check_history(history: History, picks: Randomization) -> list[Statistic]:
    """For the steps of sequences, the past is a context too."""

    def largest(features: list[Features], cost: Tensor | float = 0.0) -> Statistic:
        squares = [picks.z_scores(f, f(slice(0, 1)).shape[-1]).square() - cost for f in features]
        return Statistic(torch.cat(squares, 1).amax(1), 0.5)

    columns = range(history.pool.dim)
    found = [
        # A short lag is the likelier fault.
        largest([partial(history.lagged, column) for column in columns], history.lags.log()),
        largest([partial(history.after_recent, column) for column in columns]),
        largest([partial(history.by_position, column) for column in columns]),
    ]
    if (repeats := history.repeats) is not None:
        found.append(largest([lambda rows: repeats[rows, :, None].float()]))
    usual = check_context(history.pool, picks)
    return found + [replace(part, weight=part.weight / 2) for part in usual]


def _with_functions(
    pool: Pool,
    picks: Randomization,
    levels: Indicators,
    functions: Tensor,
    weights: tuple[float, float],
) -> list[Statistic]:
    """Squared z-scores of responses times functions of the context: the largest, and the sum.

    The functions are centred, so that a fault in all rows alike is left to the other checks.
    """
    functions = functions - functions.mean(0)
    width = functions.shape[1]
    responses: list[Features] = [
        partial(column_waves, pool.u[..., columns]) for columns in picks.groups(pool.dim, 2 * width)
    ]
    responses += [partial(levels, which=group) for group in picks.groups(len(levels), width)]
    largest, totals = [], []
    for part in responses:
        count = part(slice(0, 1)).shape[-1] * width
        squares = picks.z_scores(partial(products, part, functions), count).square()
        largest.append(squares.amax(1))
        totals.append(squares.sum(1))
    statistics = [
        Statistic(torch.stack(largest).amax(0), weights[0]),
        Statistic(torch.stack(totals).sum(0), weights[1]),
    ]
    return statistics[:width]


def _with_predictions(pool: Pool, picks: Randomization) -> Tensor:
    """Each column against the centre and spread of its own law, as in a plot of residuals."""
    largest = []
    for columns in picks.groups(pool.dim, 8):
        u = pool.u[..., columns]
        functions = prediction_waves(pool, columns)  # (n, column, 4)

        def features(rows: slice, u: Tensor = u, functions: Tensor = functions) -> Tensor:
            responses = column_waves(u, rows).unflatten(2, (2, -1)).mT  # (…, column, 2)
            return (responses[..., None] * functions[rows, None, :, None]).flatten(2)

        largest.append(picks.z_scores(features, 8 * u.shape[-1]).square().amax(1))
    return torch.stack(largest).amax(0)


CONTEXT = Check(
    "context",
    "faults that change with the context",
    {
        (QuantileCells,): check_coverage_by_context,
        (History, Randomization): check_history,
        (Pool, Randomization): check_context,
    },
    weight=2.5,
    sees=("place", "lag", "repetition"),
    sees_features=True,
)
