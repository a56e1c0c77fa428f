"""The `values` check."""

from .._check import Check, DoesNotApply, Statistic
from .._picks import Picks
from .._pool import Pool


def check_values(pool: Pool, picks: Picks) -> list[Statistic]:
    raise DoesNotApply("it is not built yet")


CHECK = Check(
    "values",
    "how often each label, count and missing cell occurs",
    (Pool, Picks),
    check_values,
    weight=1.0,
)
