"""The pivoted Cholesky factorisation, which torch lacks."""

import torch
from torch import Tensor


def pivoted_cholesky(gram: Tensor, smallest: float) -> tuple[Tensor, Tensor]:
    """Rows p and a lower triangular L with LLᵀ = gram[p][:, p], by LAPACK on the host.

    It stops when no row has more than `smallest` left of its diagonal. Only the lower triangle
    of the float64 `gram` is read, and it may be overwritten.
    """
    from scipy.linalg.lapack import dpstrf

    if not len(gram):
        return torch.arange(0, device=gram.device), gram
    # LAPACK reads by column, so to it the transpose is an upper triangle that needs no copy.
    upper, order, rank, _ = dpstrf(gram.cpu().numpy().T, tol=smallest, overwrite_a=True)
    rows = torch.as_tensor(order[:rank] - 1, dtype=torch.int64, device=gram.device)
    return rows, torch.as_tensor(upper.T[:rank, :rank], device=gram.device).tril()
