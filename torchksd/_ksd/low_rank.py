"""The form for a radial kernel whose matrix has low rank, in one pass over the rows.

Let ψ be the pivots of `_pivots.py`, LLᵀ their Gram matrix, and Eψ = Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ) the
inner product of Σᵢ ηᵢ with ψ. Over the rows that the pivots span,

    Σᵢⱼ ⟨ηᵢ,ηⱼ⟩ = |L⁻¹E|²,

where each ⟨ηᵢ,ηⱼ⟩ is off by at most TOLERANCE·(|Yᵢ| + √d·|vᵢ|)(|Yⱼ| + √d·|vⱼ|).

A loose row's ηᵢ is a combination of its own k(zᵢ,·) and ∇k(zᵢ,·). These follow the pivots as
further columns of E, so its pairs come from the same products, with no error.
"""

import bisect
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._runtime.blocks import BlockTile
from .._runtime.memory import length
from .._runtime.tensors import identity
from ..kernels._base import Radial
from .fields import AnyField, Field, Image, LazyField, LazyImage, Load, Locations, Sums
from .pivots import Costs, Space, Span, find_span
from .terms import ALL, Embedded, Embedding, KernelTerm, LinearTerm

_FEWEST_PIVOTS = 8  # times d²; with less room than this, a search would not succeed
_MOST_CONTEXT_COLUMNS = 8


def low_rank_term(
    exact: KernelTerm, part: Radial, locations: Locations, load: Load
) -> KernelTerm | None:
    """A stand-in for `exact`, where one meets the tolerance at less cost."""
    workspace = exact.workspace
    costs = Costs(exact.n, exact.dim, load, exact.dtype, workspace)
    if part.curvature is None or costs.most_pivots < _FEWEST_PIVOTS * exact.dim**2:
        return None
    if locations.context is not None and locations.context.shape[1] > _MOST_CONTEXT_COLUMNS:
        return None
    z = exact.frame.points(locations.points)
    space = Space(part.curvature, z, locations.context, workspace)
    span = find_span(space, costs)
    return None if span is None else LowRankTerm(exact, locations, space, span)


