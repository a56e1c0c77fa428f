"""The data that a Stein test refuses."""

import torch
from torch import Tensor

from .._base import COLLINEAR, running_sum
from .._data import column_label
from .._model import Model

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
    return (
        f"{_first(model, redundant)} is collinear with the columns before it, which no density "
        "can produce"
    )


def _first(model: Model, chosen: Tensor) -> str:
    sample = model.sample
    index = int(chosen.nonzero()[0])
    if model.dim != sample.x[0].numel():  # the points are not the user's columns
        return column_label(index, None)
    if sample.x.ndim > 2:
        return sample.x_columns()[index].name
    return column_label(index, sample.columns)
