"""How continuous data were recorded: in degrees, with few digits, censored or repeated."""

import math

import torch
from torch import Tensor

from .._base import Advice, median
from .._data import Sample, column_label, flatten_rows
from .._model import Model
from .grid import GRID, HALF_PRECISION, precision_note
from .repeats import Records, repeated_rows


def degrees(given: Sample, model: Model) -> Advice | None:
    """`given` is the sample before its angles were wrapped."""
    window = None if model.support is None else model.support.window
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


def low_precision(sample: Sample) -> Advice | None:
    """The dtype that x came in has steps of more than a tenth of a column's spread."""
    dtype = sample.given_dtype
    if dtype is None or not dtype.is_floating_point or not sample.has_ties:
        return None
    x = flatten_rows(sample.x).detach()
    sizes = median(x.abs(), 0)
    steps = torch.finfo(dtype).eps * sizes.log2().floor().exp2()
    coarse = (steps > 0.1 * x.std(0)) & (sample.gaps > 0).any(1)
    if sample.grid is not None:
        coarse &= sample.grid.step == 0
    if not coarse.any():
        return None
    column = int(coarse.nonzero()[0])
    return Advice(
        GRID,
        f"In x, {column_label(column, sample.columns)} lies near ±{float(sizes[column]):.3g}, "
        f"where its values move in steps of {float(steps[column]):g}. That alone can reject a true "
        f"model. {precision_note(dtype)}",
    )


def ties(model: Model, independent: bool) -> Advice | None:
    """Values that repeat, as no density's do. A chain's rows are not `independent`, and may."""
    sample = model.sample
    if not sample.has_ties or sample.censored is not None:  # many rows may share a limit
        return None
    if sample.grid is not None:
        return _pile_up(model)
    return _pile_up(model) or _few_values(sample) or (_repeats(sample) if independent else None)


def _few_values(sample: Sample) -> Advice | None:
    counts = 1 + (sample.gaps > 0).sum(1)
    few = (counts > 1) & (counts < min(20, 0.6 * len(sample)))
    if not few.any():
        return None
    column = int(few.nonzero()[0])
    return Advice(
        GRID,
        f"In x, {column_label(column, sample.columns)} has only {int(counts[column])} distinct "
        "values, and the model is continuous, so it may be rejected for that alone. For rounded "
        "values pass resolution=, the step of the grid; for counts, criticize a discrete model.",
    )


def _repeats(sample: Sample) -> Advice | None:
    x = flatten_rows(sample.x).detach()
    n, d = x.shape
    remedy = "Keep one of each, or give criticize groups=, with one label for a row's copies."
    is_blurred = d == 1 and sample.given_dtype in HALF_PRECISION
    if not is_blurred and (advice := repeated_rows(Records(x), remedy)):
        return advice
    mixture = torch.linspace(1, 2, d, dtype=x.dtype, device=x.device).log1p()
    gaps = ((x - x[0]) @ mixture).sort().values.diff()
    gaps = gaps[gaps > 0].sort().values
    share = (1 + len(gaps)) / n
    # In one column rounding makes ties too. Then the gaps are alike, unless the dtype rounded.
    uneven = share <= 0.5 and len(gaps) > 0 and gaps[len(gaps) // 4] < 0.6 * gaps[len(gaps) // 2]
    if share >= 0.7 or is_blurred or (d == 1 and not uneven):
        return None
    return Advice(
        GRID,
        f"Only {share:.0%} of the rows of x are distinct. The test takes the rows for independent "
        "draws, and repeats make it reject too often. If the values were rounded, pass "
        "resolution=, the step of their grid.",
    )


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
