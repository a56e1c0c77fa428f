"""Arithmetic that torch lacks. A failure gives NaN, so none of it makes the host wait."""

import torch
from torch import Tensor

COLLINEAR = 1e-12  # a column with less of its variance left, given the others, is redundant


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def cholesky(matrix: Tensor) -> Tensor:
    """The factor of the symmetric part; NaN unless that is safely positive definite."""
    factor, info = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2)
    sound = (info == 0) & (diagonal(factor).square() > COLLINEAR * diagonal(matrix)).all(-1)
    return torch.where(sound[..., None, None], factor, torch.nan)


def invert_lower(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)


def invert_positive(matrix: Tensor) -> Tensor:
    root = invert_lower(cholesky(matrix))
    return root.mT @ root


def scaled_eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """(λ, V) with matrix⁻¹ = V diag(1/λ) Vᵀ. A unit diagonal frees λ of each parameter's units."""
    finite = matrix.isfinite().all(-1).all(-1)
    matrix = torch.where(finite[..., None, None], matrix, 0.0)
    size = diagonal(matrix).abs()
    scale = torch.where(size > 1e-290, size.rsqrt(), 0.0)
    scaled = scale[..., :, None] * matrix * scale[..., None, :]
    values, vectors = torch.linalg.eigh((scaled + scaled.mT) / 2)
    return values, torch.where(finite[..., None, None], scale[..., None] * vectors, torch.nan)


def pseudo_inverse(matrix: Tensor, rtol: float = 1e-12) -> Tensor:
    """A generalised inverse of symmetric matrices, for redundant or unused parameters."""
    values, vectors = scaled_eigen(matrix)
    kept = values.abs() > rtol * values.abs().amax(-1, keepdim=True)
    return (vectors * torch.where(kept, 1 / values, 0.0)[..., None, :]) @ vectors.mT


def inverse_root(matrix: Tensor, rtol: float) -> Tensor:
    """R such that RRᵀ is the `pseudo_inverse` of a positive semi-definite matrix."""
    values, vectors = scaled_eigen(matrix)
    return vectors * torch.where(values > rtol * values.amax(), values.rsqrt(), 0.0)


def transform(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix @ columns, but elementwise over an inner size of 1, where BLAS is slow."""
    return matrix * columns if matrix.shape[-1] == 1 else matrix @ columns


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def outer(rows: Tensor) -> Tensor:
    return rows[..., :, None] * rows[..., None, :]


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


def median(values: Tensor, dim: int) -> Tensor:
    """`values.median(dim).values`: the lower middle value, or NaN if there is a NaN.

    torch's own also returns an index, which on CUDA is not deterministic, so it raises there.
    """
    size = values.shape[dim]
    middle = values.sort(dim).values.select(dim, (size - 1) // 2)
    return torch.where(values.isnan().any(dim), torch.nan, middle)


def nan_last(values: Tensor) -> Tensor:
    """The same values, fit to be sorted. CUDA sorts a NaN first if its sign is set, as in 0/0."""
    return values.masked_fill(values.isnan(), torch.nan)


def running_sum(values: Tensor, dim: int = 0) -> Tensor:
    """`values.cumsum(dim)`, which for floats on CUDA raises in deterministic mode."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values, shift = values.movedim(dim, 0), 1
    while shift < len(values):  # each pass doubles the number of terms in a sum
        values = torch.cat([values[:shift], values[shift:] + values[:-shift]])
        shift *= 2
    return values.movedim(0, dim)


def ceil_div(total: int, size: int) -> int:
    return -(-total // size)


def spaced(count: int, at_most: int) -> slice:
    """Evenly spaced ones among `count` items, from the first."""
    return slice(0, count, max(1, ceil_div(count, at_most)))


def thin(values: Tensor, at_most: int, dim: int = 0) -> Tensor:
    """A view of evenly spaced entries along one axis."""
    return values.movedim(dim, 0)[spaced(values.shape[dim], at_most)].movedim(0, dim)
