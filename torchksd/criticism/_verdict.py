"""From many statistics to one p-value, and to a p-value for each check that allows for all."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ._check import Evidence, Statistic

# The shares of the level. Those of the parts that did not run go to the others.
_SHARES = {"companions": 0.68, "stein": 0.30, "outliers": 0.02}
_TAIL = 0.2
_TRIMMED = 0.02
_TIE = 1e-3  # statistics that differ by rounding alone must count as equal


def rank_statistics(checks: Mapping[str, list[Statistic]]) -> dict[str, Evidence]:
    """For each check, the share of picks whose worst statistic of any check is as bad as its own.

    This is Westfall and Young's single-step rule, so the smallest is a p-value for all of them.
    """
    scores = {
        name: torch.stack([surprise(part.values) + math.log(part.weight) for part in statistics])
        for name, statistics in checks.items()
    }
    worst = torch.cat(list(scores.values())).amax(0)
    evidence = {}
    for name, score in scores.items():
        observed, best = score[:, 0].max(0)
        count = int((worst >= observed - _TIE).sum())
        evidence[name] = Evidence(count / len(worst), checks[name][int(best)].explain)
    return evidence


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


def join(evidence: Mapping[str, Evidence]) -> dict[str, float]:
    """Each check's adjusted p-value, by a weighted Bonferroni rule over the three parts."""
    shares = level_shares(list(evidence))
    return {name: min(1.0, part.pvalue / shares[name]) for name, part in evidence.items()}


def level_shares(checks: list[str]) -> dict[str, float]:
    parts = {name: name if name in _SHARES else "companions" for name in checks}
    total = sum(share for part, share in _SHARES.items() if part in parts.values())
    return {name: _SHARES[part] / total for name, part in parts.items()}
