"""Q of fields whose multipliers are the same for all the rows of a block.

One pass over the rows sums each block's features. After that a field costs nothing per row. Every
term of the forms must be a `LinearTerm`.
"""

import itertools
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._model.derivatives import Jacobian
from .._runtime.blocks import RowBlocks
from .columns import ColumnTerm
from .features import Embedded, LinearTerm
from .form import Forms, Quadratics, SteinForm
from .terms import ALL, Field, Sums


def is_linear(forms: Forms) -> bool:
    """Whether features or low rank serve every term."""
    return all(isinstance(term, LinearTerm) for term in forms.terms)


class BlockGram:
    """Q of Yᵢ = εᵢ·Ŝᵢ + JᵢΔ and vᵢ = εᵢ, as a quadratic form in the G multipliers ε and the p of Δ.

    Each such field combines G + p fixed ones: (Ŝ, 1) on one block's rows alone, and (a column of
    J, 0). With no Jacobian, p is 0.
    """

    def __init__(
        self, forms: Forms, blocks: RowBlocks, scores: Tensor, jacobian: Jacobian | None = None
    ) -> None:
        self.forms = forms
        size = 0 if jacobian is None else jacobian.size
        self.grams = [
            [_gram_kind(term)(term, blocks, scores, size) for term in _terms(form)]
            for form in forms
        ]
        # J is dear, and may be too large to keep, so one pass over it serves every term.
        for rows, columns in () if jacobian is None else jacobian.row_blocks():
            for gram in itertools.chain(*self.grams):
                gram.add_slopes(rows, columns)

    @staticmethod
    def bytes_held(forms: Forms, count: int, n_parameters: int) -> int:
        """What cannot be cut into pieces."""
        return sum(_gram_kind(term).bytes_held(term, count, n_parameters) for term in _terms(forms))

    def bytes_per_field(self) -> int:
        """What `quadratic` holds for one."""
        return sum(gram.bytes_per_field() for gram in itertools.chain(*self.grams))

    def quadratic(self, coefficients: Tensor) -> Quadratics:
        """For ε and Δ side by side, of shape (b, G + p)."""
        return self.forms.from_sums([[g.sums(coefficients) for g in each] for each in self.grams])


class _TermGram:
    """One term's part of a `BlockGram`: the sums of ⟨ηᵢ,η'ⱼ⟩ for each two of the G + p fields."""

    def __init__(self, term: LinearTerm, blocks: RowBlocks, scores: Tensor, size: int) -> None:
        self.term = term
        self.blocks = blocks
        self.scores = scores
        self.slopes = term.accumulator(size)
        # Σ ⟨ηᵢ,η'ᵢ⟩ over the spanned rows: of a block with itself, of a block with J's columns, and
        # of those together. The last two have an axis for the term's bases.
        self.own = _spanned_own(term, blocks, scores)
        self.crossed = scores.new_zeros(blocks.count, term.n_bases, size)
        self.squared = scores.new_zeros(term.n_bases, size, size)

    @staticmethod
    def bytes_held(term: LinearTerm, count: int, size: int) -> int:
        """The matrices, and the sums of J's features."""
        return 32 * (count + size) ** 2 + 8 * size * term.dim * term.width

    def bytes_per_field(self) -> int:
        return 32 * self.crossed.shape[-1]

    def add_slopes(self, rows: slice, columns: Tensor) -> None:
        """Take in J on some rows, of shape (p, rows, d)."""
        term = self.term
        for tile in term.tiles(len(columns) * (term.dim + 1), rows):
            part = columns[:, tile.start - rows.start : tile.stop - rows.start]
            field = Field(part, torch.zeros_like(part[..., 0]))
            self.slopes.add(tile, field)
            slopes = field.in_frame(term.frame) * term.spanned[tile]
            crossed = slopes * term.frame.push(self.scores[tile].T)
            crossed = crossed.unflatten(1, (term.n_bases, -1)).sum(2)
            self.crossed.index_add_(0, self.blocks.of_row[tile], crossed.permute(2, 1, 0))
            by_basis = slopes.reshape(len(slopes), term.n_bases, -1).transpose(0, 1)
            self.squared.baddbmm_(by_basis, by_basis.mT)

    def sums(self, coefficients: Tensor) -> Sums:
        return Sums(*((coefficients @ each * coefficients).sum(1) for each in self._matrices))

    @cached_property
    def _matrices(self) -> Sums:
        """Both of shape (G + p, G + p)."""
        term = self.term
        crossed, squared = self.crossed[:, 0], self.squared[0]
        upper = torch.cat([self.own.diag(), crossed], 1)
        spanned = torch.cat([upper, torch.cat([crossed.T, squared], 1)])
        pairs = torch.zeros_like(spanned)
        own = spanned.clone()
        for coordinates in term.workspace.slices_to_hold(term.dim, 32 * len(pairs) * term.width):
            fields = self._embed(coordinates)
            left, right = term.factors(fields, coordinates)
            pairs += left.flatten(1) @ right.flatten(1).T
            own += fields.loose_y.flatten(1) @ fields.loose_y.flatten(1).T
        own += term.own_trace * fields.loose_v @ fields.loose_v.T
        return term.weighted(pairs - spanned, own)

    def _embed(self, coordinates: slice) -> Embedded:
        """All G + p fields in some coordinates."""
        scores = self.scores
        of_blocks, _ = _basis_sums(self.term, self.blocks, scores, scores[:, :0], coordinates)
        loose_v = self.blocks.indicators(slice(0, self.blocks.count), self.term.loose).double()
        loose_y = loose_v[:, None] * self.term.frame.push(scores[self.term.loose].T)[coordinates]
        slopes = self.slopes.fields
        products = torch.cat([of_blocks, slopes.products[:, coordinates].to(of_blocks)])
        loose_y = torch.cat([loose_y, slopes.loose_y[:, coordinates]])
        return Embedded(products, loose_y, torch.cat([loose_v, slopes.loose_v]))


