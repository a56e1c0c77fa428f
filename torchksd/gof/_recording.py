"""Warnings about how the data were recorded: censored, or in degrees."""

import math

import torch
from torch import Tensor

from .._data import Sample, column_label, flatten_rows
from .._model import Model


def warn_of_degrees(given: Sample, model: Model) -> None:
    """`given` is the sample before its angles were wrapped."""
    window = None if model.support is None else model.support.window
    if window is None:
        return
    low, high = flatten_rows(given.x).aminmax(dim=0)
    suspect = window.periodic & (high - low > 4 * window.period) & (low >= -360) & (high <= 360)
    if suspect.any():
        column = int(suspect.nonzero()[0])
        model.workspace.warn(
            f"In x, {column_label(column, given.columns)} runs from {float(low[column]):.4g} to "
            f"{float(high[column]):.4g}, which looks like degrees. The model takes radians: "
            "convert them with torch.deg2rad."
        )


def warn_of_pile_ups(model: Model) -> None:
    """Far more rows share a value than share those beside it, as at a detection limit."""
    sample = model.sample
    if not sample.has_ties:
        return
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
            model.workspace.warn(
                f"In x, {column_label(column, sample.columns)} equals {float(values[index]):g} in "
                f"{int(counts[index]) / len(x):.0%} of the rows, which looks like censoring or a "
                "stand-in for missing values. No density has mass at one point, so the test may "
                "reject for that alone. Test the other rows, against the model truncated there."
            )
            return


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
