"""The misfit of a pool, or of quantiles."""

import math
from collections.abc import Collection

from .._estimate import Estimate
from ..checks.coverage import Cells
from ..pool.points import Pool
from .bounds import Blocks, estimate
from .critics import learned_regions
from .inputs import inputs_of
from .plain import coverage_regions, direction_regions, plain_regions

UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def misfit_of(
    pool: Pool, features: Pool | None, failed: Collection[str], alpha: float, n_fitted: int = 0
) -> Estimate:
    """`failed` are the checks that reject."""
    blocks, inputs = Blocks(pool), inputs_of(pool, features)
    plain = list(plain_regions(pool, inputs, blocks))
    if "direction" in failed and pool.dim > 2:  # only then are they worth the wider bounds
        plain += direction_regions(pool, blocks)
    return estimate(blocks, plain, learned_regions(pool, inputs, blocks), alpha, n_fitted)


def misfit_of_quantiles(cells: Cells, alpha: float) -> Estimate:
    blocks = Blocks(cells.pool)
    return estimate(blocks, coverage_regions(cells.pool, cells.bins, blocks), [], alpha, 0)
