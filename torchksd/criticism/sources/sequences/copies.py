"""Whole sequences as records, among which copies can be found."""

import math

import torch

from ...._advice import Records, row_keys
from ...._data import evident_grid
from .steps import Steps

_UNLIKELY = 0.02  # the chance that a sequence has a twin among the others


def whole_sequences(steps: Steps) -> Records:
    """Each as one number. A sequence so probable that it may well repeat gets one of its own."""
    values = steps.x[:, 0] if steps.odds is None else steps.odds.labels[:, :1]
    labels, owners = steps.sequence.unique(return_inverse=True)
    each = row_keys(torch.column_stack([values.double(), steps.position.double()]))
    keys = each.new_zeros(len(labels)).index_add_(0, owners, each)
    grid = None if steps.odds is not None else evident_grid(values)
    if steps.odds is not None or (grid is not None and grid.step.all()):
        by_step = steps.log_p[:, 0] + (0.0 if grid is None else grid.step.log().sum())
        log_p = by_step.new_zeros(len(labels)).index_add_(0, owners, by_step)
        keys = torch.where(log_p > math.log(_UNLIKELY / len(labels)), row_keys(labels), keys)
    return Records((keys >> 12).double()[:, None], unit="sequences")
