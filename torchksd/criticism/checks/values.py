"""The `values` check: is each label, common count or missing cell as frequent as the model says?"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..findings.account import Account
from ..findings.columns import describe_column
from ..findings.levels import describe_levels
from ..pool.factors import Indicators
from ..pool.picks import Picks
from ..pool.points import Pool
from .check import Check, DoesNotApply, Statistic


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
    worst = int(indicators.factor_of[squares[0].argmax()])
    statistics = [Statistic(squares.amax(1), 1.0, partial(_explain, pool, worst))]
    if len(indicators) > 3 * len(pool.factors) // 2 + 1:
        statistics.append(Statistic(sums.amax(1), 0.4, partial(_explain, pool, sums[0].argmax())))
    return statistics


def _explain(pool: Pool, place: int | Tensor) -> Account:
    factor = pool.factors[int(place)]
    plain = describe_column(pool, factor.index)
    if plain.fault == "share":  # this check is the plainest that sees it, so it leads
        return replace(plain, strength=plain.strength + 1)
    return describe_levels(pool, [factor])


CHECK = Check(
    "values",
    "how often each label, count and missing cell occurs",
    (Pool, Picks),
    check_values,
    weight=2.5,
    sees_features=True,
)
