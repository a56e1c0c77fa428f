"""Q of fields whose multipliers are the same for all the rows of a block.

One pass over the rows sums each block's features. After that a field costs nothing per row. Every
term of the forms must be a `LinearTerm`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._model.derivatives import Jacobian
from .._runtime.blocks import RowBlocks
from .features import Embedded, LinearTerm
from .form import Quadratics, SteinForm, from_sums
from .terms import ALL, Field, Sums, add_up


def is_linear(forms: Sequence[SteinForm]) -> bool:
    """Whether features or low rank serve every term."""
    return all(isinstance(term, LinearTerm) for form in forms for term in form.terms)


class BlockGram:
    """Q of Yᵢ = εᵢ·Ŝᵢ + JᵢΔ and vᵢ = εᵢ, as a quadratic form in the G multipliers ε and the p of Δ.

    Each such field combines G + p fixed ones: (Ŝ, 1) on one block's rows alone, and (a column of
    J, 0). This holds the sums of ⟨ηᵢ,η'ⱼ⟩ for each two of those. With no Jacobian, p is 0.
    """

    def __init__(
        self,
        forms: Sequence[SteinForm],
        blocks: RowBlocks,
        scores: Tensor,
        jacobian: Jacobian | None = None,
    ) -> None:
        self.forms = forms
        by_form = [[_TermGram(term, blocks, scores, jacobian) for term in _terms(f)] for f in forms]
        grams = [gram for of_form in by_form for gram in of_form]
        # J is dear, and may be too large to keep, so one pass over it serves every term.
        for rows, columns in () if jacobian is None else jacobian.row_blocks():
            for gram in grams:
                gram.add_slopes(rows, columns)
        self.matrices = [add_up(gram.sums() for gram in of_form) for of_form in by_form]

    @staticmethod
    def bytes_held(forms: Sequence[SteinForm], count: int, n_parameters: int) -> int:
        """What cannot be cut into pieces: the matrices, and the sums of J's features."""
        terms = [term for form in forms for term in _terms(form)]
        matrices = 32 * (count + n_parameters) ** 2
        return sum(matrices + 8 * n_parameters * term.dim * term.width for term in terms)

    def quadratic(self, coefficients: Sequence[Tensor]) -> Quadratics:
        """For each form, ε and Δ side by side, of shape (b, G + p)."""
        sums = [
            Sums(*((each @ matrix * each).sum(1) for matrix in matrices))
            for each, matrices in zip(coefficients, self.matrices, strict=True)
        ]
        return from_sums(self.forms, sums)


