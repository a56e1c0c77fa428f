"""The `confidence` check: is a model of labels or tokens as sure as it has reason to be?"""

from ..features.labels import LOWEST_LOG_P, Labels
from ..pool.picks import Picks
from ..pool.skip import DoesNotApply
from .check import Check, Statistic


def check_confidence(labels: Labels, picks: Picks) -> list[Statistic]:
    """The score test of a temperature, and the largest square over cuts of the tail."""
    log_p = labels.odds.log_p.clamp_min(LOWEST_LOG_P).float()
    score = picks.z_scores(lambda rows: log_p[rows, :, None], 1)[:, 0]
    tails = picks.z_scores(lambda rows: labels.beyond_cuts(rows).float(), len(labels.cuts))
    return [Statistic(score.square(), 1.0), Statistic(tails.square().amax(1), 0.5)]


CHECK = Check(
    "confidence",
    "whether the probabilities of the labels are too sure or too cautious",
    {(Labels, Picks): check_confidence},
    weight=3.0,
    sees=("confidence", "decoder", "ranks"),
    otherwise=DoesNotApply("a row is not one label with known probabilities"),
)
