"""Batched linear algebra that marks a failure with NaN, so it needs no host synchronisation."""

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


def transform(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix @ columns, but elementwise over an inner size of 1, where BLAS is slow."""
    return matrix * columns if matrix.shape[-1] == 1 else matrix @ columns


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def outer(rows: Tensor) -> Tensor:
    return rows[..., :, None] * rows[..., None, :]
