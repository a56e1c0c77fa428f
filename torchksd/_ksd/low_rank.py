"""The form for a radial kernel whose matrix has low rank: a Nyström approximation, to rounding.

Let ψ be the pivots of `pivots.py`, LLᵀ their Gram matrix, and Eψ = Σᵢ Yᵢψ(zᵢ) + vᵢ∇ψ(zᵢ) the
inner product of Σᵢ ηᵢ with ψ. Over the rows that the pivots span,

    Σᵢⱼ ⟨ηᵢ,ηⱼ⟩ = |L⁻¹E|²,

where each ⟨ηᵢ,ηⱼ⟩ is off by at most TOLERANCE·(|Yᵢ| + √d·|vᵢ|)(|Yⱼ| + √d·|vⱼ|).

A loose row's ηᵢ is a combination of its own k(zᵢ,·) and ∇k(zᵢ,·). These follow the pivots as
further columns of E, so its pairs come from the same products, with no error.
"""

import torch
from torch import Tensor

from .._runtime.blocks import BlockTile
from .._runtime.memory import length
from .._runtime.tensors import identity
from .features import Embedded, Embedding, LinearTerm
from .pivots import Span
from .terms import ALL, KernelTerm, LazyField, Locations, Sums, score_field


class LowRankTerm(LinearTerm):
    """Works in float64 whatever the data's dtype, since L⁻¹ magnifies rounding errors."""

    def __init__(self, exact: KernelTerm, locations: Locations, span: Span) -> None:
        super().__init__(exact.frame, locations, torch.float64, exact.workspace)
        self.exact = exact
        self.locations = locations
        self.space = space = span.space
        self.factor = span.factor
        self.rank = len(span.factor)
        self.loose = span.loose
        self._loose_list = span.loose.tolist()
        self.elements = span.pivots.join(space.elements_at(span.loose))
        self.width = len(self.elements.rows)
        self.features_per_row = space.bytes_per_row(self.width) // 24
        self.own_trace = space.squared_norms[1:].sum()

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        """The fields (ε·scores, ε) need only one product for each tile."""
        fields = Embedding(self, len(multipliers)).fields
        spanned_own = self.z.new_zeros(len(multipliers))
        for rows in self.tiles(len(multipliers)):
            basis = self.basis_at(rows)
            s = self.local(scores[rows])
            signs = multipliers[:, rows].double()
            embedded = torch.addcmul(basis[:, 1:], s.T[..., None], basis[:, :1])
            fields.products.flatten(1).addmm_(signs, embedded.flatten(1))
            own = s.square().sum(0) + self.own_trace
            spanned_own += signs.square() @ (own * self.spanned[rows])
            self.workspace.progress.reach(rows.stop / self.n)
        fields.loose_v.copy_(multipliers[:, self.loose])
        fields.loose_y.copy_(fields.loose_v[:, None] * self.local(scores[self.loose]))
        return [self.pair_sums(fields, spanned_own)]

    def local_image(self, fields: Embedded, rows: slice, loose_own: bool) -> tuple[Tensor, Tensor]:
        whitened = self.whiten(fields.products)
        on_pivots = torch.linalg.solve_triangular(
            self.factor, whitened.flatten(0, 1), upper=False, left=False
        )
        # The fields' sums as combinations of the columns' elements, of shape (b, d, width).
        weights = torch.cat([on_pivots.view_as(whitened), self.loose_weights(fields)], -1)
        values = []
        divergence = []
        for basis in map(self.basis_at, self.tiles(len(weights) * (self.dim + 1), rows)):
            values.append(weights @ basis[:, 0].T)
            divergence.append(weights.flatten(1) @ basis[:, 1:].flatten(1).T)
        image = torch.cat(values, -1), torch.cat(divergence, -1)
        # What reaches a loose row from the spanned rows, and the other half from the loose ones.
        which, places = self.loose_in(rows)
        loose = fields.products[..., self.rank :].unflatten(-1, (len(self.loose), 1 + self.dim))
        image[0][..., places] += loose[:, :, which, 0]
        image[1][:, places] += loose[:, :, which, 1:].diagonal(dim1=1, dim2=3).sum(-1)
        if loose_own:
            image[0][..., places] += fields.loose_y[..., which]
            image[1][:, places] += self.own_trace * fields.loose_v[:, which]
        return image

    def coordinate_sums(self, scores: Tensor) -> Sums:
        fields = self.embed(score_field(scores), 1).fields
        left, right = (self._named_axes(part[0]) for part in self.factors(fields))
        own = self._named_axes(self.local(scores)).square() + self.own_trace / self.dim
        return self.weighted((left * right).sum(1) - own @ self.spanned, own.sum(1))

    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        if at is not self.locations:  # the pivots are known to span only the sample's own rows
            return self.exact.witness(at, field, size)
        fields = self.embed(field, size).fields
        values, _ = self.local_image(fields, slice(0, self.n), loose_own=True)
        return self.frame.pull(values).mT

    def basis_at(self, rows: slice) -> Tensor:
        """Each column's element and its gradient, of shape (rows, 1 + d, width)."""
        basis = self.space.evaluate(self.elements, rows)
        which, places = self.loose_in(rows)
        if length(which):
            basis[places] *= self._meetings(self.loose[which])
        return basis

    def add_products(self, products: Tensor, basis: Tensor, y: Tensor, v: Tensor) -> None:
        products.flatten(0, 1).addmm_(y.flatten(0, 1), basis[:, 0])
        products.flatten(1).addmm_(v, basis[:, 1:].flatten(1))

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