class _ColumnGram(_TermGram):
    """Matrices for every column would be too large, so it combines the fields' sums instead."""

    @staticmethod
    def bytes_held(term: LinearTerm, count: int, size: int) -> int:
        return 8 * term.dim * size * (count + size + term.width)

    def bytes_per_field(self) -> int:
        return 24 * self.term.dim * (2 + self.crossed.shape[-1])

    def sums(self, coefficients: Tensor) -> Sums:
        signs, changes = coefficients[:, : self.blocks.count], coefficients[:, self.blocks.count :]
        partners = 2 * _combine(signs, self.crossed) + (changes @ self.squared).transpose(0, 1)
        own = signs.square() @ self.own + (partners * changes[:, None]).sum(2)
        term = self.term
        parts = term.workspace.slices_to_hold(term.dim, 24 * sum(coefficients.shape) * term.width)
        products = (_combine(coefficients, self._embed(part).products) for part in parts)
        whole = torch.cat([each.square_().sum(2) for each in products], 1)
        return term.weighted(whole - own, own)


def _gram_kind(term: LinearTerm) -> type[_TermGram]:
    return _ColumnGram if isinstance(term, ColumnTerm) else _TermGram


class _BlockSums(NamedTuple):
    """Each block's sums, in one term's frame. The last three leave out the loose rows."""

    term: LinearTerm
    # Σ Ŝψ + ∇ψ and Σ φψ. With a basis for each column they are too large to keep, and are summed
    # anew, a few columns at a time.
    against_basis: tuple[Tensor, Tensor] | None
    own: Tensor  # Σ h(xᵢ, xᵢ), (G,) or by column
    crossed: Tensor  # Σ Ŝφᵀ, (G, d, m)
    squared: Tensor  # Σ φφᵀ, (G, m, m)


