"""The form for a radial kernel, as matrix products over every pair of rows.

With ∇₂kᵢⱼ = gᵢⱼ(zᵢ − zⱼ) and tᵢⱼ = tr ∇₁∇₂kᵢⱼ, put Zᵢ = Yᵢ − vᵢzᵢ and aᵢ = Yᵢ·zᵢ. Then

    ⟨ηᵢ,ηⱼ⟩ = gᵢⱼ(Zᵢ·Zⱼ + aᵢvⱼ + vᵢaⱼ) + (tᵢⱼ − gᵢⱼ zᵢ·zⱼ)vᵢvⱼ + (kᵢⱼ − gᵢⱼ)Yᵢ·Yⱼ.

The three matrices are symmetric, and the last is zero for the Gaussian kernel.

A kernel with ρ times the bandwidth sees z/ρ and ρY. So its a is the same, and its Z is
ρ·(Y − vz/ρ²): one packed copy of the fields serves kernels of every width.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime.tensors import transform
from .._runtime.workspace import Workspace, length
from ..kernels._base import Profile, Radial, squared_distances
from ..kernels._radial import decay
from .low_rank import LowRankTerm, cheaper_span
from .pairwise import PairwiseTerm, Strips, halve_diagonal
from .terms import ALL, AnyField, Evaluator, Field, Image, KernelTerm, Load, Locations, Sums


class MatrixPieces(NamedTuple):
    """The same piece of each of the three matrices."""

    slope: Tensor  # g
    trace: Tensor  # t − g·zzᵀ
    rest: Tensor | None  # k − g

    def mirrored(self) -> "MatrixPieces":
        return MatrixPieces(self.slope.T, self.trace.T, None if self.rest is None else self.rest.T)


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
        span = cheaper_span(self, self.part, locations, load)
        return self if span is None else LowRankTerm(self, locations, span)

    def bytes_per_field(self) -> int:
        depth = self.dim * (1 + self.has_rest) + 2
        return (self.n + self.strips.height) * depth * self.z.element_size()

    def bytes_to_cache(self) -> int:
        return self.strips.pairs() * (2 + self.has_rest) * self.z.element_size()

    def accumulator(self, size: int) -> "PackedFields":
        return PackedFields([self], [1.0], size)

    def apply_others(self, y: Tensor, v: Tensor) -> Image:
        columns = self.accumulator(len(v))
        columns.add(slice(0, self.n), Field(y, v))
        # Columns of J have v = 0. On an accelerator, looking would cost a synchronisation.
        return self._outward(*columns.image(skips_v=v.is_cpu and not v.any()))

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        left, right = self.z[..., rows, :], self.z[..., columns, :]
        first, second = (self.local(scores[..., part, :]).mT for part in (rows, columns))
        value, slope, trace = self._profile(rows, columns)
        # (sᵢ − sⱼ)·(zᵢ − zⱼ), as one product.
        dot_left = (first * left).sum(-1, True)
        dot_right = (second * right).sum(-1, True)
        wide_left = torch.cat([-first, -left, dot_left, torch.ones_like(dot_left)], -1)
        wide_right = torch.cat([right, second, torch.ones_like(dot_right), dot_right], -1)
        block = torch.addcmul(trace, slope, wide_left @ wide_right.mT)
        block = block.addcmul_(value, first @ second.mT)
        return block * self.frame.weight[..., None, None].to(self.dtype)

    def _witness_block(self, at: Locations, part: slice, rows: slice, field: Field) -> Tensor:
        value, slope, _ = (block.T for block in self._profile(part, rows, at))
        v = field.v.to(self.dtype)[:, None]
        drift = at.points[part].T * (v @ slope) - v * self.z[rows].T @ slope
        return self.frame.pull((self.local(field.y) @ value + drift).double()).mT

    def blocks(self, rows: slice, columns: slice, keep: bool = True) -> MatrixPieces:
        """A piece of a strip of each matrix."""
        return self._cached(self._build, rows, columns, keep)

    def _build(self, rows: slice, columns: slice) -> MatrixPieces:
        build = self._whole_blocks if self.has_rest else self._gaussian_blocks
        blocks = build(rows, columns)
        for block in blocks:
            if block is not None:
                halve_diagonal(block, rows, columns)
        return blocks

    def _whole_blocks(self, rows: slice, columns: slice) -> MatrixPieces:
        dots = self.z[rows] @ self.z[columns].T
        value, slope, trace = self._profile(rows, columns, dots=dots)
        return MatrixPieces(slope, trace.addcmul_(slope, dots, value=-1), value - slope)

    def _gaussian_blocks(self, rows: slice, columns: slice) -> MatrixPieces:
        """g = k and t = k·(d − |zᵢ − zⱼ|²), so t − g·zᵢ·zⱼ = k·(log k + d − |zᵢ|²/2 − |zⱼ|²/2)."""
        exponent = self.exponents(rows, columns)
        value = self.times_context_(decay(exponent), rows, columns)
        half_norms = self._half_norms
        trace = exponent.sub_(half_norms[columns]).add_(self.dim - half_norms[rows, None])
        return MatrixPieces(value, trace.mul_(value), None)

    def times_context_(self, block: Tensor, rows: slice, columns: slice) -> Tensor:
        """Multiply a block in place by the context's kernel, if there is a context."""
        factor = self.context_block(self.context, rows, columns)
        return block if factor is None else block.mul_(factor)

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
        self, rows: slice, columns: slice, at: Locations | None = None, dots: Tensor | None = None
    ) -> Profile:
        """A block of k, g and t. Its rows are the sample's, or those of `at` in the frame."""
        points, context, _ = at or Locations(self.z, self.context)
        squared = squared_distances(points[..., rows, :], self.z[..., columns, :], dots)
        if points is self.z and rows == columns:
            squared = squared.triu(1) + squared.tril(-1)  # rounding would leave a distance to self
        profile = self.part.profile(squared, self.dim)
        factor = self.context_block(context, rows, columns)
        return profile if factor is None else Profile(*(part * factor for part in profile))

    def _coordinate_block(self, scores: Tensor, rows: slice, columns: slice) -> Iterator[Tensor]:
        value, slope, trace = self._profile(rows, columns)
        squared = torch.cdist(self.z[rows], self.z[columns], 2, "donot_use_mm_for_euclid_dist") ** 2
        bend = torch.where(squared > 0, (trace - self.dim * slope) / squared, 0.0)
        left, right = (self._named_axes(self.z[part].T) for part in (rows, columns))
        first, second = (self._named_axes(self.local(scores[part])) for part in (rows, columns))
        for axis in range(self.dim):
            gap = left[axis, :, None] - right[axis]
            s, t = first[axis, :, None], second[axis]
            yield value * s * t + slope * (1 + (s - t) * gap) + bend * gap * gap


