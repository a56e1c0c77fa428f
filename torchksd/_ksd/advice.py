"""Reasons why a KSD test may be wrong, or may fail to see a fault."""

import torch
from torch import Tensor

from .._data.checks import GRID, HALF_PRECISION, Observed, check_data, precision_note
from .._data.recording import apparent_steps, evident_grid
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._model.fit import Fit
from .._model.model import Model
from .._runtime.errors import Advice
from ..kernels import Kernel
from .resampling import Replicates

SMALL_SAMPLE = 100  # with fewer rows, resampling them rejects a true family too often
_MOST_STANDARD_ERRORS = 1.25  # in a step; half of it raises a z-test's level of 0.05 to about 0.1


def check_rows(fit: Fit, seed: int, *, rejected: bool, are_chains: bool) -> None:
    """The checks on the data that every entry point runs."""
    sample = fit.model.sample
    # Whatever its context, a row's score has mean 0, so it serves as a residual.
    residuals = None if fit.model.context is None else fit.scores
    series = flatten_rows(sample.x)
    observed = Observed(
        sample, seed, rejected=rejected, are_chains=are_chains, series=series, residuals=residuals
    )
    check_data(observed, fit.model.workspace.log)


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


def hidden_by_u_form(replicates: Replicates, kernels: int, alpha: float) -> Advice | None:
    """For a test that does not reject, where noise in the U form hides a rejection.

    Where the fit explains nearly all that the kernel sees, the diagonal that the U form takes
    off each replicate varies more than what is left, and the test turns conservative.
    """
    if replicates.v_values is None or replicates.v_statistics is None:
        return None
    finite = replicates.values.isfinite().all(0)
    u_null = replicates.values[:kernels, finite]
    v_null = replicates.v_values[:kernels, finite]
    count = v_null.shape[1]
    pvalues = (1 + (v_null >= replicates.v_statistics[:kernels, None]).sum(1)) / (1 + count)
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


# --------------------------------------------------------------------------------------------------
# Whether a grid that `resolution=` does not state may be the cause of a rejection.
#
# Values that were rounded up or down are biased by half a step, and the values cannot show how they
# were rounded. So one rule serves every test: a grid is doubted once half its step nears a standard
# error, which is when h·√n is above about 1 for a step of h standard deviations.
# --------------------------------------------------------------------------------------------------


def grid_doubt(fit: Fit) -> Advice | None:
    """For a rejection by a KSD test."""
    sample = fit.model.sample
    if GRID in fit.model.workspace.log.codes or (steps := undeclared_steps(sample)) is None:
        return None
    return coarse_grid(sample, steps, coarseness(fit, steps))


def undeclared_steps(sample: Sample) -> Tensor | None:
    """The step of each column's grid, or 0. None if there is no grid, or the user has stated it."""
    if sample.grid is not None:
        return None
    x = flatten_rows(sample.x).detach()
    if sample.censored is not None:  # a limit need not lie on the grid
        x = x.masked_fill(flatten_rows(sample.censored) != 0, torch.nan)
    steps = apparent_steps(x)
    if steps.any():
        return steps
    grid = evident_grid(x)  # with few ties, the decimals may still show one
    return None if grid is None else grid.step


def coarse_grid(sample: Sample, steps: Tensor, h: float) -> Advice | None:
    """The warning, unless a step of `h` standard deviations is too fine to matter."""
    if h * len(sample) ** 0.5 < _MOST_STANDARD_ERRORS:
        return None
    found = [float(f"{step:.6g}") for step in steps.tolist()]
    shown = found[0] if len(set(found)) == 1 else found if len(found) <= 12 else "..."
    how = "rounding='up' or 'down' unless to the nearest"
    remedy = f"If they were rounded, pass resolution={shown} and {how}."
    if sample.given_dtype in HALF_PRECISION:
        remedy = f"{precision_note(sample.given_dtype)} {remedy}"
    return Advice(GRID, f"The data lie on a grid, which alone may reject a true model. {remedy}")


def coarseness(fit: Fit, steps: Tensor) -> float:
    """A grid's step in the model's own standard deviations: rms(cell's width)·sd(score).

    The score's variance is the Fisher information for a shift, so a narrow mode, a strong
    correlation or a telling context makes a grid coarser. So does a boundary, since the widths are
    taken in ℝᵈ, where the cells beside it are wide. It is ∞ or NaN if a cell reaches one.

    A fitted location absorbs the bias of rounding, and leaves an error of order h² (Sheppard's
    correction), so then that is returned.
    """
    model = fit.model
    x = flatten_rows(model.sample.x)
    ends = model.to_points(torch.stack([x - steps / 2, x + steps / 2]))
    widths = (ends - model.points).abs().sum(0).square().mean(0).sqrt()
    by_column = widths * fit.scores.std(0)
    # The columns' shifts add up in the statistic, and so do the variances of its null law.
    h = float(by_column.norm()) / model.dim**0.25
    return h**2 / 2 if _has_fitted_location(fit) else h


def _has_fitted_location(fit: Fit) -> bool:
    """True if the scores have mean 0, as the fit of a location makes them."""
    balanced = (fit.scores.sum(0).abs() < 0.5 * fit.scores.norm(dim=0)).all()
    return len(fit.theta) > 0 and fit.model.support is None and bool(balanced)
