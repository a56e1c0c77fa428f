"""Q of many fields under a radial kernel, as matrix products.

H is cut into strips of rows, which run from the left edge to the diagonal and meet it in a few
steps. The square at a step's end is counted in both H and Hᵀ, so it holds half of M.

With ∇₂kᵢⱼ = gᵢⱼ(zᵢ − zⱼ) and tᵢⱼ = tr ∇₁∇₂kᵢⱼ, put Zᵢ = Yᵢ − vᵢzᵢ and aᵢ = Yᵢ·zᵢ. Then

    ⟨ηᵢ,ηⱼ⟩ = gᵢⱼ(Zᵢ·Zⱼ + aᵢvⱼ + vᵢaⱼ) + (tᵢⱼ − gᵢⱼ zᵢ·zⱼ)vᵢvⱼ + (kᵢⱼ − gᵢⱼ)Yᵢ·Yⱼ.

The three matrices are symmetric, and the last is zero for the Gaussian kernel.

A kernel with ρ times the bandwidth sees z/ρ and ρY. So its a is the same, and its Z is
ρ·(Y − vz/ρ²): one packed copy of the fields serves kernels of every width.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._runtime.memory import Workspace, length, split
from .._runtime.tensors import transform
from ..kernels._frame import KernelFrame
from .fields import AnyField, Sums
from .terms import ALL, Accumulator

# On a CPU. Low steps waste less on the diagonal, but a product of few rows is slow.
_STEP_ROWS = 120
_FEWEST_STEPS = 3
_ROW_MULTIPLE = 24  # BLAS is fastest on multiples of this
_STEPS_PER_STRIP = 3
_FEWEST_STRIPS = 4


class Piece(NamedTuple):
    rows: slice
    columns: slice

    def rows_within(self, strip: slice) -> slice:
        return slice(self.rows.start - strip.start, self.rows.stop - strip.start)


class Strips:
    """The strips of H, each in pieces of at most `pairs_per_piece` entries.

    `stacked` is the number of matrices whose pieces go into one product. That makes the product
    tall enough, so a strip is then a single step.
    """

    def __init__(
        self, n: int, pairs_per_piece: int, workspace: Workspace, stacked: int = 1
    ) -> None:
        self.n = n
        self.workspace = workspace
        tallest = math.isqrt(pairs_per_piece // 2)
        self.step = self.height = min(n, tallest)
        if workspace.device.type == "cpu":
            rows = min(_STEP_ROWS / stacked, n / _FEWEST_STEPS)
            self.step = min(self.step, _ROW_MULTIPLE * max(2, round(rows / _ROW_MULTIPLE)))
            steps = min(_STEPS_PER_STRIP, min(tallest, n // _FEWEST_STRIPS) // self.step)
            self.height = self.step * (max(1, steps) if stacked == 1 else 1)
        # At least twice the height, so that a step's last piece holds its whole square.
        self.width = pairs_per_piece // self.height

    def __iter__(self) -> Iterator[tuple[slice, list[Piece]]]:
        """The rows of each strip, and its pieces. A row is first met in column 0."""
        for strip in _from_the_end(slice(0, self.n), self.height):
            steps = _from_the_end(strip, self.step)
            if len(steps) == 1:
                pieces = [Piece(strip, columns) for columns in split(strip.stop, self.width)]
            else:
                pieces = [Piece(strip, columns) for columns in split(strip.start, self.width)]
                pieces += [Piece(step, slice(strip.start, step.stop)) for step in steps]
            yield strip, pieces
            self.workspace.progress.reach((strip.stop / self.n) ** 2)

    def pairs(self) -> int:
        """How many entries the strips hold, at most."""
        return self.n * (self.n + self.step) // 2


def _from_the_end(rows: slice, size: int) -> list[slice]:
    """Slices of `size` rows. The short one comes first, where it is also narrow."""
    stops = reversed(range(rows.stop, rows.start, -size))
    return [slice(max(rows.start, stop - size), stop) for stop in stops]


def end_square(piece: Tensor, rows: slice, columns: slice) -> Tensor | None:
    """The square on the diagonal, if this (..., rows, columns) piece ends its strip."""
    return piece[..., -length(rows) :] if columns.stop == rows.stop else None


def halve_diagonal(piece: Tensor, rows: slice, columns: slice) -> None:
    """Turn a piece of M into a piece of H."""
    square = end_square(piece, rows, columns)
    if square is not None:
        square.mul_(0.5).diagonal(dim1=-2, dim2=-1).zero_()


class MatrixPieces(NamedTuple):
    """The same piece of each of the three matrices."""

    slope: Tensor  # g
    trace: Tensor  # t − g·zzᵀ
    rest: Tensor | None  # k − g

    def mirrored(self) -> "MatrixPieces":
        return MatrixPieces(self.slope.T, self.trace.T, None if self.rest is None else self.rest.T)


class Matrices(Protocol):
    """What `PackedFields` needs of a term: its points in its frame, and its three matrices."""

    n: int
    dim: int
    z: Tensor
    frame: KernelFrame
    strips: Strips
    has_rest: bool
    own_trace: Tensor

    def blocks(self, rows: slice, columns: slice, keep: bool = True) -> MatrixPieces: ...

    def weighted(self, off: Tensor, on: Tensor) -> Sums: ...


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

    def add_products(self, blocks: MatrixPieces, factors: "_Stack", *, overwrite: bool) -> None:
        for product, block, factor in zip(self, blocks, factors, strict=True):
            if product is not None and block is not None and factor is not None:
                product.flatten(1).addmm_(block, factor.flatten(1), beta=int(not overwrite))


class PackedFields(Accumulator):
    """b fields, packed in the frame of the first term. `ratios` holds each term's ρ."""

    def __init__(self, terms: Sequence[Matrices], ratios: Sequence[float], size: int) -> None:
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

    def image(self) -> tuple[Tensor, Tensor]:
        """F of shape (b, d, n) and f of shape (b, n), over j ≠ i and in the first term's frame.

        F = gZ + z·gv + (k − g)Y, and f = ga + (t − g·zzᵀ)v − z·gZ.
        """
        products = self.fields.blank(self.first.n)
        for _, pieces in self.first.strips:
            for rows, columns in pieces:
                own = self.fields.at(rows)
                blocks = self.first.blocks(rows, columns)
                factors = self.fields.at(columns)
                products.at(rows).add_products(blocks, factors, overwrite=columns.start == 0)
                products.at(columns).add_products(blocks.mirrored(), own, overwrite=False)
        z = self.first.z[..., None]
        divergence = products.a + products.for_trace - (z.mT @ products.shifted)[:, 0]
        values = products.shifted.addcmul_(z, products.v[:, None])
        if products.for_rest is not None:
            values += products.for_rest
        return values.permute(2, 1, 0).contiguous(), divergence.T.contiguous()

    def _reshift(self, shift: float) -> None:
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
