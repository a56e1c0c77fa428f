"""The `direction` check."""

from .._check import Check, DoesNotApply, Statistic
from .._picks import Picks
from .._pool import Pool


def check_direction(pool: Pool, picks: Picks) -> list[Statistic]:
    raise DoesNotApply("it is not built yet")


CHECK = Check(
    "direction",
    "the shape of the data along a learned direction",
    (Pool, Picks),
    check_direction,
    weight=1.0,
)
