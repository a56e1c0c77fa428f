"""What random features and low rank share: Σᵢ ηᵢ is a finite matrix, summed in one pass."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ._row_blocks import Tile
from ._term import ALL, Accumulator, Term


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


class LinearTerm(Term):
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
        self, tile: Tile, u: Tensor, v: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        """Σᵢ uᵢψ(zᵢ) and Σᵢ vᵢ∇ψ(zᵢ), over the m rows of each of a tile's g blocks.

        v is (g, m) and u is (g, k, m). The sums are (g, k, width) and (g, c, width).
        """

    @abstractmethod
    def factors(self, fields: Embedded, coordinates: slice = ALL) -> tuple[Tensor, Tensor]:
        """Two (b, c, width) tensors whose product sums to all pairs but the loose rows' own."""
