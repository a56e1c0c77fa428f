"""The values that pass through the form. They are float64, and in the data's coordinates."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..kernels._frame import KernelFrame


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
    typical: Tensor | slice = slice(None)  # the rows that set a kernel's frame

    def for_frame(self) -> Tensor:
        return self.points[..., self.typical, :]


class RowWeights(NamedTuple):
    """Each row's ηᵢ is multiplied by its weight. They have mean 1."""

    values: Tensor
    typical: Tensor | slice  # rows that stand for the population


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
