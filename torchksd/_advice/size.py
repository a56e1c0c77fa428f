"""Too few rows for the bootstrap to be accurate."""

from .._base import Advice
from .._data import Sample

SMALL_SAMPLE = 100  # with fewer rows, resampling them rejects a true family too often


def many_parameters(p: int, n: int, d: int) -> Advice | None:
    if p <= min(n / 2, n * d / 10):
        return None
    return Advice(
        "parameters",
        f"The model fits {p} parameters to {n} rows. The p-value needs few parameters beside the "
        "number of rows. Use more rows, or fit on part of the data and use KSDTest on the "
        "held-out rows.",
    )


def narrow_rejection(sample: Sample, pvalue: float, alpha: float) -> Advice | None:
    """For a bootstrap that resamples the rows of a fitted model."""
    n = round(sample.effective_rows)
    if n >= SMALL_SAMPLE or not alpha / 2 < pvalue <= alpha:
        return None
    rows, remedy = "rows", "bootstrap='parametric' if the family can be sampled, or more rows"
    if sample.weights is not None:
        rows, remedy = "effective rows", "more rows"
    return Advice(
        "small sample",
        f"With only {n} {rows}, this bootstrap's p-values can be up to half too small, so the "
        f"rejection is not certain. Use {remedy}.",
    )


def short_chain(n: int, autocorrelation_time: float) -> Advice | None:
    worth = n / autocorrelation_time
    if worth >= 50:
        return None
    return Advice(
        "short chain",
        f"The {n} rows are worth about {worth:.0f} independent ones, too few for the dependent "
        "bootstrap to be accurate. Run the chain for longer.",
    )
