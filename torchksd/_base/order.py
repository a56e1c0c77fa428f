"""Order statistics that run under `torch.use_deterministic_algorithms`."""

import torch
from torch import Tensor


def median(values: Tensor, dim: int) -> Tensor:
    """`values.median(dim).values`: the lower middle value, or NaN if there is a NaN.

    torch's own also returns an index, which on CUDA is not deterministic, so it raises there.
    """
    size = values.shape[dim]
    middle = values.sort(dim).values.select(dim, (size - 1) // 2)
    return torch.where(values.isnan().any(dim), torch.nan, middle)
