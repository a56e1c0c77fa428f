"""The form for a radial kernel, by visiting every pair of rows."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._base import Workspace, length
from ..kernels import Profile, Radial, decay, squared_distances
from ._columns import Blocks, Columns
from ._low_rank import low_rank_term
from ._pairwise import PairwiseTerm
from ._strips import Strips, halve_diagonal
from ._term import Term
from ._values import Field, Image, Load, Locations


class RadialTerm(PairwiseTerm):
    """Holds the kernel's n×n matrices, a block at a time. `Columns` multiplies fields by them."""

    def __init__(
        self, part: Radial, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        super().__init__(part.frame(locations.for_frame()), locations, dtype, workspace)
        self.part = part
        self.has_rest = not part.gaussian
        self.own_trace = part.profile(self.z.new_zeros(()), self.dim).trace
        self.strips = Strips(self.n, self.pairs_per_tile, workspace)

    def cheapest(self, locations: Locations, load: Load) -> Term:
        return low_rank_term(self, self.part, locations, load) or self

    def bytes_per_field(self) -> int:
        depth = self.dim * (1 + self.has_rest) + 2
        return (self.n + self.strips.height) * depth * self.z.element_size()

    def bytes_to_cache(self) -> int:
        return self.strips.pairs() * (2 + self.has_rest) * self.z.element_size()

    def accumulator(self, size: int) -> Columns:
        return Columns([self], [1.0], size)

    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        columns = self.accumulator(len(v))
        columns.add(slice(0, self.n), Field(y, v))
        return self._outward(*columns.image())

    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        return self._outward(self.local(y), self.own_trace * v)

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        left = self.z[..., rows, :]
        right = self.z[..., columns, :]
        first, second = (self.local(scores[..., part, :]).mT for part in (rows, columns))
        value, slope, trace = self._profile(self.z, self.context, rows, columns)
        # (sᵢ − sⱼ)·(zᵢ − zⱼ), as one product.
        dot_left = (first * left).sum(-1, True)
        dot_right = (second * right).sum(-1, True)
        wide_left = torch.cat([-first, -left, dot_left, torch.ones_like(dot_left)], -1)
        wide_right = torch.cat([right, second, torch.ones_like(dot_right), dot_right], -1)
        block = torch.addcmul(trace, slope, wide_left @ wide_right.mT)
        block = block.addcmul_(value, first @ second.mT)
        return block * self.frame.weight[..., None, None].to(self.dtype)

    def witness(self, at: Locations, rows: slice, y: Tensor, v: Tensor) -> Tensor:
        points, context = self._place(at)
        local = self.local(y)
        v = v.to(self.dtype)[:, None]
        parts = []
        for part in self.workspace.slices_in_cache(len(points), 64 * length(rows)):
            value, slope, _ = (block.T for block in self._profile(points, context, part, rows))
            parts.append(local @ value + points[part].T * (v @ slope) - v * self.z[rows].T @ slope)
        return self.frame.pull(torch.cat(parts, -1).double()).mT

    def blocks(self, rows: slice, columns: slice, keep: bool = True) -> Blocks:
        """A piece of a strip of each matrix."""
        return self._cached(self._build, rows, columns, keep)

    def _build(self, rows: slice, columns: slice) -> Blocks:
        blocks = (
            self._whole_blocks(rows, columns)
            if self.has_rest
            else self._gaussian_blocks(rows, columns)
        )
        for block in blocks:
            if block is not None:
                halve_diagonal(block, rows, columns)
        return blocks

    def _whole_blocks(self, rows: slice, columns: slice) -> Blocks:
        dots = self.z[rows] @ self.z[columns].T
        value, slope, trace = self._profile(self.z, self.context, rows, columns, dots)
        return Blocks(slope, trace.addcmul_(slope, dots, value=-1), value - slope)

    def _gaussian_blocks(self, rows: slice, columns: slice) -> Blocks:
        """g = k and t = k·(d − |zᵢ − zⱼ|²), so t − g·zᵢ·zⱼ = k·(log k + d − |zᵢ|²/2 − |zⱼ|²/2)."""
        exponent = self.exponents(rows, columns)
        value = decay(exponent)
        context = self.context_block(self.context, rows, columns)
        if context is not None:
            value *= context
        trace = exponent.sub_(self._half_norms[columns]).add_(
            self.dim - self._half_norms[rows, None]
        )
        return Blocks(value, trace.mul_(value), None)

    def exponents(self, rows: slice, columns: slice) -> Tensor:
        """−|zᵢ − zⱼ|²/2, as zᵢ·zⱼ − |zᵢ|²/2 − |zⱼ|²/2."""
        left, right = self._exponent_factors
        return (left[rows] @ right[columns].T).clamp_max_(0)

    @cached_property
    def _exponent_factors(self) -> tuple[Tensor, Tensor]:
        """Two more columns let the product subtract the norms, which spares two passes."""
        norms = -self._half_norms[:, None]
        one = torch.ones_like(norms)
        return torch.cat([self.z, one, norms], 1), torch.cat([self.z, norms, one], 1)

    @cached_property
    def _half_norms(self) -> Tensor:
        return self.z.square().sum(1) / 2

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
        factor = self.context_block(context, rows, columns)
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
            s = first[axis, :, None]
            t = second[axis]
            yield value * s * t + slope * (1 + (s - t) * gap) + bend * gap * gap