class LowRankTerm(LinearTerm):
    """Works in float64 whatever the data's dtype, since L⁻¹ magnifies rounding errors."""

    def __init__(self, exact: KernelTerm, locations: Locations, space: Space, span: Span) -> None:
        super().__init__(exact.frame, locations, torch.float64, exact.workspace)
        self.exact = exact
        self.locations = locations
        self.space = space
        self.factor = span.factor
        self.rank = len(span.factor)
        self.loose = span.loose
        self._loose_list: list[int] = span.loose.tolist()
        self.elements = span.pivots.join(space.elements_at(span.loose))
        self.width = len(self.elements.rows)
        self.features_per_row = space.bytes_per_row(self.width) // 24
        self.own_trace = space.squared_norms[1:].sum()

    def bytes_per_field(self) -> int:
        return 32 * self.dim * self.width

    def bytes_per_multiplier(self) -> int:
        return 2 * self.n + self.bytes_per_field()

    def bytes_per_image(self) -> int:
        return self.bytes_per_field()

    def accumulator(self, size: int) -> "_ProjectedFields":
        return _ProjectedFields(self, size)

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        projection = _ProjectedFields(self, len(multipliers))
        for rows in self._tiles(len(multipliers)):
            projection.add_multiplied(rows, scores[rows], multipliers[:, rows].double())
            self.workspace.progress.reach(rows.stop / self.n)
        return projection.sums()

    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        whole = self._project(lambda rows: Field(y[:, rows], v[:, rows]), len(v))
        image = self._outward(*whole.image(slice(0, self.n), with_own=False))
        own = self.apply_own(y * self.spanned[:, None], v * self.spanned)
        return Image(image.values - own.values, image.divergence - own.divergence)

    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        return self._outward(self.local(y), self.own_trace * v)

    def image(self, field: LazyField, size: int) -> LazyImage:
        whole = self._project(field, size)
        return lambda rows: self._outward(*whole.image(rows, with_own=True))

    def coordinate_sums(self, scores: Tensor) -> Sums:
        ones = torch.ones_like(scores[:, 0])
        whole = self._project(lambda rows: Field(scores[None, rows], ones[None, rows]), 1)
        left, right = (self._named_axes(part[0]) for part in self.factors(whole.embedded()))
        own = self._named_axes(self.local(scores)).square() + self.own_trace / self.dim
        return self.weighted((left * right).sum(1) - own @ self.spanned, own.sum(1))

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        return self.exact.core(scores, rows, columns)

    def core_sums(self, scores: Tensor) -> Sums:
        return self.exact.core_sums(scores)

    def witness(self, at: Locations, rows: slice, y: Tensor, v: Tensor) -> Tensor:
        return self.exact.witness(at, rows, y, v)

    def total_witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        if at is not self.locations:  # the pivots are known to span only the sample's own rows
            return super().total_witness(at, field, size)
        values, _ = self._project(field, size).image(slice(0, self.n), with_own=True)
        return self.frame.pull(values).mT

    def loose_in(self, rows: slice) -> tuple[slice, Tensor]:
        """Which of the loose rows lie in `rows`, and where."""
        ends = (bisect.bisect_left(self._loose_list, end) for end in (rows.start, rows.stop))
        which = slice(*ends)
        return which, self.loose[which] - rows.start

    def basis_at(self, rows: slice) -> Tensor:
        """Each column's element and its gradient, of shape (rows, 1 + d, width)."""
        basis = self.space.evaluate(self.elements, rows)
        which, places = self.loose_in(rows)
        if length(which):
            basis[places] *= self._meetings(self.loose[which])
        return basis

    def basis_sums(
        self, tile: BlockTile, u: Tensor, v: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        basis = self.space.evaluate(self.elements, tile.rows.flatten())
        if len(self.loose):
            basis *= self._meetings(tile.rows.flatten())
        basis = basis.unflatten(0, tile.rows.shape)
        gradients = v[:, None] @ basis[:, :, 1:].flatten(2)
        return u @ basis[:, :, 0], gradients.view(len(v), self.dim, -1)[:, coordinates]

    def factors(self, fields: Embedded, coordinates: slice = ALL) -> tuple[Tensor, Tensor]:
        whitened = self.whiten(fields.products)
        left = torch.cat([whitened, 2 * self.loose_weights(fields, coordinates)], -1)
        return left, torch.cat([whitened, fields.products[..., self.rank :]], -1)

    def whiten(self, products: Tensor) -> Tensor:
        """L⁻¹E, of shape (b, d, rank)."""
        products = products[..., : self.rank]
        solved = torch.linalg.solve_triangular(self.factor, products.flatten(0, 1).T, upper=False)
        return solved.T.reshape(products.shape)

    def loose_weights(self, fields: Embedded, coordinates: slice = ALL) -> Tensor:
        """Component c of a loose row's η is Y_c·k(z,·) + v·∂_c k(z,·)."""
        directions = identity(self.dim, fields.loose_v)[coordinates, None]
        on_gradient = fields.loose_v[:, None, :, None] * directions
        return torch.cat([fields.loose_y[..., None], on_gradient], -1).flatten(2)

    def _meetings(self, rows: Tensor) -> Tensor:
        """The weight of each column at each of some rows, of shape (rows, 1, width).

        A loose row meets neither the pivots nor itself. It meets the other loose rows at half
        weight, since every pair in the loose columns is counted twice.
        """
        weights = self.z.new_zeros(len(rows), 1, self.width)
        weights[:, 0, self.rank :] = 0.5 * (self.elements.rows[self.rank :] != rows[:, None])
        return weights.clamp_min_(self.spanned[rows, None, None])

    def bases(self, rows: slice, numbers_per_row: int) -> Iterator[Tensor]:
        """`basis_at`, a tile at a time."""
        return map(self.basis_at, self._tiles(numbers_per_row, rows))

    def _project(self, field: LazyField, size: int) -> "_ProjectedFields":
        projection = _ProjectedFields(self, size)
        for rows in self._tiles(size * (self.dim + 1)):
            projection.add(rows, field(rows))
        return projection

    def _tiles(self, numbers_per_row: int, rows: slice | None = None) -> list[slice]:
        rows = rows or slice(0, self.n)
        row_bytes = 24 * (self.features_per_row + numbers_per_row)
        return self.workspace.slices_in_cache(length(rows), row_bytes, rows.start)


class _ProjectedFields(Embedding):
    """b fields in the kernel's frame, as their E and their values at the loose rows."""

    def __init__(self, term: LowRankTerm, size: int) -> None:
        self.term = term
        self.products = term.z.new_zeros(size, term.dim, term.width)  # E
        self.loose_y = term.z.new_empty(size, term.dim, len(term.loose))
        self.loose_v = term.z.new_empty(size, len(term.loose))
        self.spanned_own = term.z.new_zeros(size)  # Σ ⟨ηᵢ,ηᵢ⟩ over the rows that are not loose
        self._tile: tuple[slice, Tensor] | None = None

    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        term = self.term
        if self._tile is None or self._tile[0] != rows:
            self._tile = rows, term.basis_at(rows)
        basis = self._tile[1]
        y = field.in_frame(term.frame)
        products = self.products[members]
        products.flatten(0, 1).addmm_(y.flatten(0, 1), basis[:, 0])
        products.flatten(1).addmm_(field.v, basis[:, 1:].flatten(1))
        which, places = term.loose_in(rows)
        v = field.v
        if length(which):
            self.loose_y[members, :, which] = y[..., places]
            self.loose_v[members, which] = v[:, places]
            y = y * term.spanned[rows]
            v = v * term.spanned[rows]
        self.spanned_own[members] += torch.linalg.vector_norm(y, dim=(1, 2)).square()
        self.spanned_own[members] += term.own_trace * torch.linalg.vector_norm(v, dim=1).square()

    def add_multiplied(self, rows: slice, scores: Tensor, signs: Tensor) -> None:
        """Add the fields (ε·scores, ε), which need only one product."""
        term = self.term
        basis = term.basis_at(rows)
        s = term.local(scores)
        embedded = torch.addcmul(basis[:, 1:], s.T[..., None], basis[:, :1])
        self.products.flatten(1).addmm_(signs, embedded.flatten(1))
        which, places = term.loose_in(rows)
        self.loose_y[:, :, which] = signs[:, None, places] * s[:, places]
        self.loose_v[:, which] = signs[:, places]
        own = s.square().sum(0) + term.own_trace
        self.spanned_own += signs.square() @ (own * term.spanned[rows])

    def sums(self, last_pass: bool = True) -> list[Sums]:
        term = self.term
        left, right = term.factors(self.embedded())
        off = (left * right).sum((1, 2)) - self.spanned_own
        loose_own = self.loose_y.square().sum((1, 2))
        loose_own += term.own_trace * self.loose_v.square().sum(1)
        return [term.weighted(off, self.spanned_own + loose_own)]

    def embedded(self) -> Embedded:
        return Embedded(self.products, self.loose_y, self.loose_v)

    def image(self, rows: slice, *, with_own: bool) -> tuple[Tensor, Tensor]:
        """F of shape (b, d, rows) and f of shape (b, rows). `with_own` concerns the loose rows."""
        term = self.term
        weights = self._weights
        values = []
        divergence = []
        for basis in term.bases(rows, len(weights) * (term.dim + 1)):
            values.append(weights @ basis[:, 0].T)
            divergence.append(weights.flatten(1) @ basis[:, 1:].flatten(1).T)
        image = torch.cat(values, -1), torch.cat(divergence, -1)
        # What reaches a loose row from the spanned rows, and the other half from the loose ones.
        which, places = term.loose_in(rows)
        loose = self.products[..., term.rank :].unflatten(-1, (len(term.loose), 1 + term.dim))
        image[0][..., places] += loose[:, :, which, 0]
        image[1][:, places] += loose[:, :, which, 1:].diagonal(dim1=1, dim2=3).sum(-1)
        if with_own:
            image[0][..., places] += self.loose_y[..., which]
            image[1][:, places] += term.own_trace * self.loose_v[:, which]
        return image

    @cached_property
    def _weights(self) -> Tensor:
        """The fields' sums as combinations of the columns' elements, of shape (b, d, width)."""
        whitened = self.term.whiten(self.products)
        on_pivots = torch.linalg.solve_triangular(
            self.term.factor, whitened.flatten(0, 1), upper=False, left=False
        )
        return torch.cat(
            [on_pivots.view_as(whitened), self.term.loose_weights(self.embedded())], -1
        )
