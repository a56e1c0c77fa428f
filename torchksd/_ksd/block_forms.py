"""Q of fields whose multipliers are the same for all the rows of a block.

One pass over the rows sums each block's features. After that a field costs nothing per row. Every
term of the forms must be a `LinearTerm`.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._model.derivatives import Jacobian
from .._runtime.blocks import RowBlocks
from .columns import ColumnTerm
from .features import Embedded, LinearTerm
from .form import Quadratics, SteinForm, from_sums
from .terms import ALL, Field, Sums


def is_linear(forms: Sequence[SteinForm]) -> bool:
    """Whether features or low rank serve every term."""
    return all(isinstance(term, LinearTerm) for form in forms for term in form.terms)


class BlockGram:
    """Q of Yᵢ = εᵢ·Ŝᵢ + JᵢΔ and vᵢ = εᵢ, as a quadratic form in the G multipliers ε and the p of Δ.

    Each such field combines G + p fixed ones: (Ŝ, 1) on one block's rows alone, and (a column of
    J, 0). With no Jacobian, p is 0.
    """

    def __init__(
        self,
        forms: Sequence[SteinForm],
        blocks: RowBlocks,
        scores: Tensor,
        jacobian: Jacobian | None = None,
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
    def bytes_held(forms: Sequence[SteinForm], count: int, n_parameters: int) -> int:
        """What cannot be cut into pieces."""
        terms = [term for form in forms for term in _terms(form)]
        return sum(_gram_kind(term).bytes_held(term, count, n_parameters) for term in terms)

    def bytes_per_field(self) -> int:
        """What `quadratic` holds for one."""
        return sum(gram.bytes_per_field() for gram in itertools.chain(*self.grams))

    def quadratic(self, coefficients: Sequence[Tensor]) -> Quadratics:
        """For each form, ε and Δ side by side, of shape (b, G + p)."""
        pairs = zip(coefficients, self.grams, strict=True)
        return from_sums(self.forms, [[gram.sums(each) for gram in grams] for each, grams in pairs])


class _TermGram:
    """One term's part of a `BlockGram`: the sums of ⟨ηᵢ,η'ⱼ⟩ for each two of the G + p fields."""

    def __init__(self, term: LinearTerm, blocks: RowBlocks, scores: Tensor, size: int) -> None:
        self.term = term
        self.blocks = blocks
        self.local = term.frame.push(scores.T).T
        self.slopes = term.accumulator(size)
        # Σ ⟨ηᵢ,η'ᵢ⟩ over the spanned rows: of a block with itself, of a block with J's columns, and
        # of those together. The last two have an axis for the term's bases.
        self.own = _spanned_own(term, blocks, self.local)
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
            crossed = (slopes * self.local[tile].T).unflatten(1, (term.n_bases, -1)).sum(2)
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
        local = self.local[:, coordinates]
        of_blocks, _ = _basis_sums(self.term, self.blocks, local, local[:, :0], coordinates)
        loose_v = self.blocks.indicators(slice(0, self.blocks.count), self.term.loose).double()
        loose_y = loose_v[:, None] * local[self.term.loose].T
        slopes = self.slopes.fields
        products = torch.cat([of_blocks, slopes.products[:, coordinates].to(of_blocks)])
        loose_y = torch.cat([loose_y, slopes.loose_y[:, coordinates]])
        return Embedded(products, loose_y, torch.cat([loose_v, slopes.loose_v]))


class _ColumnGram(_TermGram):
    """Matrices for every column would be larger than the fields' own sums, so it keeps those."""

    @staticmethod
    def bytes_held(term: LinearTerm, count: int, size: int) -> int:
        return 8 * term.dim * (count + size) * (term.width + size)

    def bytes_per_field(self) -> int:
        return 24 * self.term.dim * (self.term.width + self.crossed.shape[-1])

    def sums(self, coefficients: Tensor) -> Sums:
        signs, changes = coefficients[:, : self.blocks.count], coefficients[:, self.blocks.count :]
        partners = 2 * _combine(signs, self.crossed) + (changes @ self.squared).transpose(0, 1)
        own = signs.square() @ self.own + (partners * changes[:, None]).sum(2)
        whole = _combine(coefficients, self._products).square_().sum(2)
        return self.term.weighted(whole - own, own)

    @cached_property
    def _products(self) -> Tensor:
        return self._embed(ALL).products


def _gram_kind(term: LinearTerm) -> type[_TermGram]:
    return _ColumnGram if isinstance(term, ColumnTerm) else _TermGram


