"""A support with discrete columns, described one column at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from .._data import Kind
from .constraints import Box, OneOf, Scattered, is_discrete, side_by_side_parts


@dataclass(frozen=True)
class Lattice:
    """Each tensor has an entry for each number in a row. A column that is not whole is real."""

    lower: Tensor
    upper: Tensor
    is_whole: Tensor
    is_label: Tensor  # its values have no order
    is_binary: Tensor  # it has only the values `lower` and `upper`
    is_coupled: bool = False  # the columns have a fixed sum, as one-hot columns do
    is_guessed: bool = False  # the density may be unable to take values that were not seen

    def kinds(self) -> list[Kind]:
        pairs = zip(self.is_label.tolist(), self.is_whole.tolist(), strict=True)
        return ["label" if label else "count" if whole else "real" for label, whole in pairs]

    def contains(self, x: Tensor) -> Tensor:
        """Which of the (m, D) rows lie within the bounds."""
        return ((x >= self.lower) & (x <= self.upper)).all(1)


def lattice_of(
    support: Constraint, shape: tuple[int, ...], device: torch.device, *, varies: bool
) -> Lattice:
    """For a simplified support and rows of this shape. One that `varies` by row has no bounds."""
    lower, upper, whole, label, binary = _columns(support, shape, device, varies).reshape(5, -1)
    parts = [part for part, _ in side_by_side_parts(support) or [(support, 1)]]
    return Lattice(
        lower,
        upper,
        whole.bool(),
        label.bool(),
        binary.bool(),
        is_coupled=any(is_discrete(part) and part.event_dim > 0 for part in parts),
        is_guessed=any(isinstance(part, Scattered) for part in parts),
    )


def _columns(
    support: Constraint, shape: tuple[int, ...], device: torch.device, varies: bool
) -> Tensor:
    """(5, *shape): the tensors of a `Lattice`, in its order."""
    parts = side_by_side_parts(support)
    if parts is not None:
        if sum(width for _, width in parts) != shape[-1]:
            raise ValueError(
                f"The support has {sum(width for _, width in parts)} columns, and x has "
                f"{shape[-1]}. Give constraints.cat the lengths= of its parts, with dim=-1."
            )
        return torch.cat([_columns(p, (*shape[:-1], w), device, varies) for p, w in parts], -1)
    values = _listed_values(support, shape, device)
    if values is not None:
        row = [values.min(), values.max(), True, True, len(values) == 2]
    else:
        whole = is_discrete(support) and not isinstance(support, Scattered)
        lower = -math.inf if varies else getattr(support, "lower_bound", -math.inf)
        upper = math.inf if varies else getattr(support, "upper_bound", math.inf)
        box = Box(lower, upper).to(device)
        binary = (box.upper_bound - box.lower_bound == 1) & whole
        row = [box.lower_bound, box.upper_bound, whole, binary, binary]
    tensors = [torch.as_tensor(entry, dtype=torch.float64, device=device) for entry in row]
    try:
        return torch.stack([tensor.detach().expand(shape) for tensor in tensors])
    except RuntimeError as error:
        raise ValueError(
            f"The support's bounds have shape {tuple(tensors[0].shape)}, and a row of x has shape "
            f"{shape}. For bounds that differ between rows, pass them as context= to a model "
            "that builds a Distribution."
        ) from error


def _listed_values(
    support: Constraint, shape: tuple[int, ...], device: torch.device
) -> Tensor | None:
    """The values of a support that has a list of them, or just two near 0."""
    if isinstance(support, OneOf):
        return support.values.to(device)
    candidates = torch.arange(-2.0, 4.0, dtype=torch.float64, device=device)
    if isinstance(support, type(constraints.one_hot)):
        return candidates[2:4]
    if not is_discrete(support) or support.event_dim or vars(support):
        return None
    allowed = support.check(candidates.view(-1, *[1] * len(shape)))
    values = candidates[allowed.reshape(len(candidates), -1).any(1)]
    return values if values.tolist() in ([0, 1], [-1, 1]) else None
