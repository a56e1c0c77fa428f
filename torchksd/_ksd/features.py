"""The form in one pass over the rows, through a finite basis; and random features as one.

For functions ψ, the sums Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ) are the inner products of Σᵢ ηᵢ with each ψ.
Where the ψ span the kernel's space, those sums give Σᵢⱼ ⟨ηᵢ,ηⱼ⟩.
"""

import bisect
import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.blocks import BlockTile
from .._runtime.workspace import Workspace, length
from ..kernels._base import Fourier
from ..kernels._radial import fourier_basis
from .pairwise import sum_tiles
from .terms import (
    ALL,
    AnyField,
    Field,
    Image,
    KernelTerm,
    LazyField,
    LazyImage,
    Locations,
    Sums,
    multiplier_field,
)


class Embedded(NamedTuple):
    """b fields in a term's frame, in c of the d coordinates. It is linear in the fields."""

    products: Tensor  # Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ) for each function ψ of the basis, (b, c, width)
    loose_y: Tensor  # Y at the loose rows, (b, c, loose)
    loose_v: Tensor  # (b, loose)


class LinearTerm(KernelTerm):
    """A term with a basis of `width` functions. A *loose* row is one that they do not span."""

    width: int
    n_bases = 1  # or d, if each coordinate has a basis of its own and reports its own sums
    loose: Tensor  # the numbers of the loose rows, in order
    _loose_list: Sequence[int] = ()  # the same, on the host

    @abstractmethod
    def basis_at(self, rows: slice) -> Tensor:
        """What `add_products` needs of the basis at some rows."""

    @abstractmethod
    def add_products(self, products: Tensor, basis: Tensor, y: Tensor, v: Tensor) -> None:
        """Add Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ) over the rows of `basis`, for Y of shape (b, d, rows)."""

    @abstractmethod
    def basis_sums(
        self, tile: BlockTile, y: Tensor, v: Tensor, features: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        """Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ), and Σᵢ φᵢψ(zᵢ), over the rows of each of a tile's g blocks.

        Y is (g, c, rows), v is (g, rows) and the `features` φ are (g, m, rows). The sums are
        (g, c, width) and (g, n_bases, m, width).
        """

    def factors(self, fields: Embedded, coordinates: slice = ALL) -> tuple[Tensor, Tensor]:
        """Two (b, c, width) tensors whose product sums to all pairs but the loose rows' own."""
        return fields.products, fields.products  # if the functions are features of the kernel

    @abstractmethod
    def local_image(self, fields: Embedded, rows: slice, loose_own: bool) -> tuple[Tensor, Tensor]:
        """F and f in the frame, as (b, d, rows) and (b, rows).

        They sum over every j, but leave out j = i at a loose row unless `loose_own`.
        """

    @cached_property
    def spanned(self) -> Tensor:
        """1 for each row that is not loose, and 0 for the others."""
        return torch.ones_like(self.z[:, 0], dtype=torch.float64).index_fill_(0, self.loose, 0.0)

    def loose_in(self, rows: slice) -> tuple[slice, Tensor]:
        """Which of the loose rows lie in `rows`, and where."""
        ends = (bisect.bisect_left(self._loose_list, end) for end in (rows.start, rows.stop))
        which = slice(*ends)
        return which, self.loose[which] - rows.start

    def bytes_per_field(self) -> int:
        return 32 * (self.dim + 1) * self.width

    def bytes_per_multiplier(self) -> int:
        return 2 * self.n + self.bytes_per_field()

    def bytes_per_image(self) -> int:
        return self.bytes_per_field()

    def accumulator(self, size: int) -> "Embedding":
        return Embedding(self, size)

    def embed(self, field: LazyField, size: int) -> "Embedding":
        """`size` fields, in one pass over the rows."""
        embedding = Embedding(self, size)
        for rows in self.tiles(size * (self.dim + 1)):
            embedding.add(rows, field(rows))
            self.workspace.progress.reach(rows.stop / self.n)
        return embedding

    def image(self, field: LazyField, size: int) -> LazyImage:
        fields = self.embed(field, size).fields
        return lambda rows: self._outward(*self.local_image(fields, rows, loose_own=True))

    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        fields = self.embed(lambda rows: Field(y[:, rows], v[:, rows]), len(v)).fields
        whole = self._outward(*self.local_image(fields, slice(0, self.n), loose_own=False))
        own = self.apply_own(y, v).times(self.spanned)
        return Image(whole.values - own.values, whole.divergence - own.divergence)

    def by_part(self, by_coordinate: Tensor) -> Tensor:
        """From (..., d) parts of a sum, what this term reports."""
        return by_coordinate.sum(-1)

    def own_sums(self, y: Tensor, squared_v: Tensor) -> Tensor:
        """Σ ⟨ηᵢ,ηᵢ⟩ in the frame, from Y of shape (..., d, rows) and Σ vᵢ²."""
        of_v = self.own_trace / self.dim * squared_v[..., None]
        return self.by_part(y.square().sum(-1).double() + of_v)

    def pair_sums(self, fields: Embedded, spanned_own: Tensor) -> Sums:
        """Σ ⟨ηᵢ,ηⱼ⟩, given Σ ⟨ηᵢ,ηᵢ⟩ over the rows that are not loose."""
        left, right = self.factors(fields)
        loose_own = self.own_sums(fields.loose_y, fields.loose_v.square().sum(1))
        whole = self.by_part((left * right).sum(2))
        return self.weighted(whole - spanned_own, spanned_own + loose_own)

    def tiles(self, numbers_per_row: int, rows: slice | None = None) -> list[slice]:
        """Slices of `rows` whose basis, and so many more numbers a row, stay in the cache."""
        rows = rows or slice(0, self.n)
        row_bytes = 24 * (math.prod(self.z.shape[:-2]) * self.features_per_row + numbers_per_row)
        return self.workspace.slices_in_cache(length(rows), row_bytes, rows.start)


class Embedding:
    """Sums b fields against a term's basis, and keeps their values at the loose rows."""

    def __init__(self, term: LinearTerm, size: int) -> None:
        self.term = term
        loose = len(term.loose)
        shapes = (size, term.dim, term.width), (size, term.dim, loose), (size, loose)
        self.fields = Embedded(*(term.z.new_zeros(shape, dtype=torch.float64) for shape in shapes))
        self.spanned_own = term.by_part(term.z.new_zeros(size, term.dim, dtype=torch.float64))
        self._tile: tuple[slice, Tensor] | None = None

    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        term = self.term
        if self._tile is None or self._tile[0] != rows:
            self._tile = rows, term.basis_at(rows)
        y = field.in_frame(term.frame).to(term.dtype)
        v = field.v
        term.add_products(self.fields.products[members], self._tile[1], y, v)
        which, places = term.loose_in(rows)
        if length(which):
            self.fields.loose_y[members, :, which] = y[..., places]
            self.fields.loose_v[members, which] = v[:, places]
            y, v = y * term.spanned[rows], v * term.spanned[rows]
        self.spanned_own[members] += term.own_sums(y, torch.linalg.vector_norm(v, dim=1).square())

    def sums(self, last_pass: bool = True) -> list[Sums]:
        return [self.term.pair_sums(self.fields, self.spanned_own)]


class FeatureTerm(LinearTerm):
    """Random Fourier features (Rahimi and Recht, NeurIPS 2007): ψ = (cos ω·z, sin ω·z)/√m.

    They define the kernel, so they span it exactly, and no row is loose.
    """

    def __init__(
        self, part: Fourier, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        super().__init__(part.frame(locations.for_frame()), locations, dtype, workspace)
        drawn = part.frequencies(self.dim, 0 if self.context is None else self.context.shape[1])
        self.frequencies, self.context_frequencies = (each.to(self.z) for each in drawn)
        self.features_per_row = self.width = 2 * self.frequencies.shape[1]
        self.loose = self.z.new_empty(0, dtype=torch.long)
        self.own_trace = self.frequencies.square().sum(0).mean()

    def local_image(self, fields: Embedded, rows: slice, loose_own: bool) -> tuple[Tensor, Tensor]:
        total = fields.products.to(self.dtype)
        stacked = torch.cat([total, -self._differentiate(total).sum(1, keepdim=True)], 1)
        tiles = self.tiles(len(total) * (self.dim + 1), rows)
        whole = torch.cat([stacked @ self.basis_at(tile).T for tile in tiles], -1)
        return whole[:, :-1], whole[:, -1]

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        """A block of h(xᵢ, xⱼ)."""

        def elements(part: slice) -> Tensor:
            basis = self.basis_at(part)[:, None]
            local = self.local(scores[part]).T[..., None]
            return (local * basis + self._differentiate(basis)).flatten(1)

        return elements(rows) @ elements(columns).T * self.frame.weight.to(self.dtype)

    def core_sums(self, scores: Tensor) -> Sums:
        """The sums of h off and on the diagonal; differentiable, and batched over samples."""
        total = self._whole(scores)
        on = self.own_sums(self.local(scores), scores.new_full((), self.n))
        return self.weighted(total.square().sum((-2, -1)) - on, on)

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        return self.embed(multiplier_field(scores, multipliers), len(multipliers)).sums()

    def coordinate_sums(self, scores: Tensor) -> Sums:
        on = self._named_axes(self.local(scores)).square().sum(1)
        on = on + self.n * self._named_axes(self.frequencies).square().mean(1)
        whole = self._named_axes(self._whole(scores).to(self.dtype)).square().sum(1)
        return self.weighted(whole - on, on)

    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        points, context = self._place(at)
        total = self.embed(field, size).fields.products.to(self.dtype)
        parts = self.tiles(0, slice(0, len(points)))
        values = torch.cat([total @ self._basis(points, context, part).T for part in parts], -1)
        return self.frame.pull(values.double()).mT

    def basis_at(self, rows: slice) -> Tensor:
        return self._basis(self.z, self.context, rows)

    def add_products(self, products: Tensor, basis: Tensor, y: Tensor, v: Tensor) -> None:
        products += self._products(basis, y, v)

    def _products(self, basis: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Σ ηᵢ over the rows of `basis`, of shape (..., d, 2m)."""
        product = torch.cat([y, v.to(self.dtype)[..., None, :]], -2) @ basis
        return product[..., :-1, :] + self._differentiate(product[..., -1:, :])

    def basis_sums(
        self, tile: BlockTile, y: Tensor, v: Tensor, features: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        phases = tile.take(self.z) @ self.frequencies
        if self.context is not None:
            phases += tile.take(self.context) @ self.context_frequencies
        # This is `fourier_basis`, but joined and scaled after the sum, which spares two passes.
        weights = torch.cat([y, v[:, None], features], 1)
        sums = torch.cat([weights @ phases.cos(), weights @ phases.sin_()], -1)
        sums *= phases.shape[-1] ** -0.5
        of_y, of_v, of_features = sums.split([y.shape[1], 1, features.shape[1]], 1)
        return of_y + self._differentiate(of_v, coordinates), of_features[:, None]

    def _whole(self, scores: Tensor) -> Tensor:
        """Σ ηᵢ for the field (scores, 1); differentiable, and batched over samples."""

        def part(term: FeatureTerm, scores: Tensor, rows: slice) -> Tensor:
            y = term.local(scores[..., rows, :])
            return term._products(term.basis_at(rows), y, torch.ones_like(y[..., 0, :]))

        graph_bytes = 64 * self.features_per_row * self.n
        return sum_tiles(part, self, scores, lambda: zip(self.tiles(self.dim + 1)), graph_bytes)

    def _differentiate(self, features: Tensor, coordinates: slice = ALL) -> Tensor:
        """(cos, sin) becomes ω·(−sin, cos)."""
        cosines, sines = features.chunk(2, -1)
        frequencies = self.frequencies[coordinates]
        return torch.cat([-sines * frequencies, cosines * frequencies], -1)

    def _basis(self, points: Tensor, context: Tensor | None, rows: slice) -> Tensor:
        phases = points[..., rows, :] @ self.frequencies
        if context is not None:
            phases = phases + context[rows] @ self.context_frequencies
        return fourier_basis(phases)
