"""Values that differ only by rounding error, and grids that nobody has stated."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .grid import Grid, apparent_steps
from .sample import Sample
from .tables import flatten_rows

ROUNDING_ERROR = 2**-21  # as a share of a column's size: a few operations in float32
_MOST_ERROR_IN_A_COUNT = 0.01
_MOST_DECIMALS = 6
_MOST_OFFSET = 0.02  # in steps
_MOST_STRAYS = 0.02  # as a share of the values, less those at the middle, which may be most
_FEWEST_ROWS = 8  # fewer may lie on a grid by chance


def with_whole_numbers(sample: Sample) -> Sample:
    """Columns that are whole but for rounding error, as `k / N * N` is, made exactly so."""
    x = flatten_rows(sample.x)
    first = x[:_FEWEST_ROWS]
    suspects = ~((first - first.round()).abs() > _MOST_ERROR_IN_A_COUNT).any(0)
    suspects[list(sample.x_codings or ())] = False
    if len(x) < _FEWEST_ROWS or not suspects.any():
        return sample
    values = x[:, suspects]
    whole = values.round() + 0.0  # one zero
    errors = (values - whole).nan_to_num(0.0).abs().amax(0)
    low, high = whole.nan_to_num(math.inf).amin(0), whole.nan_to_num(-math.inf).amax(0)
    allowed = (ROUNDING_ERROR * high.maximum(-low)).clamp_max(_MOST_ERROR_IN_A_COUNT)
    mended = (errors > 0) & (errors <= allowed) & (high > low)
    if not mended.any():
        return sample
    x = x.clone()
    x[:, suspects] = torch.where(mended, whole, values)
    return replace(sample, x=x.view_as(sample.x))


def evident_grid(x: Tensor) -> Grid | None:
    """For (n, D) rows, the coarsest grid that holds nearly all of each column.

    Its step is one that the column's ties suggest, or else that of its last decimal.
    """
    if len(x) < _FEWEST_ROWS:
        return None
    origin = x[:: -(-len(x) // 64)].nanquantile(0.5, 0, interpolation="lower").nan_to_num(0.0)
    offsets = (x - origin).nan_to_num_(0.0)
    span, rough = offsets.amax(0) - offsets.amin(0), apparent_steps(x)
    decimals = [torch.full_like(span, 10.0**-places) for places in range(_MOST_DECIMALS + 1)]
    step = torch.zeros_like(span)
    # One gap gives the step only roughly, and the whole span gives it finely.
    for candidate in [*decimals, span / (span / rough).round()]:
        columns = ((candidate > 1.01 * step) & (candidate <= 1.01 * span)).nonzero()[:, 0]
        for rows, excused in ((offsets[:_FEWEST_ROWS], 2), (offsets, 0)):  # a few rule most out
            steps = rows[:, columns] / candidate[columns]
            strays = ((steps - steps.round()).abs() > _MOST_OFFSET).sum(0)
            columns = columns[strays <= excused + _MOST_STRAYS * (steps.abs() > 0.5).sum(0)]
        step[columns] = candidate[columns]
    return Grid(step, origin) if step.any() else None
