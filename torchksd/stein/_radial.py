"""The form for a radial kernel, as matrix products.

With ∇₂kᵢⱼ = gᵢⱼ(zᵢ − zⱼ) and tᵢⱼ = tr ∇₁∇₂kᵢⱼ, put Zᵢ = Yᵢ − vᵢzᵢ and aᵢ = Yᵢ·zᵢ. Then

    ⟨ηᵢ,ηⱼ⟩ = gᵢⱼ(Zᵢ·Zⱼ + aᵢvⱼ + vᵢaⱼ) + (tᵢⱼ − gᵢⱼ zᵢ·zⱼ)vᵢvⱼ + (kᵢⱼ − gᵢⱼ)Yᵢ·Yⱼ.

All three matrices are symmetric, and the last is zero for the Gaussian kernel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.workspace import Workspace, length
from ..kernels._frame import squared_distances
from ..kernels._structure import Profile, Radial
from ._pairwise import PairwiseTerm
from ._term import ALL, Accumulator
from ._values import Image, Locations, Sums


class _Blocks(NamedTuple):
    slope: Tensor  # g
    trace: Tensor  # t − g·zzᵀ
    rest: Tensor | None  # k − g

    def mirrored(self) -> "_Blocks":
        return _Blocks(self.slope.T, self.trace.T, None if self.rest is None else self.rest.T)


class RadialTerm(PairwiseTerm):
    def __init__(
        self, part: Radial, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        super().__init__(part.frame(locations.points), locations, dtype, workspace)
        self.part = part
        self.has_rest = not part.gaussian
        self.own_trace = part.profile(self.z.new_zeros(()), self.dim).trace

    def bytes_per_field(self) -> int:
        return self.n * (self.dim * (1 + self.has_rest) + 2) * self.z.element_size()

    def accumulator(self, size: int) -> "_Columns":
        return _Columns(self, size)

    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        columns = _Columns(self, len(v))
        columns.add(slice(0, self.n), y, v)
        products = columns.buffers(self.n)
        for rows, others in self.upper_tiles():
            blocks = self.blocks(rows, others)
            # A tile of rows is first reached in its own column, at the top.
            columns.multiply(rows, blocks.mirrored(), products, others, 1, rows.start > 0)
            if rows != others:
                columns.multiply(others, blocks, products, rows, 1, True)
        main, trace, rest = products
        values, z = main[:, :-2], self.z[..., None]
        divergence = main[:, -2] + trace - (z.mT @ values)[:, 0]
        values.addcmul_(z, main[:, -1:])
        values = values if rest is None else values.add_(rest)
        return self._outward(values.permute(2, 1, 0).contiguous(), divergence.T.contiguous())

    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        return self._outward(self.local(y), self.own_trace * v)

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        left, right = self.z[..., rows, :], self.z[..., columns, :]
        first, second = (self.local(scores[..., part, :]).mT for part in (rows, columns))
        value, slope, trace = self._profile(self.z, self.context, rows, columns)
        # (sᵢ − sⱼ)·(zᵢ − zⱼ), as one product.
        dot_left, dot_right = (first * left).sum(-1, True), (second * right).sum(-1, True)
        wide_left = torch.cat([-first, -left, dot_left, torch.ones_like(dot_left)], -1)
        wide_right = torch.cat([right, second, torch.ones_like(dot_right), dot_right], -1)
        block = torch.addcmul(trace, slope, wide_left @ wide_right.mT)
        block = block.addcmul_(value, first @ second.mT)
        return block * self.frame.weight[..., None, None].to(self.dtype)

    def witness(self, at: Locations, rows: slice, y: Tensor, v: Tensor) -> Tensor:
        points, context = self._place(at)
        local, v, parts = self.local(y), v.to(self.dtype)[:, None], []
        for part in self.workspace.slices_in_cache(len(points), 64 * length(rows)):
            value, slope, _ = (block.T for block in self._profile(points, context, part, rows))
            parts.append(local @ value + points[part].T * (v @ slope) - v * self.z[rows].T @ slope)
        return self.frame.pull(torch.cat(parts, -1).double()).mT

    def blocks(self, rows: slice, columns: slice, keep: bool = True) -> _Blocks:
        return self._cached(self._build, rows, columns, keep)

    def _build(self, rows: slice, columns: slice) -> _Blocks:
        dots = self.z[rows] @ self.z[columns].T
        value, slope, trace = self._profile(self.z, self.context, rows, columns, dots)
        rest = value - slope if self.has_rest else None
        return _Blocks(slope, trace.addcmul_(slope, dots, value=-1), rest)

    def _profile(
        self,
        points: Tensor,
        context: Tensor | None,
        rows: slice,
        columns: slice,
        dots: Tensor | None = None,
    ) -> Profile:
        squared = squared_distances(points[..., rows, :], self.z[..., columns, :], dots)
        if points is self.z and rows == columns:
            squared = squared.triu(1) + squared.tril(-1)  # rounding would leave a distance to self
        value, slope, trace = self.part.profile(squared, self.dim)
        factor = self._context_block(context, rows, columns)
        if factor is None:
            return Profile(value, slope, trace)
        return Profile(value * factor, slope * factor, trace * factor)

    def _coordinate_block(self, scores: Tensor, rows: slice, columns: slice) -> Iterator[Tensor]:
        value, slope, trace = self._profile(self.z, self.context, rows, columns)
        squared = torch.cdist(self.z[rows], self.z[columns], 2, "donot_use_mm_for_euclid_dist") ** 2
        bend = torch.where(squared > 0, (trace - self.dim * slope) / squared, 0.0)
        left, right = (self._named_axes(self.z[part].T) for part in (rows, columns))
        first, second = (self._named_axes(self.local(scores[part])) for part in (rows, columns))
        for axis in range(self.dim):
            gap = left[axis, :, None] - right[axis]
            s, t = first[axis, :, None], second[axis]
            yield value * s * t + slope * (1 + (s - t) * gap) + bend * gap * gap


_Products = tuple[Tensor, Tensor, Tensor | None]


class _Columns(Accumulator):
    """b fields, packed as the right factors of the three products, with the rows first."""

    def __init__(self, term: RadialTerm, size: int) -> None:
        self.term = term
        self.main = term.z.new_empty(term.n, term.dim + 2, size)  # Z, a, v
        self.plain = term.z.new_empty(term.n, term.dim, size) if term.has_rest else None  # Y
        self.own = term.z.new_zeros(size, dtype=torch.float64)

    def add(self, rows: slice, y: Tensor, v: Tensor, members: slice = ALL) -> None:
        term, main, z = self.term, self.main[rows, :, members], self.term.z[rows, :, None]
        local, shifted = term.frame.push(y.mT), main[:, :-2]
        self.own[members] += torch.linalg.vector_norm(local, dim=(1, 2)).square()
        self.own[members] += term.own_trace * torch.linalg.vector_norm(v, dim=1).square()
        shifted.copy_(local.permute(2, 1, 0))
        if self.plain is not None:
            self.plain[rows, :, members] = shifted
        main[:, -1] = v.T
        main[:, -2:-1] = z.mT @ shifted
        shifted.addcmul_(z, main[:, -1:], value=-1)

    def buffers(self, height: int) -> _Products:
        _, depth, size = self.main.shape
        rest = None if self.plain is None else self.main.new_empty(height, depth - 2, size)
        return self.main.new_empty(height, depth, size), self.main.new_empty(height, size), rest

    def multiply(
        self, rows: slice, blocks: _Blocks, out: _Products, into: slice, weight: int, keep: bool
    ) -> None:
        """out[into] = weight·blocks @ self[rows], added to what is there if `keep`."""
        factors = (self.main, self.main[:, -1], self.plain)
        for factor, block, product in zip(factors, blocks, out, strict=True):
            if factor is not None and block is not None and product is not None:
                right = factor[rows].flatten(1)
                product[into].flatten(1).addmm_(block, right, alpha=weight, beta=int(keep))

    def sums(self, last_pass: bool) -> Sums:
        off = torch.zeros_like(self.own)
        products = self.buffers(max(map(length, self.term.tiles)))
        for rows, columns in self.term.upper_tiles():
            used = slice(0, length(columns))
            blocks = self.term.blocks(rows, columns, not last_pass).mirrored()
            self.multiply(rows, blocks, products, used, 1 if rows == columns else 2, rows.start > 0)
            if rows == columns:
                main, trace, left = products[0][used], products[1][used], self.main[columns]
                main[:, :-2].mul_(left[:, :-2])
                main[:, -2].add_(trace).mul_(left[:, -1])
                main[:, -1].mul_(left[:, -2])
                off += main.sum((0, 1))
                if products[2] is not None and self.plain is not None:
                    off += products[2][used].mul_(self.plain[columns]).sum((0, 1))
        return self.term.weighted(off, self.own)