class AffineBlocks:
    """Q of Yᵢ = εᵢ·Ŝᵢ + wᵢ·Aφᵢ and vᵢ = εᵢ, where a block's rows share ε and w.

    φ holds m `features` of each row, and each field has its own (d, m) matrix A.
    """

    def __init__(
        self, forms: Sequence[SteinForm], blocks: RowBlocks, scores: Tensor, features: Tensor
    ) -> None:
        self.forms = forms
        self.blocks = blocks
        self.scores = scores
        self.features = features
        self.moments = [[self._moments(term) for term in _terms(form)] for form in forms]

    @staticmethod
    def bytes_per_block(forms: Sequence[SteinForm], n_features: int) -> int:
        """The size of one block's moments, and so of their combination for one field."""
        terms = [term for form in forms for term in _terms(form)]
        return 8 * sum(
            (term.dim + term.n_bases * n_features) * term.width
            + (term.dim + n_features) * n_features
            for term in terms
        )

    def quadratic(self, signs: Tensor, weights: Tensor, slopes: Tensor) -> Quadratics:
        """For ε and w of shape (b, G), and A of shape (b, d, m)."""
        sums = [
            [self._sums(each, signs, weights, slopes) for each in of_form]
            for of_form in self.moments
        ]
        return from_sums(self.forms, sums)

    def _moments(self, term: LinearTerm) -> "_BlockMoments":
        local = term.frame.push(self.scores.T).T
        of_scores, of_features = _basis_sums(term, self.blocks, local, self.features)
        crossed, squared = self._products(term.spanned) if len(term.loose) else self._all_products
        return _BlockMoments(
            term,
            scores=of_scores,
            features=of_features,
            own=_spanned_own(term, self.blocks, local),
            crossed=term.frame.push(crossed),
            squared=squared,
        )

    @cached_property
    def _all_products(self) -> tuple[Tensor, Tensor]:
        return self._products(torch.ones_like(self.scores[:, 0]))

    def _products(self, included: Tensor) -> tuple[Tensor, Tensor]:
        """Each block's Σ Ŝφᵀ and Σ φφᵀ, over the rows that are included."""
        kept = self.features * included[:, None]
        return self.blocks.products(self.scores, kept), self.blocks.products(self.features, kept)

    def _sums(
        self, moments: "_BlockMoments", signs: Tensor, weights: Tensor, slopes: Tensor
    ) -> Sums:
        term = moments.term
        slopes = term.frame.push(slopes)
        products = _combine(signs, moments.scores)
        by_basis = slopes.to(term.dtype).unflatten(1, (term.n_bases, -1))
        products += (by_basis @ _combine(weights, moments.features)).flatten(1, 2)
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


class _BlockMoments(NamedTuple):
    """Each block's sums, in one term's frame. The last three leave out the loose rows."""

    term: LinearTerm
    scores: Tensor  # Σ Ŝψ + ∇ψ, (G, d, width)
    features: Tensor  # Σ φψ, (G, bases, m, width)
    own: Tensor  # Σ h(xᵢ, xᵢ), (G,) or by column
    crossed: Tensor  # Σ Ŝφᵀ, (G, d, m)
    squared: Tensor  # Σ φφᵀ, (G, m, m)


def _terms(form: SteinForm) -> list[LinearTerm]:
    return cast(list[LinearTerm], form.terms)


def _combine(multipliers: Tensor, by_block: Tensor) -> Tensor:
    """(b, G) and (G, …) to (b, …)."""
    return torch.tensordot(multipliers.to(by_block.dtype), by_block, 1)


def _spanned_own(term: LinearTerm, blocks: RowBlocks, local: Tensor) -> Tensor:
    """Each block's Σ h(xᵢ, xᵢ) over its spanned rows, from the (n, d) scores in the frame."""
    own = local.square().add_(term.own_trace / term.dim).mul_(term.spanned[:, None])
    return term.by_part(blocks.totals(own))


def _basis_sums(
    term: LinearTerm, blocks: RowBlocks, local: Tensor, features: Tensor, coordinates: slice = ALL
) -> tuple[Tensor, Tensor]:
    """`LinearTerm.basis_sums` of each block, for (n, c) scores in the frame and (n, m) features."""
    sizes = [local.shape[1], features.shape[1]]
    joined = torch.cat([local.to(term.dtype), features.to(term.dtype)], 1)
    of_scores = joined.new_zeros(blocks.count, sizes[0], term.width)
    of_features = joined.new_zeros(blocks.count, term.n_bases, sizes[1], term.width)
    for tile in blocks.tiles(3 * joined.element_size() * (term.features_per_row + sum(sizes))):
        v = tile.present.to(term.dtype)
        y, taken = (tile.take(joined).mT * v[:, None]).split(sizes, 1)
        sums = term.basis_sums(tile, y, v, taken, coordinates)
        of_scores[tile.blocks].add_(sums[0])
        of_features[tile.blocks].add_(sums[1])
    return of_scores, of_features