class _TermGram:
    """One term's part of a `BlockGram`."""

    def __init__(
        self, term: LinearTerm, blocks: RowBlocks, scores: Tensor, jacobian: Jacobian | None
    ) -> None:
        self.term = term
        self.blocks = blocks
        self.scores = scores
        size = 0 if jacobian is None else jacobian.size
        self.slopes = term.accumulator(size)
        # Σ ⟨ηᵢ,η'ᵢ⟩ over the spanned rows: of a block with J's columns, and of those together.
        self.crossed = scores.new_zeros(blocks.count, size)
        self.squared = scores.new_zeros(size, size)

    def add_slopes(self, rows: slice, columns: Tensor) -> None:
        """Take in J on some rows, of shape (p, rows, d)."""
        term = self.term
        for tile in term.tiles(len(columns) * (term.dim + 1), rows):
            part = columns[:, tile.start - rows.start : tile.stop - rows.start]
            field = Field(part, torch.zeros_like(part[..., 0]))
            self.slopes.add(tile, field)
            slopes = field.in_frame(term.frame) * term.spanned[tile]
            crossed = (slopes * term.frame.push(self.scores[tile].T)).sum(1)
            self.crossed.index_add_(0, self.blocks.of_row[tile], crossed.T)
            self.squared.addmm_(slopes.flatten(1), slopes.flatten(1).T)

    def sums(self) -> Sums:
        """Two matrices of shape (G + p, G + p)."""
        term = self.term
        local = term.frame.push(self.scores.T).T
        upper = torch.cat([_spanned_own(term, self.blocks, local).diag(), self.crossed], 1)
        spanned = torch.cat([upper, torch.cat([self.crossed.T, self.squared], 1)])
        pairs = torch.zeros_like(spanned)
        own = spanned.clone()
        for coordinates in term.workspace.slices_to_hold(term.dim, 32 * len(pairs) * term.width):
            fields = self._embed(local[:, coordinates], coordinates)
            left, right = term.factors(fields, coordinates)
            pairs += left.flatten(1) @ right.flatten(1).T
            own += fields.loose_y.flatten(1) @ fields.loose_y.flatten(1).T
        own += term.own_trace * fields.loose_v @ fields.loose_v.T
        return term.weighted(pairs - spanned, own)

    def _embed(self, local: Tensor, coordinates: slice) -> Embedded:
        """All G + p fields in some coordinates, from those of the scores in the frame."""
        values, gradients = _basis_sums(self.term, self.blocks, local, coordinates)
        loose_v = self.blocks.indicators(slice(0, self.blocks.count), self.term.loose).double()
        loose_y = loose_v[:, None] * local[self.term.loose].T
        slopes = self.slopes.fields
        products = torch.cat([values.add_(gradients), slopes.products[:, coordinates].to(values)])
        loose_y = torch.cat([loose_y, slopes.loose_y[:, coordinates]])
        return Embedded(products, loose_y, torch.cat([loose_v, slopes.loose_v]))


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
    def bytes_held(forms: Sequence[SteinForm], count: int, n_features: int) -> int:
        """The size of the blocks' moments."""
        terms = [term for form in forms for term in _terms(form)]
        per_block = sum((term.dim + n_features) * (term.width + n_features) for term in terms)
        return 8 * count * per_block

    def quadratic(self, signs: Tensor, weights: Tensor, slopes: Tensor) -> Quadratics:
        """For ε and w of shape (b, G), and A of shape (b, d, m)."""
        sums = [
            add_up(self._sums(each, signs, weights, slopes) for each in of_form)
            for of_form in self.moments
        ]
        return from_sums(self.forms, sums)

    def _moments(self, term: LinearTerm) -> "_BlockMoments":
        local = term.frame.push(self.scores.T).T
        values, gradients = _basis_sums(term, self.blocks, torch.cat([local, self.features], 1))
        crossed, squared = self._products(term.spanned) if len(term.loose) else self._all_products
        return _BlockMoments(
            term,
            scores=values[:, : term.dim] + gradients,
            features=values[:, term.dim :].contiguous(),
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
        products.baddbmm_(slopes.to(term.dtype), _combine(weights, moments.features))
        # The loose rows are few, so the fields are built there in full.
        owners = self.blocks.of_row[term.loose]
        loose_v = signs[:, owners]
        loose_y = loose_v[:, None] * term.frame.push(self.scores[term.loose].T)
        loose_y += weights[:, None, owners] * (slopes @ self.features[term.loose].T)
        # Σᵢ |εŜ + wAφ|² + own_trace·ε², multiplied out.
        partners = 2 * _combine(signs * weights, moments.crossed)
        partners.baddbmm_(slopes, _combine(weights.square(), moments.squared))
        spanned = signs.square() @ moments.own + (slopes * partners).sum((1, 2))
        return term.pair_sums(Embedded(products.double(), loose_y, loose_v), spanned)


class _BlockMoments(NamedTuple):
    """Each block's sums, in one term's frame. The last three leave out the loose rows."""

    term: LinearTerm
    scores: Tensor  # Σ Ŝψ + ∇ψ, (G, d, width)
    features: Tensor  # Σ φψ, (G, m, width)
    own: Tensor  # Σ h(xᵢ, xᵢ), (G,)
    crossed: Tensor  # Σ Ŝφᵀ, (G, d, m)
    squared: Tensor  # Σ φφᵀ, (G, m, m)


def _terms(form: SteinForm) -> list[LinearTerm]:
    return cast(list[LinearTerm], form.terms)


def _combine(multipliers: Tensor, by_block: Tensor) -> Tensor:
    """(b, G) and (G, …) to (b, …)."""
    return torch.tensordot(multipliers.to(by_block.dtype), by_block, 1)


def _spanned_own(term: LinearTerm, blocks: RowBlocks, local: Tensor) -> Tensor:
    """Each block's Σ h(xᵢ, xᵢ) over its spanned rows, from the (n, d) scores in the frame."""
    own = (torch.linalg.vector_norm(local, dim=1).square() + term.own_trace) * term.spanned
    return blocks.totals(own[:, None])[:, 0]


def _basis_sums(
    term: LinearTerm, blocks: RowBlocks, u: Tensor, coordinates: slice = ALL
) -> tuple[Tensor, Tensor]:
    """Each block's Σ uᵢψ(zᵢ), for u of shape (n, k), and its Σ ∇ψ(zᵢ)."""
    u = u.to(term.dtype).contiguous()
    values = u.new_zeros(blocks.count, u.shape[1], term.width)
    gradients = u.new_zeros(blocks.count, len(range(term.dim)[coordinates]), term.width)
    for tile in blocks.tiles(3 * u.element_size() * (term.features_per_row + u.shape[1])):
        v = tile.present.to(term.dtype)
        sums = term.basis_sums(tile, tile.take(u).mT * v[:, None], v, coordinates)
        values[tile.blocks].add_(sums[0])
        gradients[tile.blocks].add_(sums[1])
    return values, gradients