class _Stack(NamedTuple):
    """What each of the three matrices multiplies, or the products. Rows first, fields last."""

    for_slope: Tensor  # (rows, d + 2, b): Z, a and v side by side, to need only one product
    for_trace: Tensor  # (rows, b): v
    for_rest: Tensor | None  # (rows, d, b): Y

    @property
    def shifted(self) -> Tensor:
        return self.for_slope[:, :-2]

    @property
    def a(self) -> Tensor:
        return self.for_slope[:, -2]

    @property
    def v(self) -> Tensor:
        return self.for_slope[:, -1]

    def at(self, rows: slice, members: slice = ALL) -> "_Stack":
        rest = None if self.for_rest is None else self.for_rest[rows, :, members]
        return _Stack(self.for_slope[rows, :, members], self.for_trace[rows, members], rest)

    def blank(self, height: int) -> "_Stack":
        """Room for `height` rows of products."""
        slope = self.for_slope.new_empty(height, *self.for_slope.shape[1:])
        rest = None if self.for_rest is None else torch.empty_like(slope[:, :-2])
        return _Stack(slope, slope.new_empty(height, slope.shape[-1]), rest)

    def without_v(self) -> "_Stack":
        return _Stack(self.for_slope[:, :-1], self.for_trace[:, :0], self.for_rest)

    def add_products(self, blocks: MatrixPieces, factors: "_Stack", *, overwrite: bool) -> None:
        for product, block, factor in zip(self, blocks, factors, strict=True):
            if product is not None and block is not None and factor is not None:
                product.flatten(1).addmm_(block, factor.flatten(1), beta=int(not overwrite))


