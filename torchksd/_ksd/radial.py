"""The form for a radial kernel, by visiting every pair of rows."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.memory import Workspace, length
from ..kernels._base import Profile, Radial
from ..kernels._frame import squared_distances
from ..kernels._radial import decay
from .fields import Field, Image, Load, Locations, Sums
from .low_rank import low_rank_term
from .pairwise import PairwiseTerm
from .products import MatrixPieces, PackedFields, Strips, halve_diagonal
from .terms import Evaluator, KernelTerm


class RadialTerm(PairwiseTerm):
    """Holds the kernel's n×n matrices, a block at a time, for `PackedFields` to multiply."""

    def __init__(
        self, part: Radial, locations: Locations, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        super().__init__(part.frame(locations.for_frame()), locations, dtype, workspace)
        self.part = part
        self.has_rest = not part.gaussian
        self.own_trace = part.profile(self.z.new_zeros(()), self.dim).trace
        self.strips = Strips(self.n, self.pairs_per_tile, workspace)

    def cheapest(self, locations: Locations, load: Load) -> KernelTerm:
        return low_rank_term(self, self.part, locations, load) or self

    def bytes_per_field(self) -> int:
        depth = self.dim * (1 + self.has_rest) + 2
        return (self.n + self.strips.height) * depth * self.z.element_size()

    def bytes_to_cache(self) -> int:
        return self.strips.pairs() * (2 + self.has_rest) * self.z.element_size()

    def accumulator(self, size: int) -> PackedFields:
        return PackedFields([self], [1.0], size)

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

    def blocks(self, rows: slice, columns: slice, keep: bool = True) -> MatrixPieces:
        """A piece of a strip of each matrix."""
        return self._cached(self._build, rows, columns, keep)

    def _build(self, rows: slice, columns: slice) -> MatrixPieces:
        blocks = (
            self._whole_blocks(rows, columns)
            if self.has_rest
            else self._gaussian_blocks(rows, columns)
        )
        for block in blocks:
            if block is not None:
                halve_diagonal(block, rows, columns)
        return blocks

    def _whole_blocks(self, rows: slice, columns: slice) -> MatrixPieces:
        dots = self.z[rows] @ self.z[columns].T
        value, slope, trace = self._profile(self.z, self.context, rows, columns, dots)
        return MatrixPieces(slope, trace.addcmul_(slope, dots, value=-1), value - slope)

    def _gaussian_blocks(self, rows: slice, columns: slice) -> MatrixPieces:
        """g = k and t = k·(d − |zᵢ − zⱼ|²), so t − g·zᵢ·zⱼ = k·(log k + d − |zᵢ|²/2 − |zⱼ|²/2)."""
        exponent = self.exponents(rows, columns)
        value = decay(exponent)
        context = self.context_block(self.context, rows, columns)
        if context is not None:
            value *= context
        trace = exponent.sub_(self._half_norms[columns]).add_(
            self.dim - self._half_norms[rows, None]
        )
        return MatrixPieces(value, trace.mul_(value), None)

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


class Scales(Evaluator):
    """Gaussian terms on one sample, with bandwidths ρ times that of the first."""

    def __init__(self, first: RadialTerm) -> None:
        self.first = first
        self.terms = [first]
        self.ratios = [1.0]

    def admit(self, term: RadialTerm) -> bool:
        """Take in `term` if it differs from the first only in bandwidth."""
        ratio = term.frame.ratio_to(self.first.frame) if term.dtype == self.first.dtype else None
        if ratio is not None:
            self.terms.append(term)
            self.ratios.append(ratio)
        return ratio is not None

    def bytes_per_field(self) -> int:
        return self.first.bytes_per_field()

    def bytes_per_multiplier(self) -> int:
        products = len(self.terms) * self.first.strips.height
        return 3 * self.first.n + (self.first.n + products) * self.first.z.element_size()

    def bytes_to_cache(self) -> int:
        return sum(term.bytes_to_cache() for term in self.terms)

    def accumulator(self, size: int) -> PackedFields:
        return PackedFields(self.terms, self.ratios, size)

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        first = self.first
        count = len(self.terms)
        cores = _Cores(first, self.ratios, scores)
        signs = multipliers.T.contiguous().to(first.dtype)  # (n, b)
        pairs_per_piece = max(64, 4 * first.pairs_per_tile // (3 + 2 * count))
        strips = Strips(first.n, pairs_per_piece, first.workspace, count)
        products = signs.new_empty(count * strips.height, len(multipliers))
        off = scores.new_zeros(count, len(multipliers))
        on = torch.zeros_like(off)
        for strip, pieces in strips:
            product = products[: count * length(strip)].unflatten(0, (count, -1))
            for piece in pieces:
                # With several kernels a piece is as tall as its strip, so this is a view.
                target = product[:, piece.rows_within(strip)].view(-1, len(multipliers))
                stacked = cores.piece(*piece).flatten(0, 1)
                target.addmm_(stacked, signs[piece.columns], beta=int(piece.columns.start > 0))
            off += 2 * product.mul_(signs[strip]).sum(1)
            on += cores.diagonal[:, strip] @ signs[strip].square()
        return [term.weighted(*sums) for term, *sums in zip(self.terms, off, on, strict=True)]


class _Cores:
    """h for each ρ. With r = zᵢ − zⱼ and s in the frame of ρ = 1,

    hᵢⱼ = exp(−|r|²/2ρ²)·(ρ² sᵢ·sⱼ + (sᵢ − sⱼ)·r + d − |r|²/ρ²).
    """

    def __init__(self, term: RadialTerm, ratios: Sequence[float], scores: Tensor) -> None:
        self.term = term
        self.squared_ratios = torch.stack([term.z.new_full((1, 1), ratio**2) for ratio in ratios])
        self.scores = s = term.local(scores).T
        self.diagonal = self.squared_ratios[:, 0] * s.square().sum(1) + term.dim
        # (sᵢ − sⱼ)·r + d is leftᵢ·rightⱼ.
        dots = (s * term.z).sum(1, keepdim=True)
        one = torch.ones_like(dots)
        self.left = torch.cat([-s, -term.z, dots + term.dim, one], 1)
        self.right = torch.cat([term.z, s, one, dots], 1)

    def piece(self, rows: slice, columns: slice) -> Tensor:
        """A piece of each kernel's strip, of shape (kernels, rows, columns)."""
        term = self.term
        exponent = term.exponents(rows, columns) * self.squared_ratios.reciprocal()
        crossed = self.left[rows] @ self.right[columns].T
        aligned = self.scores[rows] @ self.scores[columns].T
        cores = torch.addcmul(crossed, aligned, self.squared_ratios).add_(exponent, alpha=2)
        cores *= decay(exponent)
        context = term.context_block(term.context, rows, columns)
        if context is not None:
            cores *= context
        halve_diagonal(cores, rows, columns)
        return cores


class Share(NamedTuple):
    evaluator: Evaluator
    owners: list[int]  # for each term that it serves, the number of that term's form


def share_work(terms_by_form: Sequence[Sequence[KernelTerm]]) -> list[Share]:
    """Evaluators that serve every term of some forms on one sample."""
    shares = []
    gaussians = []
    for owner, terms in enumerate(terms_by_form):
        for term in terms:
            if isinstance(term, RadialTerm) and term.part.gaussian:
                gaussians.append((owner, term))
            else:
                shares.append(Share(term, [owner]))
    if len(gaussians) > 1:
        # Widest first: going the other way, a small shift would be a difference of large ones.
        gaussians.sort(key=lambda entry: -float(entry[1].frame.scale.max()))
    groups: list[tuple[Scales, list[int]]] = []
    for owner, term in gaussians:
        for scales, owners in groups:
            if scales.admit(term):
                owners.append(owner)
                break
        else:
            groups.append((Scales(term), [owner]))
    return shares + [Share(scales, owners) for scales, owners in groups]
