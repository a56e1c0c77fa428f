"""Whether these data suit a density: the refusals and the warnings that come before a fit."""

import math

import torch
from torch import Tensor

from .._data.checks import few_distinct_rows, few_values
from .._data.sample import Sample
from .._data.tables import column_label, flatten_rows
from .._runtime.errors import Advice
from .._runtime.tensors import COLLINEAR, running_sum
from .model import Model

FEWEST_ROWS = 5
_MOST_COLUMNS_COMPARED = 512


def require_rows(n: int, least: int = FEWEST_ROWS, reason: str = "") -> None:
    if n < least:
        raise ValueError(f"Too few rows: x has {n}, and this needs at least {least}{reason}.")


def is_continuous(model: Model) -> bool:
    """Counts, a sampler's draws and matrices of a fixed form may have ties and constant columns."""
    return model.domain.no_score is None and (model.traits.has_density or model.traits.gives_score)


def require_spread(model: Model, needs_score: bool, refits: bool) -> None:
    """Refuse constant or collinear columns, unless the caller can do without the Stein test.

    Even then, no fit has an end if it can shrink the model onto them.
    """
    constant = _constant_columns(model)
    if (needs_score or refits or constant.all()) and (fault := _constant_fault(model, constant)):
        raise ValueError(
            f"In x, {fault}. If the values were rounded, as pixels are, pass resolution=, the step "
            "of their grid (1/255, say). If not, leave such columns out of x and the model, or use "
            "criticize on a model that is taken as it stands."
        )
    variance = model.points.var(0)
    if not (constant | (variance.isfinite() & (variance > 0))).all():
        raise ValueError("The squares of x overflow or underflow float64. Rescale the data.")
    fits_covariance = refits and model.traits.fits_full_covariance
    if (needs_score or fits_covariance) and (fault := _collinear_fault(model)):
        raise ValueError(
            f"In x, {fault}. Leave it out of x and the model; or, for proportions, use a model on "
            "the simplex."
        )


def lack_of_spread(model: Model) -> str | None:
    """Why these points have no density, if a column is constant or collinear."""
    return _constant_fault(model, _constant_columns(model)) or _collinear_fault(model)


def _constant_columns(model: Model) -> Tensor:
    low, high = model.points.aminmax(dim=0)
    return high - low <= 1e-15 * torch.maximum(low.abs(), high.abs())


def _constant_fault(model: Model, constant: Tensor) -> str | None:
    count = int(constant.sum())
    if not count:
        return None
    others = f" (as are {count - 1} more)" if count > 1 else ""
    return f"{_first(model, constant)} is constant{others}, which no density can produce"


def _collinear_fault(model: Model) -> str | None:
    """Names a column that those before it determine, by the correlations' Cholesky factor."""
    points = model.points
    if not 1 < model.dim < min(model.n - 1, _MOST_COLUMNS_COMPARED):
        return None
    gaps = points - points.mean(0)
    spread = gaps.square().mean(0).sqrt()
    standard = gaps / spread
    rounding = (torch.finfo(model.sample.dtype).eps * points.abs().amax(0) / spread).square()
    factor, info = torch.linalg.cholesky_ex(standard.T @ standard / model.n)
    redundant = factor.diagonal().square() < COLLINEAR + running_sum(rounding).clamp_max(1e-6)
    redundant |= torch.arange(model.dim, device=factor.device) == info - 1
    if not redundant.any():
        return None
    column = _first(model, redundant)
    return f"{column} is collinear with the columns before it, which no density can produce"


def _first(model: Model, chosen: Tensor) -> str:
    """The name of the first of the chosen columns."""
    sample = model.sample
    index = int(chosen.nonzero()[0])
    if model.dim != sample.x[0].numel():  # the points are not the user's columns
        return column_label(index, None)
    if sample.x.ndim > 2:
        return sample.x_columns[index].name
    return column_label(index, sample.columns)


def degrees(given: Sample, model: Model) -> Advice | None:
    """A warning, if angles look like degrees. `given` is the sample before they were wrapped."""
    window = model.window
    if window is None:
        return None
    low, high = flatten_rows(given.x).aminmax(dim=0)
    suspect = window.periodic & (high - low > 4 * window.period) & (low >= -360) & (high <= 360)
    if not suspect.any():
        return None
    column = int(suspect.nonzero()[0])
    return Advice(
        "degrees",
        f"In x, {column_label(column, given.columns)} runs from {float(low[column]):.4g} to "
        f"{float(high[column]):.4g}, which looks like degrees. The model takes radians: convert "
        "them with torch.deg2rad.",
    )


def ties(model: Model, independent: bool) -> Advice | None:
    """Values that repeat, as no density's do. A chain's rows are not `independent`, and may."""
    sample = model.sample
    if not sample.has_ties or sample.censored is not None:  # many rows may share a limit
        return None
    if sample.grid is not None:
        return _pile_up(model)
    in_a_column = _pile_up(model) or few_values(sample)
    return in_a_column or (few_distinct_rows(sample) if independent else None)


def _pile_up(model: Model) -> Advice | None:
    """Far more rows share a value than share those beside it, as at a detection limit."""
    sample = model.sample
    x = flatten_rows(sample.x).detach()
    for column in ((sample.gaps == 0).sum(1) >= 5).nonzero()[:64, 0].tolist():
        values, counts = x[:, column].unique(return_counts=True)
        if len(values) < 8:
            continue
        beside = _largest_neighbour(counts)
        piled = (counts > 10 * beside) & (counts > 0.05 * len(x))
        for end, bound in _ends(model, column):
            # A density may rise without bound in the cell that meets the boundary.
            meets = (values[end] - bound).abs() <= 1.5 * values.diff().min()
            piled[end] = ~meets & (counts[end] > 3 * beside[end] + 3 * beside[end].sqrt() + 1)
        if piled.any():
            index = int(torch.where(piled, counts, 0).argmax())
            return Advice(
                "censoring",
                f"In x, {column_label(column, sample.columns)} equals {float(values[index]):g} in "
                f"{int(counts[index]) / len(x):.0%} of the rows, which looks like censoring or a "
                "stand-in for missing values. No density has mass at one point, so the test may "
                "reject for that alone. Test the other rows, against the model truncated there.",
            )
    return None


def _largest_neighbour(counts: Tensor) -> Tensor:
    """Among the three distinct values on each side."""
    windows = torch.nn.functional.pad(counts, (3, 3)).unfold(0, 7, 1)
    return torch.maximum(windows[:, :3].amax(1), windows[:, 4:].amax(1))


def _ends(model: Model, column: int) -> list[tuple[int, float]]:
    """The places of the lowest and highest value, each with the support's bound there."""
    support = model.support
    if support is None:
        return [(0, -math.inf), (-1, math.inf)]
    if support.window is not None and support.window.periodic[column]:
        return []  # a circle has none
    return [(0, float(support.floor[column])), (-1, float(support.ceiling[column]))]


def many_parameters(p: int, n: int, d: int) -> Advice | None:
    if p <= min(n / 2, n * d / 10):
        return None
    return Advice(
        "parameters",
        f"The model fits {p} parameters to {n} rows. The p-value needs few parameters beside the "
        "number of rows. Use more rows, or fit on part of the data and use KSDTest on the "
        "held-out rows.",
    )
