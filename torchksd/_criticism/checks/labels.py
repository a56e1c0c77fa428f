"""The checks on labels, counts and tokens: `values` and `confidence`."""

from functools import partial

import torch

from ..._data.factors import Indicators
from ..._predictors.base import DoesNotApply
from ..features.labels import LOWEST_LOG_P, History, Labels
from ..pool.null import Randomization
from ..pool.points import Pool
from .check import Check, Statistic


def check_values(pool: Pool, picks: Randomization) -> list[Statistic]:
    """The largest squared z-score of a level, and the largest sum of those over a factor."""
    indicators = Indicators(pool.factors)
    if not len(indicators):
        raise DoesNotApply("there are no labels, counts, repeated values or missing cells")
    parts = []
    for group in picks.groups(len(indicators), 1):
        features = partial(indicators, which=group)
        parts.append(picks.z_scores(features, group.stop - group.start).square())
    squares = torch.cat(parts, 1)
    members = torch.nn.functional.one_hot(indicators.factor_of).to(squares)
    sizes = members.sum(0)
    # Wilson and Hilferty's cube root puts sums of different lengths on one scale.
    spread = 2 / (9 * sizes)
    sums = ((squares @ members / sizes) ** (1 / 3) - 1 + spread) / spread.sqrt()
    sums = sums.clamp_min(0).square()
    statistics = [Statistic(squares.amax(1), 1.0)]
    if len(indicators) > 3 * len(pool.factors) // 2 + 1:
        statistics.append(Statistic(sums.amax(1), 0.4))
    return statistics


def check_tokens(history: History, labels: Labels, picks: Randomization) -> list[Statistic]:
    z = picks.z_scores(lambda rows: labels.is_common(rows).float(), len(labels.common))
    return [Statistic(z.square().amax(1), 0.5)]


VALUES = Check(
    "values",
    "how often each label, count and missing cell occurs",
    {(History, Labels, Randomization): check_tokens, (Pool, Randomization): check_values},
    weight=2.5,
    sees=("value",),
    sees_features=True,
)


def check_confidence(labels: Labels, picks: Randomization) -> list[Statistic]:
    """The score test of a temperature, and the largest square over cuts of the tail."""
    log_p = labels.odds.log_p.clamp_min(LOWEST_LOG_P).float()
    score = picks.z_scores(lambda rows: log_p[rows, :, None], 1)[:, 0]
    tails = picks.z_scores(lambda rows: labels.beyond_cuts(rows).float(), len(labels.cuts))
    return [Statistic(score.square(), 1.0), Statistic(tails.square().amax(1), 0.5)]


CONFIDENCE = Check(
    "confidence",
    "whether the probabilities of the labels are too sure or too cautious",
    {(Labels, Randomization): check_confidence},
    weight=3.0,
    sees=("confidence", "decoder", "ranks"),
    otherwise=DoesNotApply("a row is not one label with known probabilities"),
)
