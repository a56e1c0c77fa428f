"""Gaussian kernels that differ only in bandwidth share their distances and their packed fields."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import length
from ..kernels import decay
from ._columns import Columns
from ._radial import RadialTerm
from ._strips import Strips, halve_diagonal
from ._term import Evaluator, Term
from ._values import Sums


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

    def accumulator(self, size: int) -> Columns:
        return Columns(self.terms, self.ratios, size)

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


def share_work(terms_by_form: Sequence[Sequence[Term]]) -> list[Share]:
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
