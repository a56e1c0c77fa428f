"""The `confidence` check."""

from .._check import Check, DoesNotApply, Statistic
from .._picks import Picks
from .._pool import Pool


def check_confidence(pool: Pool, picks: Picks) -> list[Statistic]:
    raise DoesNotApply("it is not built yet")


CHECK = Check(
    "confidence",
    "whether the probabilities of the labels are too sure or too cautious",
    (Pool, Picks),
    check_confidence,
    weight=1.0,
)
