"""What the form needs from one summand of a kernel.

A field is a pair (Y, v) of shapes (b, n, d) and (b, n). It stands for the b sets of elements
ηᵢ = Yᵢ k(xᵢ,·) + vᵢ ∇k(xᵢ,·). Fields arrive in float64 and in the data's coordinates.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._base.modules import State
from .._base.workspace import Workspace
from ..kernels._frame import KernelFrame, squared_distances
from ..kernels._radial import decay

ALL = slice(None)
Pair = tuple[Tensor, Tensor]
LazyField = Callable[[slice], Pair]  # gives (Y, v) on a slice of the rows


class Field(NamedTuple):
    """b sets of elements ηᵢ = Yᵢ k(xᵢ,·) + vᵢ ∇k(xᵢ,·)."""

    y: Tensor  # (b, rows, d)
    v: Tensor  # (b, rows)


class Locations(NamedTuple):
    """Points of shape (..., n, d), with their standardised context if the model has one."""

    points: Tensor
    context: Tensor | None


class Accumulator(ABC):
    """Takes b fields, a tile of rows at a time."""

    @abstractmethod
    def add(self, rows: slice, y: Tensor, v: Tensor, members: slice = ALL) -> None:
        """`members` says which of the b fields these are."""

    @abstractmethod
    def sums(self, last_pass: bool) -> Pair:
        """Σ_{i≠j} ⟨ηᵢ,ηⱼ⟩ and Σᵢ ⟨ηᵢ,ηᵢ⟩, each of shape (b,). A last pass caches nothing."""


class Term(ABC):
    """One summand on one sample. `z` holds the points in the kernel's frame."""

    def __init__(
        self, frame: KernelFrame, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ):
        self.frame, self.dtype, self.workspace = frame, dtype, workspace
        self.z, self.context = self._place(locations)
        self.n, self.dim = self.z.shape[-2:]

    @abstractmethod
    def bytes_per_field(self) -> int:
        """What an accumulator holds for one field."""

    def bytes_per_multiplier(self) -> int:
        return 2 * self.n + self.bytes_per_field()

    @abstractmethod
    def accumulator(self, size: int) -> Accumulator: ...

    @abstractmethod
    def apply_others(self, y: Tensor, v: Tensor) -> Pair:
        """(F, f) such that Σ_{j≠i} ⟨η'ᵢ,ηⱼ⟩ = Y'ᵢ·Fᵢ + v'ᵢfᵢ for any other field."""

    @abstractmethod
    def apply_own(self, y: Tensor, v: Tensor) -> Pair:
        """The same for j = i."""

    def bytes_per_image(self) -> int:
        """What `image` holds for one field."""
        return 56 * self.n * (self.dim + 1)

    def image(self, field: LazyField, size: int) -> LazyField:
        """(F, f) for all j, j = i included, to be read a slice of rows at a time."""
        y, v = field(slice(0, self.n))
        values, divergence = add_pairs([self.apply_others(y, v), self.apply_own(y, v)])
        return lambda rows: (values[:, rows], divergence[:, rows])

    @abstractmethod
    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        """A block of h(xᵢ, xⱼ)."""

    @abstractmethod
    def core_sums(self, scores: Tensor) -> Pair:
        """The sums of h off and on the diagonal; differentiable, and batched over samples."""

    @abstractmethod
    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> Pair:
        """The sums of εᵢεⱼhᵢⱼ off and on the diagonal, for ε of shape (b, n)."""

    @abstractmethod
    def coordinate_sums(self, scores: Tensor) -> Pair:
        """The sums of h off and on the diagonal, split into (d,) parts along `_named_axes`."""

    @abstractmethod
    def witness(self, at: Locations, rows: slice, y: Tensor, v: Tensor) -> Tensor:
        """Σⱼ ηⱼ(a) over `rows`, at m locations: (b, m, d), in the units of a score."""

    def inputs(self) -> State | None:
        """The tensors that a gradient may flow to, or None if they cannot all be named."""
        tensors = vars(self.frame) | {"z": self.z, "context": self.context}
        return {name: tensor for name, tensor in tensors.items() if tensor is not None}

    def on_inputs(self, inputs: State) -> Self:
        """This term with stand-ins for its `inputs`, which may hold only some of the rows."""
        term = copy.copy(self)
        term.z, term.context = inputs["z"], inputs.get("context")
        term.frame = KernelFrame(
            inputs["center"], inputs["scale"], inputs.get("mixing"), inputs["weight"]
        )
        return term

    def _place(self, locations: Locations) -> tuple[Tensor, Tensor | None]:
        context = None if locations.context is None else locations.context.to(self.dtype)
        return self.frame.points(locations.points).to(self.dtype), context

    def _local(self, y: Tensor) -> Tensor:
        """(..., n, d) scores in the frame, as (..., d, n) so that long rows are contiguous."""
        return self.frame.push(y.mT).to(self.dtype)

    def _weighted(self, off: Tensor, on: Tensor) -> Pair:
        return self.frame.weight * off.double(), self.frame.weight * on.double()

    def _outward(self, values: Tensor, divergence: Tensor) -> Pair:
        """(F, f) from the frame back to the data's coordinates."""
        values, divergence = self._weighted(values, divergence)
        return self.frame.adjoint(values).mT, divergence

    def _named_axes(self, vectors: Tensor) -> Tensor:
        """Turn (d, ...) vectors to the whitened axes nearest the data's own columns."""
        if self.frame.mixing is None:
            return vectors
        left, _, right = torch.linalg.svd(self.frame.mixing)
        return (left @ right).to(self.dtype) @ vectors

    def _context_block(self, left: Tensor | None, rows: slice, columns: slice) -> Tensor | None:
        if left is None or self.context is None:
            return None
        return decay(-0.5 * squared_distances(left[rows], self.context[columns]))


def add_pairs(pairs: Iterable[Pair]) -> Pair:
    (first, second), *rest = pairs
    for more_first, more_second in rest:
        first, second = first + more_first, second + more_second
    return first, second
