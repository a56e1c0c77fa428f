"""Reasons why a KSD test may be wrong, or may fail to see a fault."""

from torch import Tensor

from .._data.sample import Sample
from .._model.model import Model
from .._runtime.errors import Advice
from ..kernels import Kernel
from .resampling import Replicates

SMALL_SAMPLE = 100  # with fewer rows, resampling them rejects a true family too often


def dominant_row(model: Model) -> Advice | None:
    """For a test that does not reject data in which one row dwarfs the rest."""
    points = model.points
    sizes = model.row_weights().T.abs()
    squares = (points - (sizes * points).sum(0) / sizes.sum()).square_().mul_(sizes)
    share, row = squares.div_(squares.sum(0)).amax(1).max(0)
    if share < max(0.3, 6**2 / len(points)):
        return None
    remedies = "criticize(model, x)"
    if len(model.initial) and model.sample.weights is None:
        remedies += ", or bootstrap='parametric' with a family that can sample,"
    return Advice(
        "outlier",
        f"Row {int(model.sample.positions()[row])} alone makes up {float(share):.0%} of a column's "
        "variance. Such an outlier widens the bandwidth and the null distribution, so not "
        f"rejecting says little. Look at that row; {remedies} has more power there.",
    )


def hidden_by_u_form(replicates: Replicates, alpha: float) -> Advice | None:
    """For a test that does not reject, where noise in the U form hides a rejection.

    Where the fit explains nearly all that the kernel sees, the diagonal that the U form takes
    off each replicate varies more than what is left, and the test turns conservative.
    """
    if replicates.v_values is None or replicates.v_statistics is None:
        return None
    finite = replicates.values.isfinite().all(0)
    u_null = replicates.values[:, finite]
    v_null = replicates.v_values[:, finite]
    kernels, count = v_null.shape
    pvalues = (1 + (v_null >= replicates.v_statistics[:, None]).sum(1)) / (1 + count)
    if not ((kernels * pvalues <= alpha) & (u_null.var(1) > 1.5 * v_null.var(1))).any():
        return None
    return Advice(
        "U form",
        "The kernel is wide beside the model's features (as for well-separated clusters), which "
        "makes the U-statistic conservative; the V-statistic rejects these data. Use "
        "statistic='v', or a kernel with a smaller scale.",
    )


def odd_bandwidth(kernel: Kernel, variances: Tensor, n: int) -> Advice | None:
    """`variances` are those of the data's columns, in squared bandwidths."""
    total = float(variances.sum())
    close_pairs = n * n / 2 * float((1 + 2 * variances).rsqrt().prod())
    if total > 50**2 or (close_pairs < 1 and total > 3**2):
        trouble = "so small beside the data's scale that almost no two rows are neighbours"
    elif total < 5**-2:
        trouble = "so large beside the data's scale that it sees little but the mean"
    else:
        return None
    return Advice(
        "bandwidth",
        f"The bandwidth of {kernel!r} is {trouble}, so the test has little power and its level may "
        "be off. The default bandwidth adapts to the data's units.",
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
