"""Medians and running sums that run under `torch.use_deterministic_algorithms`."""

import torch
from torch import Tensor


def median(values: Tensor, dim: int) -> Tensor:
    """`values.median(dim).values`: the lower middle value, or NaN if there is a NaN.

    torch's own also returns an index, which on CUDA is not deterministic, so it raises there.
    """
    size = values.shape[dim]
    middle = values.sort(dim).values.select(dim, (size - 1) // 2)
    return torch.where(values.isnan().any(dim), torch.nan, middle)


def running_sum(values: Tensor, dim: int = 0) -> Tensor:
    """`values.cumsum(dim)`, which for floats on CUDA raises in deterministic mode."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values, shift = values.movedim(dim, 0), 1
    while shift < len(values):  # each pass doubles the number of terms in a sum
        values = torch.cat([values[:shift], values[shift:] + values[:-shift]])
        shift *= 2
    return values.movedim(0, dim)
