"""The derivatives of a kernel that gives only its value."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.modules import gradient, tracked

KernelFunction = Callable[[Tensor, Tensor], Tensor]


class Derivatives(NamedTuple):
    value: Tensor  # (...)
    first: Tensor  # (..., d): ∇₁k
    second: Tensor  # (..., d): ∇₂k
    mixed: Tensor  # (..., d): the diagonal of ∇₁∇₂k


def paired_values(kernel: KernelFunction, x: Tensor, y: Tensor) -> Tensor:
    """k(xᵢ, yᵢ) for rows of shape (m, d). One pair a call gives each pair its own gradient."""
    values: Tensor = torch.vmap(kernel)(x[:, None], y[:, None])
    return values.reshape(len(x))


@torch.enable_grad()
def paired_derivatives(
    kernel: KernelFunction, x: Tensor, y: Tensor, differentiable: bool
) -> Derivatives:
    """For x and y that broadcast to a shape (..., d)."""
    x, y = torch.broadcast_tensors(x, y)
    shape = x.shape
    dim = shape[-1]
    x, y = (
        rows.reshape(-1, dim).clone() if rows.requires_grad else tracked(rows.reshape(-1, dim))
        for rows in (x, y)
    )
    try:
        value = paired_values(kernel, x, y)
        first = gradient(value, x, create_graph=True)
        second = gradient(value, y, create_graph=differentiable)
        mixed = [gradient(first[:, c], y, create_graph=differentiable)[:, c] for c in range(dim)]
    except RuntimeError as error:
        raise ValueError(
            f"The kernel could not be differentiated twice under torch.vmap: {error}. Write "
            "forward(x, y) with plain tensor operations; in place of torch.cdist, use "
            "(x[:, None] - y[None]).square().sum(-1)."
        ) from error
    vectors = (part.reshape(shape) for part in (first, second, torch.stack(mixed, -1)))
    parts = (value.reshape(shape[:-1]), *vectors)
    return Derivatives(*(part if differentiable else part.detach() for part in parts))


def check_kernel(kernel: KernelFunction, x: Tensor) -> None:
    """Refuse a function that is not a symmetric, pairwise and smooth kernel, on a few rows."""
    x = x.detach()[:5]
    parts = paired_derivatives(kernel, x[:, None], x[None], differentiable=False)
    if not all(part.isfinite().all() for part in parts):
        raise ValueError(
            "The kernel's derivatives are not finite, most often from a norm or a square root at "
            "x = y. Write it in terms of the squared distance."
        )
    whole = kernel(x, x)
    pairwise = whole.shape != parts.value.shape or torch.allclose(whole, parts.value, 1e-3, 1e-6)
    if not (pairwise and torch.allclose(parts.value, parts.value.T, 1e-3, 1e-6)):
        raise ValueError(
            "The kernel must be symmetric, and k(x, y) must depend on that pair of rows alone. "
            "Compute any bandwidth beforehand, not in forward."
        )
    if not parts.first.any() and parts.value.unique().numel() > 2:
        raise ValueError("The kernel's value has no gradient. Remove detach() or no_grad from it.")
