"""The `values` check: is each label, common count or missing cell as frequent as the model says?"""

from functools import partial

import torch

from ..features.history import History
from ..features.labels import Labels
from ..pool.factors import Indicators
from ..pool.picks import Picks
from ..pool.points import Pool
from ..pool.skip import DoesNotApply
from .check import Check, Statistic


def check_values(pool: Pool, picks: Picks) -> list[Statistic]:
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


def check_tokens(history: History, labels: Labels, picks: Picks) -> list[Statistic]:
    z = picks.z_scores(lambda rows: labels.is_common(rows).float(), len(labels.common))
    return [Statistic(z.square().amax(1), 0.5)]


CHECK = Check(
    "values",
    "how often each label, count and missing cell occurs",
    {(History, Labels, Picks): check_tokens, (Pool, Picks): check_values},
    weight=2.5,
    sees=("value",),
    sees_features=True,
)