class AffineBlocks:
    """Q of Yᵢ = εᵢ·Ŝᵢ + wᵢ·Aφᵢ and vᵢ = εᵢ, where a block's rows share ε and w.

    φ holds m `features` of each row, and each field has its own (d, m) matrix A.
    """

    def __init__(self, forms: Forms, blocks: RowBlocks, scores: Tensor, features: Tensor) -> None:
        self.forms = forms
        self.blocks = blocks
        self.scores = scores
        self.features = features
        self.moments = [[self._moments(term) for term in _terms(form)] for form in forms]

    @staticmethod
    def bytes_held(forms: Forms, count: int, n_features: int) -> int:
        """The size of the blocks' moments."""
        widths = [0 if isinstance(term, ColumnTerm) else term.width for term in _terms(forms)]
        return 8 * count * (forms[0].dim + n_features) * sum(each + n_features for each in widths)

    def quadratic(self, signs: Tensor, weights: Tensor, slopes: Tensor) -> Quadratics:
        """For ε and w of shape (b, G), and A of shape (b, d, m)."""
        sums = [[self._sums(m, signs, weights, slopes) for m in each] for each in self.moments]
        return self.forms.from_sums(sums)

    def _moments(self, term: LinearTerm) -> _BlockSums:
        crossed, squared = self._products(term.spanned) if len(term.loose) else self._all_products
        against_basis = None if isinstance(term, ColumnTerm) else self._against_basis(term, ALL)
        own = _spanned_own(term, self.blocks, self.scores)
        return _BlockSums(term, against_basis, own, term.frame.push(crossed), squared)

    def _against_basis(self, term: LinearTerm, coordinates: slice) -> tuple[Tensor, Tensor]:
        return _basis_sums(term, self.blocks, self.scores, self.features, coordinates)

    def _embed(self, moments: _BlockSums, signs: Tensor, weights: Tensor, slopes: Tensor) -> Tensor:
        """The fields' sums against the basis, of shape (b, d, width)."""
        term = moments.term
        parts = [ALL]
        if moments.against_basis is None:
            bytes_each = 8 * (self.blocks.count + len(signs)) * slopes.shape[2] * term.width
            parts = term.workspace.slices_per_pass(term.dim, bytes_each)
        products = []
        for part in parts:
            of_scores, of_features = moments.against_basis or self._against_basis(term, part)
            by_basis = slopes[:, part].to(term.dtype).unflatten(1, (of_features.shape[1], -1))
            changes = (by_basis @ _combine(weights, of_features)).flatten(1, 2)
            products.append(changes.add_(_combine(signs, of_scores)))
        return torch.cat(products, 1)

    @cached_property
    def _all_products(self) -> tuple[Tensor, Tensor]:
        return self._products(torch.ones_like(self.scores[:, 0]))

    def _products(self, included: Tensor) -> tuple[Tensor, Tensor]:
        """Each block's Σ Ŝφᵀ and Σ φφᵀ, over the rows that are included."""
        kept = self.features * included[:, None]
        return self.blocks.products(self.scores, kept), self.blocks.products(self.features, kept)

    def _sums(self, moments: _BlockSums, signs: Tensor, weights: Tensor, slopes: Tensor) -> Sums:
        term = moments.term
        slopes = term.frame.push(slopes)
        products = self._embed(moments, signs, weights, slopes)
        # The loose rows are few, so the fields are built there in full.
        owners = self.blocks.of_row[term.loose]
        loose_v = signs[:, owners]
        loose_y = loose_v[:, None] * term.frame.push(self.scores[term.loose].T)
        loose_y += weights[:, None, owners] * (slopes @ self.features[term.loose].T)
        # Σᵢ |εŜ + wAφ|² + own_trace·ε², multiplied out.
        partners = 2 * _combine(signs * weights, moments.crossed)
        partners.baddbmm_(slopes, _combine(weights.square(), moments.squared))
        spanned = signs.square() @ moments.own + term.by_part((slopes * partners).sum(2))
        return term.pair_sums(Embedded(products.double(), loose_y, loose_v), spanned)


def _terms(form: SteinForm | Forms) -> list[LinearTerm]:
    return cast(list[LinearTerm], form.terms)


def _combine(multipliers: Tensor, by_block: Tensor) -> Tensor:
    """(b, G) and (G, …) to (b, …)."""
    return torch.tensordot(multipliers.to(by_block.dtype), by_block, 1)


def _spanned_own(term: LinearTerm, blocks: RowBlocks, scores: Tensor) -> Tensor:
    """Each block's Σ h(xᵢ, xᵢ) over its spanned rows, in the term's frame."""
    total = scores.new_zeros(blocks.count, term.dim)
    scores = scores.contiguous()
    for tile in blocks.tiles(32 * term.dim):
        own = term.frame.push(tile.take(scores).mT).square() + term.own_trace / term.dim
        total[tile.blocks] += (own * (tile.present * term.spanned[tile.rows])[:, None]).sum(2)
    return term.by_part(total)


def _basis_sums(
    term: LinearTerm, blocks: RowBlocks, scores: Tensor, features: Tensor, coordinates: slice
) -> tuple[Tensor, Tensor]:
    """`LinearTerm.basis_sums` of each block, for (n, d) scores and (n, m) features."""
    count, m = len(range(term.dim)[coordinates]), features.shape[1]
    of_scores = term.z.new_zeros(blocks.count, count, term.width)
    bases = min(term.n_bases, count)
    of_features = term.z.new_zeros(blocks.count, bases, m, term.width)
    numbers_per_row = term.features_per_row * bases // term.n_bases + term.dim + m
    scores, features = scores.contiguous(), features.contiguous()
    for tile in blocks.tiles(3 * term.z.element_size() * numbers_per_row):
        v = tile.present.to(term.dtype)
        y = term.local(tile.take(scores))[:, coordinates] * v[:, None]
        taken = tile.take(features).mT.to(term.dtype) * v[:, None]
        sums = term.basis_sums(tile, y, v, taken, coordinates)
        of_scores[tile.blocks].add_(sums[0])
        of_features[tile.blocks].add_(sums[1])
    return of_scores, of_features
