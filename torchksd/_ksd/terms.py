"""What passes through the quadratic form, and what it needs from each summand of a kernel.

A *field* (Y, v) gives each row an element ηᵢ = Yᵢ·k(xᵢ,·) + vᵢ·∇k(xᵢ,·) of the kernel's space.
With Y the scores and v = 1, ⟨ηᵢ,ηⱼ⟩ is the Stein core h(xᵢ, xⱼ) of the paper's equation (3).
A *term* sums those inner products for one summand. Values are float64, in the data's coordinates.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from .._runtime.modules import State
from .._runtime.workspace import Workspace
from ..kernels._base import KernelFrame, squared_distances
from ..kernels._radial import decay

ALL = slice(None)


class Field(NamedTuple):
    """b sets of elements ηᵢ = Yᵢ k(xᵢ,·) + vᵢ ∇k(xᵢ,·)."""

    y: Tensor  # (b, rows, d)
    v: Tensor  # (b, rows)

    def in_frame(self, frame: KernelFrame, *, rows_first: bool = False) -> Tensor:
        """Y in a kernel's frame, as a new tensor of shape (b, d, rows)."""
        return frame.push(self.y.mT)

    def times(self, factors: Tensor) -> "Field":
        """Each row's element, times its factor."""
        return Field(self.y * factors[:, None], self.v * factors)


@dataclass(frozen=True)
class AffineField:
    """Fields with Yᵢ = wᵢ·Aφᵢ − sᵢ. A change of frame acts on A and s, and not on b·n rows."""

    weights: Tensor  # w, (b, rows), in any dtype
    coefficients: Tensor  # A, (b, d, m)
    features: Tensor  # φ, (rows, m)
    offsets: Tensor  # s, (rows, d)
    v: Tensor  # (b, rows)

    @property
    def y(self) -> Tensor:
        return self._by_field(self.coefficients, self.offsets.T).mT

    def __iter__(self) -> Iterator[Tensor]:
        """It unpacks as a `Field` does."""
        return iter((self.y, self.v))

    def in_frame(self, frame: KernelFrame, *, rows_first: bool = False) -> Tensor:
        """Y in a kernel's frame, of shape (b, d, rows); stored as (rows, d, b) if `rows_first`."""
        coefficients = frame.push(self.coefficients)
        offsets = frame.push(self.offsets.T)
        if not rows_first:
            return self._by_field(coefficients, offsets)
        products = self.features @ coefficients.permute(2, 1, 0).flatten(1)
        y = products.unflatten(1, (len(offsets), -1))
        weights = self.weights.T.contiguous().to(y.dtype)
        return torch.addcmul(-offsets.T[..., None], y, weights[:, None], out=y).permute(2, 1, 0)

    def times(self, factors: Tensor) -> "AffineField":
        features, offsets = self.features * factors[:, None], self.offsets * factors[:, None]
        return AffineField(self.weights, self.coefficients, features, offsets, self.v * factors)

    def _by_field(self, coefficients: Tensor, offsets: Tensor) -> Tensor:
        y = (coefficients.flatten(0, 1) @ self.features.T).unflatten(0, (-1, len(offsets)))
        return torch.addcmul(-offsets.contiguous(), y, self.weights.to(y.dtype)[:, None], out=y)


class Image(NamedTuple):
    """A field's sum at each row, as (F, f): any other field has Σⱼ ⟨η'ᵢ,ηⱼ⟩ = Y'ᵢ·Fᵢ + v'ᵢfᵢ."""

    values: Tensor  # F, (b, rows, d)
    divergence: Tensor  # f, (b, rows)

    def times(self, factors: Tensor) -> "Image":
        return Image(self.values * factors[:, None], self.divergence * factors)


class Sums(NamedTuple):
    """A sum over pairs of rows, in two parts."""

    off: Tensor  # i ≠ j
    on: Tensor  # i = j


class Locations(NamedTuple):
    """Points of shape (..., n, d), with their standardised context if the model has one."""

    points: Tensor
    context: Tensor | None
    typical: Tensor | slice = ALL  # the rows that set a kernel's frame

    def for_frame(self) -> Tensor:
        """The points from which a bandwidth is set."""
        return self.points[..., self.typical, :]


class Load(NamedTuple):
    """The work that a form should expect. It decides which way of evaluating Q is cheapest."""

    fields: int = 100
    multiplied: bool = False  # the fields are (ε·scores, ε)


AnyField = Field | AffineField
LazyField = Callable[[slice], AnyField]  # gives a field on a slice of the rows
LazyImage = Callable[[slice], Image]
Addend = TypeVar("Addend", Image, Sums)


