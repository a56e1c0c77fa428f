"""What the tests refuse, and what they warn of, in the data."""

import torch
from torch import Tensor

from .._base import COLLINEAR, Workspace, running_sum
from .._data import Columns, Sample, column_label, flatten_rows
from .._model import Model
from ._dependence import warn_of_correlation, warn_of_interleaving

_FEWEST_ROWS = 5
_FEWEST_VALUES = 20
_INSPECTED_ROWS = 2000
_MOST_COLUMNS_COMPARED = 512


def require_rows(n: int, least: int = _FEWEST_ROWS, reason: str = "") -> None:
    if n < least:
        raise ValueError(f"Too few rows: x has {n}, and this needs at least {least}{reason}.")


def check_points(model: Model, independent: bool = True) -> None:
    """A chain, whose rows are not `independent`, may repeat them."""
    points = model.points
    sample = model.sample
    workspace = model.workspace
    require_rows(model.n)
    # Counts, a sampler's draws and matrices of a fixed form may have constant or tied columns.
    if model.domain.no_score is None and (model.traits.has_density or model.traits.gives_score):
        _check_continuous(points, sample, workspace, independent)
    if independent and sample.context is None:
        warn_of_correlation(points, workspace)
    elif sample.context is None:
        warn_of_interleaving(points, workspace)


def _check_continuous(
    points: Tensor, sample: Sample, workspace: Workspace, independent: bool
) -> None:
    n, d = points.shape
    columns = sample.columns if sample.columns and len(sample.columns) == d else None
    gaps = points - points.mean(0)
    variance = gaps.square().mean(0)
    size = points.abs().amax(0)
    constant = (points - points[0]).abs().amax(0) <= 1e-15 * size
    if constant.any():
        label = column_label(int(constant.nonzero()[0]), columns)
        raise ValueError(f"In x, {label} is constant, which no density can produce. Drop it.")
    if not variance.isfinite().all() or not variance.all():
        raise ValueError("The squares of x overflow or underflow float64. Rescale the data.")
    if 1 < d < min(n - 1, _MOST_COLUMNS_COMPARED):
        rounding = (torch.finfo(sample.dtype).eps * size).square() / variance
        _require_full_rank(gaps / variance.sqrt(), rounding, columns)
    if n <= _INSPECTED_ROWS and not sample.has_ties:
        return
    coarse = _coarse_column(points[:: -(-n // _INSPECTED_ROWS)])
    if coarse is not None:
        workspace.warn(
            f"In x, {column_label(coarse[0], columns)} has only {coarse[1]} distinct values. The "
            "test is for continuous data, and may reject for the rounding or discreteness alone. "
            "For rounded values pass resolution=, the step of the grid; for counts, use criticize."
        )
    elif independent and sample.grid is None:
        _warn_of_repeats(flatten_rows(sample.x), workspace)


def _require_full_rank(standard: Tensor, rounding: Tensor, columns: Columns) -> None:
    factor, info = torch.linalg.cholesky_ex(standard.T @ standard / len(standard))
    redundant = factor.diagonal().square() < COLLINEAR + running_sum(rounding).clamp_max(1e-6)
    redundant |= torch.arange(len(factor), device=factor.device) == info - 1
    if redundant.any():
        raise ValueError(
            f"In x, {column_label(int(redundant.nonzero()[0]), columns)} is collinear with the "
            "columns before it, so the data have no density. Drop it; or, for proportions, use a "
            "model on the simplex."
        )


def _coarse_column(points: Tensor) -> tuple[int, int] | None:
    """A column with few distinct values, and their number."""
    n = len(points)
    # A hundred rows nearly always show that there is none, and save the larger sort.
    if _distinct(points[:: max(1, n // 100)]).min() >= _FEWEST_VALUES:
        return None
    count, column = _distinct(points).min(0)
    return (int(column), int(count)) if count < min(_FEWEST_VALUES, 0.6 * n) else None


def _warn_of_repeats(points: Tensor, workspace: Workspace) -> None:
    n, d = points.shape
    mixture = torch.linspace(1, 2, d, dtype=points.dtype, device=points.device).log1p()
    gaps = ((points - points[0]) @ mixture).sort().values.diff()
    gaps = gaps[gaps > 0].sort().values
    share = (1 + len(gaps)) / n
    # In one dimension rounding makes ties too, but then the gaps between values are alike.
    uneven = share <= 0.5 and len(gaps) > 0 and gaps[len(gaps) // 4] < 0.6 * gaps[len(gaps) // 2]
    if share < 0.7 and (d > 1 or uneven):
        workspace.warn(
            f"Only {share:.0%} of the rows of x are distinct. The test takes the rows for "
            "independent draws, and repeats make it reject too often. If the values were "
            "rounded, pass resolution=, the step of their grid."
        )


def _distinct(points: Tensor) -> Tensor:
    return 1 + points.T.contiguous().sort(1).values.diff(dim=1).ne(0).sum(1)


def outlier_caution(model: Model) -> str | None:
    """What to say if a test does not reject data in which one row dwarfs the rest."""
    points = model.points
    positions = model.sample.positions()
    squares = (points - points.mean(0)).square_()
    share, row = squares.div_(squares.sum(0)).amax(1).max(0)
    if share < max(0.3, 6**2 / len(points)):
        return None
    remedies = "criticize(model, x)"
    if len(model.initial):
        remedies += ", or bootstrap='parametric' with a family that can sample,"
    return (
        f"Row {int(positions[row])} alone makes up {float(share):.0%} of a column's variance. Such "
        "an outlier widens the bandwidth and the null distribution, so not rejecting says little. "
        f"Look at that row; {remedies} has more power there."
    )


def check_parameter_count(p: int, n: int, d: int, workspace: Workspace) -> None:
    if p > min(n / 2, n * d / 10):
        workspace.warn(
            f"The model fits {p} parameters to {n} rows. The p-value needs few parameters beside "
            "the number of rows. Use more rows, or fit on part of the data and use KSDTest on "
            "the held-out rows."
        )
