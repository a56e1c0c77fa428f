"""Whether the rows can decide a tolerance.

No sample bounds the total variation distance from above. So a model is called within the tolerance
only if the search was whole and has levelled off, and if little was hidden from it.
"""

import math

from .._data.tables import flatten_rows
from .._predictors.stored import GeneratedPredictor
from .._report.numbers import Estimate, number, percent
from .checks.tables import TableSearch
from .critics import ROWS_FOR_A_NETWORK
from .misfit import rows_to_decide
from .sources.source import Source

_ERRS_HIGH = 1.4  # how far the eventual gap overstates that of a smooth fault


def why_undecided(
    source: Source, search: TableSearch | None, misfit: Estimate, tolerance: float
) -> str:
    """The end of the report's headline; empty if the rows do decide. Quantiles have no `search`."""
    sample = source.predictor.sample
    if misfit.low > tolerance:
        return ""
    if math.isnan(misfit.high):
        return "the misfit has no upper bound without a sampler"
    if sample.censored is not None:
        hidden = float((sample.row_weights * flatten_rows(sample.censored).any(1)).mean())
        if hidden > tolerance:
            return f"{percent(hidden)} of the rows are censored, and may hide more than that"
    n, unit = (len(sample), "rows") if search is None else (search.pool.n, search.pool.unit)
    # A value with no lower bound may be all noise, which more rows would take away.
    value = misfit.value if misfit.low else min(misfit.value, tolerance / 2)
    needed = 0.0
    if misfit.high > tolerance:
        likely = Estimate(value, misfit.low, value + misfit.high - misfit.value)
        needed = rows_to_decide(likely, tolerance, n)
    if search is not None and value <= tolerance:
        needed = max(needed, _rows_for_a_whole_search(search, tolerance))
    if needed > n:
        lacks_draws = isinstance(source.predictor, GeneratedPredictor) and n < len(sample)
        unit, needed = "generated rows" if lacks_draws else unit, max(needed, 1.2 * n)
        return f"there are too few {unit}, and about {number(needed, needed / 4)} would decide"
    if search is not None and search.eventual_gap() > _ERRS_HIGH * tolerance:
        return f"the misfit is still growing with the number of {unit}, and may end above that"
    return ""


def _rows_for_a_whole_search(search: TableSearch, tolerance: float) -> float:
    """Tables see all that there is to see in two inputs. With more, it takes a network too."""
    pool = search.pool
    for_tables = pool.n * (search.smallest_tolerance() / tolerance) ** 2
    return max(for_tables, ROWS_FOR_A_NETWORK * (pool.dim + len(pool.context_columns) > 2))