def add_up(addends: Iterable[Addend]) -> Addend:
    """The sum of images or of sums, member by member."""
    total, *rest = addends
    for addend in rest:
        total = type(total)(*(mine + other for mine, other in zip(total, addend, strict=True)))
    return total


def score_field(scores: Tensor) -> LazyField:
    """The one field (scores, 1), whose Q is the statistic."""
    return lambda rows: Field(scores[None, rows], torch.ones_like(scores[None, rows, 0]))


def pair_with(y: Tensor, v: Tensor | float, applied: Image) -> Tensor:
    """Yᵢ·Fᵢ + vᵢfᵢ for each row."""
    values, divergence = applied
    return (y.mT * values.mT).sum(-2) + v * divergence


class Accumulator(Protocol):
    """Takes b fields, a tile of rows at a time."""

    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        """`members` says which of the b fields these are."""

    def sums(self, last_pass: bool) -> list[Sums]:
        """Σ ⟨ηᵢ,ηⱼ⟩ of shape (b,), for each term that it serves. A last pass caches nothing."""


class Evaluator(ABC):
    """Gives Q of many fields at once, for one term or for several that share their work."""

    features_per_row = 0  # not zero if all the work is done in one pass over the rows
    fewest_rows = 1  # in a tile of fields; `bytes_per_field` allows for so many

    @abstractmethod
    def served(self) -> Sequence["KernelTerm"]:
        """Its terms, in the order of the sums that it gives."""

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

    own_trace: Tensor  # for a shift-invariant kernel, ⟨ηᵢ,ηᵢ⟩ = |Yᵢ|² + own_trace·vᵢ² in the frame

    def __init__(
        self, frame: KernelFrame, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ):
        self.frame = frame
        self.dtype = dtype
        self.workspace = workspace
        self.z, self.context = self._place(locations)
        self.n, self.dim = self.z.shape[-2:]

    def served(self) -> Sequence["KernelTerm"]:
        return [self]

    def cheapest(self, locations: Locations, load: Load) -> "KernelTerm":
        """This term, or one that gives the same values with less work."""
        return self

    @abstractmethod
    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        """(F, f) such that Σ_{j≠i} ⟨η'ᵢ,ηⱼ⟩ = Y'ᵢ·Fᵢ + v'ᵢfᵢ for any other field."""

    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        """The same for j = i."""
        return self._outward(self.local(y), self.own_trace * v)

    def bytes_per_image(self) -> int:
        """What `image` holds for one field."""
        return 56 * self.n * (self.dim + 1)

    def image(self, field: LazyField, size: int) -> LazyImage:
        """(F, f) for all j, j = i included, to be read a slice of rows at a time."""
        y, v = field(slice(0, self.n))
        values, divergence = add_up([self.apply_others(y, v), self.apply_own(y, v)])
        return lambda rows: Image(values[:, rows], divergence[:, rows])

    @abstractmethod
    def coordinate_sums(self, scores: Tensor) -> Sums:
        """The sums of h off and on the diagonal, split into (d,) parts along `_named_axes`."""

    @abstractmethod
    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        """Σⱼ ηⱼ(a) at m locations, of shape (size, m, d), in the units of a score."""

    def inputs(self) -> State | None:
        """The tensors that a gradient may flow to, or None if they cannot all be named."""
        tensors = vars(self.frame) | {"z": self.z, "context": self.context}
        return {name: tensor for name, tensor in tensors.items() if tensor is not None}

    def on_inputs(self, inputs: State) -> Self:
        """This term with stand-ins for its `inputs`, which may hold only some of the rows."""
        term = copy.copy(self)
        term.z, term.context = inputs["z"], inputs.get("context")
        term.frame = replace(self.frame, **{k: inputs[k] for k in vars(self.frame) if k in inputs})
        return term

    def _place(self, locations: Locations) -> tuple[Tensor, Tensor | None]:
        """The points in the frame, and their context, in this term's dtype."""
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
        """A block of the context's Gaussian kernel; None if there is no context."""
        if left is None or self.context is None:
            return None
        return decay(-0.5 * squared_distances(left[rows], self.context[columns]))


def scaled(weights: Tensor, scores: Tensor) -> Tensor:
    """Each row's score times its weight: (b, n) and (…, n, d) to (b, n, d), stored by column."""
    return (weights[:, None] * scores.mT.contiguous()).mT


def multiplier_field(
    scores: Tensor,
    multipliers: Tensor,
    change: Callable[[slice], Tensor] | None = None,
    means: Tensor | float = 0.0,
) -> LazyField:
    """Y = ε·Ŝ + JΔ and v = ε. ε is the multipliers less their `means`, and `change` gives JΔ."""

    def field(rows: slice) -> Field:
        signs = multipliers[:, rows].double() - means
        y = scaled(signs, scores[rows])
        return Field(y if change is None else y + change(rows), signs)

    return field
