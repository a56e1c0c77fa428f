"""What the form needs from one summand of a kernel, and what the linear-time terms share."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._runtime.blocks import BlockTile
from .._runtime.memory import Workspace
from .._runtime.modules import State
from ..kernels._frame import KernelFrame, squared_distances
from ..kernels._radial import decay
from .fields import AnyField, Image, LazyField, LazyImage, Load, Locations, Sums, add_up

ALL = slice(None)


class Accumulator(ABC):
    """Takes b fields, a tile of rows at a time."""

    @abstractmethod
    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        """`members` says which of the b fields these are."""

    @abstractmethod
    def sums(self, last_pass: bool) -> list[Sums]:
        """Σ ⟨ηᵢ,ηⱼ⟩ of shape (b,), for each term that it serves. A last pass caches nothing."""


class Evaluator(ABC):
    """Gives Q of many fields at once, for one term or for several that share their work."""

    features_per_row = 0  # not zero if all the work is done in one pass over the rows

    @abstractmethod
    def bytes_per_field(self) -> int:
        """What an accumulator holds for one field."""

    @abstractmethod
    def bytes_per_multiplier(self) -> int:
        """What `multiplier_sums` holds for one row of ε."""

    @abstractmethod
    def accumulator(self, size: int) -> Accumulator: ...

    @abstractmethod
    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        """Σ εᵢεⱼhᵢⱼ for ε of shape (b, n), for each term that it serves."""

    def bytes_to_cache(self) -> int:
        """The size of the kernel blocks that each batch of fields would otherwise build anew."""
        return 0


class KernelTerm(Evaluator):
    """One way to evaluate Q, for one summand on one sample. `z` holds the points in its frame."""

    def __init__(
        self, frame: KernelFrame, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ):
        self.frame = frame
        self.dtype = dtype
        self.workspace = workspace
        self.z, self.context = self._place(locations)
        self.n, self.dim = self.z.shape[-2:]

    def cheapest(self, locations: Locations, load: Load) -> "KernelTerm":
        """This term, or one that gives the same values with less work."""
        return self

    @abstractmethod
    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        """(F, f) such that Σ_{j≠i} ⟨η'ᵢ,ηⱼ⟩ = Y'ᵢ·Fᵢ + v'ᵢfᵢ for any other field."""

    @abstractmethod
    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        """The same for j = i."""

    def bytes_per_image(self) -> int:
        """What `image` holds for one field."""
        return 56 * self.n * (self.dim + 1)

    def image(self, field: LazyField, size: int) -> LazyImage:
        """(F, f) for all j, j = i included, to be read a slice of rows at a time."""
        y, v = field(slice(0, self.n))
        values, divergence = add_up([self.apply_others(y, v), self.apply_own(y, v)])
        return lambda rows: Image(values[:, rows], divergence[:, rows])

    @abstractmethod
    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        """A block of h(xᵢ, xⱼ)."""

    @abstractmethod
    def core_sums(self, scores: Tensor) -> Sums:
        """The sums of h off and on the diagonal; differentiable, and batched over samples."""

    @abstractmethod
    def coordinate_sums(self, scores: Tensor) -> Sums:
        """The sums of h off and on the diagonal, split into (d,) parts along `_named_axes`."""

    @abstractmethod
    def witness(self, at: Locations, rows: slice, y: Tensor, v: Tensor) -> Tensor:
        """Σⱼ ηⱼ(a) over `rows`, at m locations: (b, m, d), in the units of a score."""

    def total_witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        """`witness` over all the rows."""
        total = at.points.new_zeros(size, *at.points.shape)
        for rows in self.workspace.slices_in_cache(self.n, max(4096, 32 * size * self.dim)):
            total += self.witness(at, rows, *field(rows))
        return total

    def inputs(self) -> State | None:
        """The tensors that a gradient may flow to, or None if they cannot all be named."""
        tensors = vars(self.frame) | {"z": self.z, "context": self.context}
        return {name: tensor for name, tensor in tensors.items() if tensor is not None}

    def on_inputs(self, inputs: State) -> Self:
        """This term with stand-ins for its `inputs`, which may hold only some of the rows."""
        term = copy.copy(self)
        term.z = inputs["z"]
        term.context = inputs.get("context")
        term.frame = KernelFrame(
            inputs["center"], inputs["scale"], inputs.get("mixing"), inputs["weight"]
        )
        return term

    def _place(self, locations: Locations) -> tuple[Tensor, Tensor | None]:
        context = None if locations.context is None else locations.context.to(self.dtype)
        return self.frame.points(locations.points).to(self.dtype), context

    def local(self, y: Tensor) -> Tensor:
        """(..., n, d) scores in the frame, as (..., d, n) so that long rows are contiguous."""
        return self.frame.push(y.mT).to(self.dtype)

    def weighted(self, off: Tensor, on: Tensor) -> Sums:
        """Sums from the frame back to the data's coordinates."""
        return Sums(self.frame.weight * off.double(), self.frame.weight * on.double())

    def _outward(self, values: Tensor, divergence: Tensor) -> Image:
        """(F, f) from the frame back to the data's coordinates."""
        values = self.frame.adjoint(self.frame.weight * values.double())
        return Image(values.mT, self.frame.weight * divergence.double())

    def _named_axes(self, vectors: Tensor) -> Tensor:
        """Turn (d, ...) vectors to the whitened axes nearest the data's own columns."""
        if self.frame.mixing is None:
            return vectors
        left, _, right = torch.linalg.svd(self.frame.mixing)
        return (left @ right).to(self.dtype) @ vectors

    def context_block(self, left: Tensor | None, rows: slice, columns: slice) -> Tensor | None:
        if left is None or self.context is None:
            return None
        return decay(-0.5 * squared_distances(left[rows], self.context[columns]))


class Embedded(NamedTuple):
    """b fields in a term's frame, in c of the d coordinates. It is linear in the fields."""

    products: Tensor  # Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ) for each function ψ of the basis, (b, c, width)
    loose_y: Tensor  # Y at the loose rows, (b, c, loose)
    loose_v: Tensor  # (b, loose)

    def in_coordinates(self, coordinates: slice) -> "Embedded":
        return Embedded(self.products[:, coordinates], self.loose_y[:, coordinates], self.loose_v)


class Embedding(Accumulator):
    @abstractmethod
    def embedded(self) -> Embedded: ...


class LinearTerm(KernelTerm):
    """A term with a basis of `width` functions. A loose row is one that they do not span."""

    width: int
    loose: Tensor  # the numbers of the loose rows, in order
    own_trace: Tensor  # ⟨ηᵢ,ηᵢ⟩ = |Yᵢ|² + own_trace·vᵢ², in the frame

    @cached_property
    def spanned(self) -> Tensor:
        """1 for each row that is not loose, and 0 for the others."""
        return torch.ones_like(self.z[:, 0], dtype=torch.float64).index_fill_(0, self.loose, 0.0)

    @abstractmethod
    def accumulator(self, size: int) -> Embedding: ...

    @abstractmethod
    def basis_sums(
        self, tile: BlockTile, u: Tensor, v: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        """Σᵢ uᵢψ(zᵢ) and Σᵢ vᵢ∇ψ(zᵢ), over the m rows of each of a tile's g blocks.

        v is (g, m) and u is (g, k, m). The sums are (g, k, width) and (g, c, width).
        """

    @abstractmethod
    def factors(self, fields: Embedded, coordinates: slice = ALL) -> tuple[Tensor, Tensor]:
        """Two (b, c, width) tensors whose product sums to all pairs but the loose rows' own."""
