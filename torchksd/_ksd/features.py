"""The form by random features: Σᵢ ηᵢ is a finite (d, 2m) matrix, summed in one pass."""

import math

import torch
from torch import Tensor

from .._runtime.blocks import BlockTile
from .._runtime.memory import Workspace, length
from ..kernels._base import Fourier
from ..kernels._features import fourier_basis
from .fields import AnyField, Field, Image, LazyField, LazyImage, Locations, Sums
from .pairwise import sum_tiles
from .terms import ALL, Embedded, Embedding, LinearTerm


class FeatureTerm(LinearTerm):
    def __init__(
        self, part: Fourier, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        super().__init__(part.frame(locations.for_frame()), locations, dtype, workspace)
        drawn = part.frequencies(self.dim, 0 if self.context is None else self.context.shape[1])
        self.frequencies = drawn.points.to(self.z)
        self.context_frequencies = drawn.context.to(self.z)
        self.features_per_row = self.width = 2 * self.frequencies.shape[1]
        self.loose = self.z.new_empty(0, dtype=torch.long)
        self.own_trace = self.frequencies.square().sum(0).mean()

    def bytes_per_field(self) -> int:
        return 32 * (self.dim + 1) * self.features_per_row

    def bytes_per_multiplier(self) -> int:
        return 2 * self.n + self.bytes_per_field()

    def accumulator(self, size: int) -> "_FeatureSums":
        return _FeatureSums(self, size)

    def bytes_per_image(self) -> int:
        return self.bytes_per_field()

    def image(self, field: LazyField, size: int) -> LazyImage:
        embedding = _FeatureSums(self, size)
        for rows in self._tiles(size):
            embedding.add(rows, field(rows))
        total = embedding.total.to(self.dtype)
        stacked = torch.cat([total, -self._differentiate(total).sum(1, keepdim=True)], 1)

        def image(rows: slice) -> Image:
            tiles = self._tiles(size, rows)
            whole = torch.cat([stacked @ self.basis_at(tile).T for tile in tiles], -1)
            return self._outward(whole[:, :-1], whole[:, -1])

        return image

    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        image = self.image(lambda rows: Field(y[:, rows], v[:, rows]), len(v))
        whole = image(slice(0, self.n))
        own = self.apply_own(y, v)
        return Image(whole.values - own.values, whole.divergence - own.divergence)

    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        return self._outward(self.local(y), self.own_trace * v)

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        def elements(part: slice) -> Tensor:
            basis = self.basis_at(part)[:, None]
            local = self.local(scores[part]).T[..., None]
            return (local * basis + self._differentiate(basis)).flatten(1)

        return elements(rows) @ elements(columns).T * self.frame.weight.to(self.dtype)

    def core_sums(self, scores: Tensor) -> Sums:
        total = self._whole(scores)
        on = self.own_sums(self.local(scores), self.n)
        return self.weighted(total.square().sum((-2, -1)) - on, on)

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        embedding = _FeatureSums(self, len(multipliers))
        for rows in self._tiles(len(multipliers)):
            signs = multipliers[:, rows].double()
            y = (signs[:, None] * scores[rows].T.contiguous()).mT
            embedding.add(rows, Field(y, signs))
            self.workspace.progress.reach(rows.stop / self.n)
        return embedding.sums()

    def coordinate_sums(self, scores: Tensor) -> Sums:
        on = self._named_axes(self.local(scores)).square().sum(1)
        on = on + self.n * self._named_axes(self.frequencies).square().mean(1)
        whole = self._named_axes(self._whole(scores).to(self.dtype)).square().sum(1)
        return self.weighted(whole - on, on)

    def witness(self, at: Locations, rows: slice, y: Tensor, v: Tensor) -> Tensor:
        points, context = self._place(at)
        total = self.embed(self.basis_at(rows), self.local(y), v)
        parts = self.workspace.slices_in_cache(len(points), 24 * self.features_per_row)
        values = torch.cat([total @ self._basis(points, context, part).T for part in parts], -1)
        return self.frame.pull(values.double()).mT

    def basis_at(self, rows: slice) -> Tensor:
        return self._basis(self.z, self.context, rows)

    def embed(self, basis: Tensor, local: Tensor, v: Tensor) -> Tensor:
        """Σ ηᵢ over the rows of `basis`, of shape (..., d, 2m)."""
        stacked = torch.cat([local, v.to(self.dtype)[..., None, :]], -2)
        product = stacked @ basis
        return product[..., :-1, :] + self._differentiate(product[..., -1:, :])

    def basis_sums(
        self, tile: BlockTile, u: Tensor, v: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        phases = tile.take(self.z) @ self.frequencies
        if self.context is not None:
            phases += tile.take(self.context) @ self.context_frequencies
        # This is `fourier_basis`, but joined and scaled after the sum, which spares two passes.
        weights = torch.cat([u, v[:, None]], 1)
        sums = torch.cat([weights @ phases.cos(), weights @ phases.sin_()], -1)
        sums *= phases.shape[-1] ** -0.5
        return sums[:, :-1], self._differentiate(sums[:, -1:], coordinates)

    def factors(self, fields: Embedded, coordinates: slice = ALL) -> tuple[Tensor, Tensor]:
        return fields.products, fields.products

    def _whole(self, scores: Tensor) -> Tensor:
        def part(term: FeatureTerm, scores: Tensor, rows: slice) -> Tensor:
            tile = scores[..., rows, :]
            return term.embed(term.basis_at(rows), term.local(tile), torch.ones_like(tile[..., 0]))

        return sum_tiles(
            part, self, scores, lambda: zip(self._tiles(1)), 64 * self.features_per_row * self.n
        )

    def own_sums(self, local: Tensor, squared_v: Tensor | int) -> Tensor:
        return local.square().sum((-2, -1)).double() + self.own_trace * squared_v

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

    def _tiles(self, size: int, rows: slice | None = None) -> list[slice]:
        rows = rows or slice(0, self.n)
        batch = math.prod(self.z.shape[:-2])
        row_bytes = 24 * (batch * self.features_per_row + size * (self.dim + 1))
        return self.workspace.slices_in_cache(length(rows), row_bytes, rows.start)


class _FeatureSums(Embedding):
    def __init__(self, term: FeatureTerm, size: int) -> None:
        self.term = term
        self.total = term.z.new_zeros(size, term.dim, term.features_per_row, dtype=torch.float64)
        self.own = term.z.new_zeros(size, dtype=torch.float64)
        self._tile: tuple[slice, Tensor] | None = None

    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        if self._tile is None or self._tile[0] != rows:
            self._tile = rows, self.term.basis_at(rows)
        local = field.in_frame(self.term.frame).to(self.term.dtype)
        self.total[members] += self.term.embed(self._tile[1], local, field.v)
        self.own[members] += self.term.own_sums(local, field.v.square().sum(1))

    def embedded(self) -> Embedded:
        return Embedded(self.total, self.total[..., :0], self.total[:, 0, :0])

    def sums(self, last_pass: bool = True) -> list[Sums]:
        return [self.term.weighted(self.total.square().sum((1, 2)) - self.own, self.own)]
