"""The `denoising` check."""

from .._check import Check, DoesNotApply, Statistic
from .._picks import Picks
from .._pool import Pool


def check_denoising(pool: Pool, picks: Picks) -> list[Statistic]:
    raise DoesNotApply("it is not built yet")


CHECK = Check(
    "denoising",
    "the network's errors at each noise level",
    (Pool, Picks),
    check_denoising,
    weight=1.0,
)
