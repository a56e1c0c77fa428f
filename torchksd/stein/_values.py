"""The values that pass through the form. They are float64, and in the data's coordinates."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from torch import Tensor


class Field(NamedTuple):
    """b sets of elements ηᵢ = Yᵢ k(xᵢ,·) + vᵢ ∇k(xᵢ,·)."""

    y: Tensor  # (b, rows, d)
    v: Tensor  # (b, rows)


class Image(NamedTuple):
    """A field's sum at each row, as (F, f): any other field has Σⱼ ⟨η'ᵢ,ηⱼ⟩ = Y'ᵢ·Fᵢ + v'ᵢfᵢ."""

    values: Tensor  # F, (b, rows, d)
    divergence: Tensor  # f, (b, rows)


class Sums(NamedTuple):
    """A sum over pairs of rows, in two parts."""

    off: Tensor  # i ≠ j
    on: Tensor  # i = j


class Locations(NamedTuple):
    """Points of shape (..., n, d), with their standardised context if the model has one."""

    points: Tensor
    context: Tensor | None


class Load(NamedTuple):
    """The work that a form should expect. It decides which way of evaluating Q is cheapest."""

    fields: int = 100
    multiplied: bool = False  # the fields are (ε·scores, ε)


LazyField = Callable[[slice], Field]  # gives a field on a slice of the rows
LazyImage = Callable[[slice], Image]
Addend = TypeVar("Addend", Image, Sums)


def add_up(addends: Iterable[Addend]) -> Addend:
    """The sum of images or of sums, member by member."""
    total, *rest = addends
    for addend in rest:
        total = type(total)(*(mine + other for mine, other in zip(total, addend, strict=True)))
    return total
