"""From many statistics to one p-value, and to a p-value for each check that allows for all."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ._inquiry import Inquiry
from .checks import CHECKS
from .checks.check import Evidence, Statistic

_RANKED_SHARE = 0.68  # of α, for all the checks that are ranked together
_TAIL = 0.2
_TRIMMED = 0.02
_TIE = 1e-3  # statistics that differ by rounding alone must count as equal


@dataclass(frozen=True)
class Verdict:
    pvalues: dict[str, float]  # each check's, adjusted for all of them
    evidence: dict[str, Evidence]
    shares: dict[str, float]  # of α

    @property
    def pvalue(self) -> float:
        return min(self.pvalues.values())


def join(inquiry: Inquiry) -> Verdict:
    """Bonferroni's rule over the ranked checks and each of the others, by their shares of α.

    The share of a check that did not run goes to the rest.
    """
    evidence = dict(inquiry.evidence)
    weights = {name: CHECKS[name].weight for name in evidence}
    total = sum(weights.values())
    if inquiry.statistics:
        evidence |= rank_statistics(inquiry.statistics)
        weights |= dict.fromkeys(inquiry.statistics, _RANKED_SHARE)
        total += _RANKED_SHARE
    shares = {name: weights[name] / total for name in CHECKS if name in weights}
    pvalues = {name: min(1.0, evidence[name].pvalue / share) for name, share in shares.items()}
    return Verdict(pvalues, evidence, shares)


def rank_statistics(checks: Mapping[str, list[Statistic]]) -> dict[str, Evidence]:
    """For each check, the share of picks whose worst statistic of any check is as bad as its own.

    This is Westfall and Young's single-step rule, so the smallest is a p-value for all of them.
    """
    scores = {
        name: torch.stack([surprise(part.values) + math.log(part.weight) for part in statistics])
        for name, statistics in checks.items()
    }
    worst = torch.cat(list(scores.values())).amax(0)
    observed = torch.stack([score[:, 0].max() for score in scores.values()])
    counts = (worst >= observed[:, None] - _TIE).sum(1).tolist()
    return {name: Evidence(count / len(worst)) for name, count in zip(scores, counts, strict=True)}


def surprise(values: Tensor) -> Tensor:
    """About −log p for each pick, plus a constant, from an exponential fit to the upper tail.

    Ranks would not do: each statistic's top rank ties with every other's.
    """
    ordered = values.sort(descending=True).values
    start = int(_TAIL * len(values))
    trimmed = min(start, max(1, int(_TRIMMED * len(values))))  # the data may be far out
    excess = ordered[:start].clamp_max(ordered[trimmed]) - ordered[start]
    scale = excess.sum() / max(1, start - trimmed)
    # A squared z-score has a scale near 2. One far below it has been explained by the fit.
    return (values - ordered[start]) / scale.clamp_min(1.0)
