"""Reasons why a KSD test may fail to see a fault."""

from torch import Tensor

from .._base import Advice
from .._model import Model
from ..bootstrap import Replicates
from ..kernels import Kernel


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