class PackedFields:
    """b fields, packed in the frame of the first term. `ratios` holds each term's ρ."""

    def __init__(self, terms: Sequence[RadialTerm], ratios: Sequence[float], size: int) -> None:
        self.terms = terms
        self.ratios = ratios
        self.first = first = terms[0]
        packed = first.z.new_empty(first.n, first.dim + 2, size)
        plain = first.z.new_empty(first.n, first.dim, size) if first.has_rest else None
        self.fields = _Stack(packed, packed[:, -1], plain)
        self.squared_y = first.z.new_zeros(size, dtype=torch.float64)
        self.squared_v = torch.zeros_like(self.squared_y)
        self.shift = 1.0  # the fields hold Y − shift·vz

    def add(self, rows: slice, field: AnyField, members: slice = ALL) -> None:
        y = field.in_frame(self.first.frame, rows_first=True).permute(2, 1, 0)
        z = self.first.z[rows, :, None]
        tile = self.fields.at(rows, members)
        tile.v.copy_(field.v.T)
        tile.shifted.copy_(y)  # Y, until the last line
        if tile.for_rest is not None:
            tile.for_rest.copy_(tile.shifted)
        tile.a.copy_(transform(z.mT, tile.shifted)[:, 0])
        tile.shifted.addcmul_(z, tile.v[:, None], value=-self.shift)
        self.squared_y[members] += y.mul_(y).sum((0, 1))
        self.squared_v[members] += torch.linalg.vector_norm(field.v, dim=1).square()

    def sums(self, last_pass: bool) -> list[Sums]:
        products = self.fields.blank(self.first.strips.height)
        sums = []
        for term, ratio in zip(self.terms, self.ratios, strict=True):
            self._reshift(ratio**-2)
            off = torch.zeros_like(self.squared_y)
            for strip, pieces in term.strips:
                for piece in pieces:
                    blocks = term.blocks(*piece, keep=not last_pass)
                    product = products.at(piece.rows_within(strip))
                    factors = self.fields.at(piece.columns)
                    product.add_products(blocks, factors, overwrite=piece.columns.start == 0)
                product = products.at(slice(0, length(strip)))
                off += 2 * _pair_up(self.fields.at(strip), product, ratio)
            on = ratio**2 * self.squared_y + term.own_trace * self.squared_v
            sums.append(term.weighted(off, on))
        return sums

    def image(self, *, skips_v: bool) -> tuple[Tensor, Tensor]:
        """F of shape (b, d, n) and f of shape (b, n), over j ≠ i and in the first term's frame.

        F = gZ + z·gv + (k − g)Y, and f = ga + (t − g·zzᵀ)v − z·gZ.
        """
        products = self.fields.blank(self.first.n)
        fields, sums = self.fields, products
        if skips_v:
            products.v.zero_()
            products.for_trace.zero_()
            fields, sums = fields.without_v(), products.without_v()
        for _, pieces in self.first.strips:
            for rows, columns in pieces:
                blocks = self.first.blocks(rows, columns)
                sums.at(rows).add_products(blocks, fields.at(columns), overwrite=columns.start == 0)
                sums.at(columns).add_products(blocks.mirrored(), fields.at(rows), overwrite=False)
        z = self.first.z[..., None]
        divergence = products.a + products.for_trace - (z.mT @ products.shifted)[:, 0]
        values = products.shifted.addcmul_(z, products.v[:, None])
        if products.for_rest is not None:
            values += products.for_rest
        return values.permute(2, 1, 0).contiguous(), divergence.T.contiguous()

    def _reshift(self, shift: float) -> None:
        """Make the fields hold Y − shift·vz, for a kernel of another width."""
        if shift != self.shift:
            z = self.first.z[..., None]
            self.fields.shifted.addcmul_(z, self.fields.v[:, None], value=self.shift - shift)
            self.shift = shift


def _pair_up(field: _Stack, product: _Stack, ratio: float) -> Tensor:
    """Σᵢ Z·gZ + a·gv + v·ga + v·(t − g·zzᵀ)v + Y·(k − g)Y over a strip. It uses up `product`."""
    total = ratio**2 * product.shifted.mul_(field.shifted).sum(0).sum(0)
    scalars = product.for_trace.add_(product.a).mul_(field.v).addcmul_(product.v, field.a)
    total += scalars.sum(0)
    if product.for_rest is not None and field.for_rest is not None:
        total += product.for_rest.mul_(field.for_rest).sum((0, 1))
    return total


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

    def served(self) -> Sequence[KernelTerm]:
        return self.terms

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
        term.times_context_(cores.mul_(decay(exponent)), rows, columns)
        halve_diagonal(cores, rows, columns)
        return cores


def share_work(terms: Sequence[KernelTerm]) -> list[Evaluator]:
    """Evaluators that serve some terms on one sample. Gaussian kernels share theirs."""
    gaussians = [term for term in terms if isinstance(term, RadialTerm) and term.part.gaussian]
    if len(gaussians) > 1:
        # Widest first: going the other way, a small shift would be a difference of large ones.
        widths = torch.stack([term.frame.scale.max() for term in gaussians])
        gaussians = [gaussians[i] for i in widths.argsort(descending=True, stable=True).tolist()]
    groups: list[Scales] = []
    for term in gaussians:
        if not any(scales.admit(term) for scales in groups):
            groups.append(Scales(term))
    return [*(term for term in terms if term not in gaussians), *groups]
