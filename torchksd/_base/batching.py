"""A module's tensors as one flat θ, and a function of θ over a batch of them."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor, nn

from .modules import State, cast_copy, named_tensors

M = TypeVar("M", bound=nn.Module)


class Layout:
    """Named tensors laid end to end."""

    def __init__(self, tensors: State) -> None:
        self.shapes = {name: tensor.shape for name, tensor in tensors.items()}
        self.sizes = [shape.numel() for shape in self.shapes.values()]

    def flatten(self, tensors: State) -> Tensor:
        """(..., p), from tensors that share any leading batch axes."""
        parts = [
            tensors[name].reshape(*tensors[name].shape[: tensors[name].ndim - len(shape)], size)
            for (name, shape), size in zip(self.shapes.items(), self.sizes, strict=True)
        ]
        return torch.cat(parts, -1).double()

    def unflatten(self, theta: Tensor) -> State:
        return {
            name: part.reshape(theta.shape[:-1] + shape)
            for (name, shape), part in zip(
                self.shapes.items(), theta.split(self.sizes, -1), strict=True
            )
        }

    def copy_at(self, module: M, theta: Tensor, dtype: torch.dtype) -> M:
        """A copy of `module` that holds θ, on θ's device."""
        duplicate = cast_copy(module, theta.device, dtype)
        tensors = named_tensors(duplicate)
        with torch.no_grad():
            for name, value in self.unflatten(theta).items():
                tensors[name].copy_(value)
        return duplicate


def vectorizes(function: Callable[..., Tensor], *arguments: Tensor) -> bool:
    """Whether `torch.vmap` runs `function` on copies of these arguments, and gets its value."""
    expected = function(*arguments)
    try:
        found = torch.vmap(function)(*(torch.stack([a, a]) for a in arguments))
    except Exception:  # vmap fails in many ways
        return False
    tolerance = 1e-4 * float(expected.detach().nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, expected, 1e-4, tolerance, equal_nan=True)


def map_over(
    function: Callable[..., Tensor],
    thetas: Tensor,
    x: Tensor | None,
    shape: tuple[int, ...],
    vectorized: bool,
) -> Tensor:
    """`function` at each θ, with x shared or, if it has three axes, one for each.

    A θ that the model refuses gives NaN; a batch with such a θ is halved until it stands alone.
    """
    own = x is not None and x.ndim == 3
    rest = () if x is None else (x,)
    if len(thetas) == 1:
        try:
            return function(thetas[0], *(part[0] if own else part for part in rest))[None]
        except (ValueError, torch.linalg.LinAlgError):
            return thetas.new_full((1, *shape), torch.nan)
    if vectorized:
        with suppress(ValueError, RuntimeError):
            return torch.vmap(function, (0, *(0 if own else None for _ in rest)))(thetas, *rest)
    size = -(-len(thetas) // 2) if vectorized else 1
    parts = thetas.split(size)
    samples = x.split(size) if x is not None and own else [x] * len(parts)
    return torch.cat(
        [map_over(function, *pair, shape, vectorized) for pair in zip(parts, samples, strict=True)]
    )
