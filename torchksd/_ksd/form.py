"""The quadratic form Q of one kernel on one sample, and its derivatives in θ.

The statistic and most replicates are values of Q. The kernel depends on neither θ nor the
resample, so Q of many fields costs a few matrix products.
"""

import copy
import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from .._data.tables import flatten_rows
from .._model.derivatives import Jacobian
from .._model.model import Model
from .._runtime.blocks import RowBlocks
from .._runtime.modules import gradient, tracked
from .._runtime.workspace import Workspace, length, split
from ..kernels import Kernel
from ..kernels._base import Fourier, Radial, Structure, fit_frame, may_be_linear, structure
from .features import Embedded, FeatureTerm, LinearTerm
from .general import GeneralTerm
from .pairwise import PairwiseTerm
from .radial import RadialTerm, share_work
from .terms import (
    ALL,
    AnyField,
    Evaluator,
    Field,
    Image,
    KernelTerm,
    LazyField,
    LazyImage,
    Load,
    Locations,
    Sums,
    add_up,
    pair_with,
    score_field,
)

_CONTEXT_SCALE = 0.5
_LOW_RANK_COLUMNS = 2  # in more, with the context's, a kernel's matrix seldom has low rank
_FEWEST_COLUMNS = 2500  # a narrower matrix product is slower
RowIndexed = TypeVar("RowIndexed", bound=AnyField | Image)


class SteinForm:
    """Q(Y, v) = Σ_{i≠j} ⟨ηᵢ,ηⱼ⟩/(n − 1) if `unbiased` (the U form), else Σᵢⱼ ⟨ηᵢ,ηⱼ⟩/n (V).

        ⟨ηᵢ,ηⱼ⟩ = kᵢⱼ Yᵢ·Yⱼ + vⱼ Yᵢ·∇₂kᵢⱼ + vᵢ Yⱼ·∇₁kᵢⱼ + vᵢvⱼ tr ∇₁∇₂kᵢⱼ

    With Y the scores and v = 1, this is the Stein core h of the paper's equation (3), and the
    U form is n times the estimate of KSD² in equation (1).

    With a context, every pair is weighted by a Gaussian kernel on the standardised context
    (Jitkrittum, Kanagawa and Schölkopf, UAI 2020). With `weights`, of mean 1, it is also weighted
    by wᵢwⱼ, so no scheme needs to know of them; the `typical` rows then set the bandwidth.
    The n×n work runs in `dtype`; what goes in and comes out is float64. `load` is the
    work to expect, which decides whether to look for low rank.
    """

    _terms: list[KernelTerm] | None

    def __init__(
        self,
        kernel: Kernel,
        points: Tensor,
        context: Tensor | None,
        workspace: Workspace,
        *,
        dtype: torch.dtype = torch.float64,
        unbiased: bool = True,
        differentiable: bool = False,
        load: Load | None = None,
        weights: Tensor | None = None,
        typical: Tensor | slice = ALL,
    ) -> None:
        self.kernel = kernel
        self.workspace = workspace
        self.unbiased = unbiased
        self.n, self.dim = points.shape[-2:]
        self.load = load or Load()
        self._differentiable = differentiable
        self.weights = weights
        self._context_frame = None
        if context is not None:
            flat = flatten_rows(context).double()[typical]
            self._context_frame = fit_frame(flat, None, _CONTEXT_SCALE, whiten=False)
        self.locations = self.locate(points, context)._replace(typical=typical)
        self.dtype = dtype
        self._build_terms()

    def variant(
        self,
        *,
        points: Tensor | None = None,
        dtype: torch.dtype | None = None,
        unbiased: bool | None = None,
        load: Load | None = None,
    ) -> "SteinForm":
        """The same kernel on other points (which set its bandwidth anew), or summed otherwise."""
        form = copy.copy(self)
        form.unbiased = self.unbiased if unbiased is None else unbiased
        form.dtype = dtype or self.dtype
        if load is not None:
            form.load = load
            form._terms = None
        if points is not None:
            form.locations = self.locations._replace(points=points)
        if points is not None or form.dtype != self.dtype:
            form._build_terms()
        return form

    def locate(self, points: Tensor, context: Tensor | None) -> Locations:
        """The points, with their context standardised as the sample's was."""
        if context is None or self._context_frame is None:
            return Locations(points, None)
        return Locations(points, self._context_frame.points(flatten_rows(context).double()))

    @property
    def terms(self) -> list[KernelTerm]:
        """The cheapest term for each summand. The search for them waits until they are needed."""
        if self._terms is None:
            terms = [term.cheapest(self.locations, self.load) for term in self._exact_terms]
            if not all(term.features_per_row for term in terms):
                self.workspace.require_affordable_pairs(self.n)
            self._terms = terms
        return self._terms

    @property
    def is_low_rank(self) -> bool:
        return self.terms != self._exact_terms

    @property
    def is_likely_linear(self) -> bool:
        """Whether features or low rank should serve. It does not depend on the memory budget."""
        context = self.locations.context
        narrow = self.dim + (0 if context is None else context.shape[1]) <= _LOW_RANK_COLUMNS
        low_rank = narrow or self.n > self.workspace.max_exact_rows  # else it would be refused
        return may_be_linear(self.kernel, low_rank=low_rank)

    @property
    def divisor(self) -> int:
        return self.n - 1 if self.unbiased else self.n

    def bytes_per_image(self) -> int:
        return sum(term.bytes_per_image() for term in self.terms)

    def statistics_on(self, samples: Tensor, scores: Tensor) -> Tensor:
        """The statistic of each of (b, n, d) other samples."""
        single = self.variant(load=Load(fields=1))
        if single.is_low_rank or self.weights is not None:  # these have no batched path
            forms = (single.variant(points=points) for points in samples)
            pairs = zip(forms, scores, strict=True)
            return torch.cat([quadratic([f], (score_field(s), 1)).values[0] for f, s in pairs])
        parts = self.workspace.slices_in_cache(len(samples), 64 * min(self.n, 128) ** 2)
        return torch.cat([self.variant(points=samples[p]).statistic(scores[p]) for p in parts])

    def statistic(self, scores: Tensor) -> Tensor:
        """Q(scores, 1), never by low rank. Differentiable; batched if the points are."""
        assert self.weights is None, "only `quadratic` takes weights"
        return self._combine(term.core_sums(scores) for term in self._exact_terms)

    def by_coordinate(self, scores: Tensor) -> Tensor:
        """Q(scores, 1), split into d parts."""
        assert self.weights is None, "only `quadratic` takes weights"
        return self._combine(term.coordinate_sums(scores) for term in self.terms)

    def apply(self, y: Tensor, v: Tensor | float, *, own: bool | None = None) -> Image:
        """(F, f) with Σⱼ ⟨η'ᵢ,ηⱼ⟩ = Y'ᵢ·Fᵢ + v'ᵢfᵢ. `own` includes j = i, as the V form does."""
        field = self.weighted(Field(y, _per_row(v, y)))
        parts = [term.apply_others(*field) for term in self.terms]
        if not self.unbiased if own is None else own:
            parts.append(add_up(term.apply_own(*field) for term in self.terms))
        return self.weighted(add_up(parts))

    def image(self, field: LazyField, size: int) -> LazyImage:
        """`apply` with j = i, by slices of rows. Random features then hold no whole field."""
        images = [term.image(self._weighted_field(field), size) for term in self.terms]
        return lambda rows: self.weighted(add_up(image(rows) for image in images), rows)

    def apply_own(self, y: Tensor, v: Tensor | float) -> Image:
        """`apply` for j = i alone."""
        field = self.weighted(Field(y, _per_row(v, y)))
        return self.weighted(add_up(term.apply_own(*field) for term in self.terms))

    def weighted(self, values: RowIndexed, rows: slice = ALL) -> RowIndexed:
        """A field or an image on `rows`, times their weights."""
        if self.weights is None:
            return values
        return cast(RowIndexed, values.times(self.weights[rows]))

    def evaluate(self, y: Tensor, v: Tensor) -> Tensor:
        """Q of whole fields, differentiable in them to any order with no kernel block saved."""
        return pair_with(y, v, _Apply.apply(y, v, self)).sum(1) / self.divisor

    def matrix(self, scores: Tensor) -> Tensor:
        """The (n, n) matrix of h, without any weights."""
        everything = slice(0, self.n)
        strips = [
            sum(term.core(scores, rows, everything) for term in self._exact_terms)
            for rows in self.workspace.slices_per_pass(self.n, 64 * self.n * self.dim)
        ]
        return torch.cat(strips)  # type: ignore[arg-type]

    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        """meanⱼ ηⱼ(a) at m locations, of shape (size, m, d)."""
        parts = [term.witness(at, self._weighted_field(field), size) for term in self.terms]
        return torch.stack(parts).sum(0) / self.n

    def _weighted_field(self, field: LazyField) -> LazyField:
        return lambda rows: self.weighted(field(rows), rows)

    def _combine(self, sums: Iterable[Sums]) -> Tensor:
        """Q, from the terms' sums."""
        off, on = add_up(sums)
        return (off if self.unbiased else off + on) / self.divisor

    def _build_terms(self) -> None:
        self._exact_terms = [self._exact_term(part) for part in structure(self.kernel)]
        self._terms = None

    def _exact_term(self, part: Structure) -> PairwiseTerm | FeatureTerm:
        if isinstance(part, Radial):
            return RadialTerm(part, self.locations, self.dtype, self.workspace)
        if isinstance(part, Fourier):
            return FeatureTerm(part, self.locations, self.dtype, self.workspace)
        return GeneralTerm(part, self.locations, self.workspace, self._differentiable)


class Quadratics(NamedTuple):
    """Q of each field under each form: both of shape (forms, fields)."""

    values: Tensor  # in each form's own way, U or V
    v_form: Tensor


def quadratic(
    forms: Sequence[SteinForm], *fields: tuple[LazyField, int], last_pass: bool = False
) -> Quadratics:
    """Q of batches of fields, each given with its size.

    Each field is built once, a tile of rows at a time. The forms share their weights.
    """
    first = forms[0]
    ends = list(itertools.accumulate(size for _, size in fields))
    evaluators = _evaluators(forms)
    accumulators = [each.accumulator(ends[-1]) for each in evaluators]
    features = [each.features_per_row for each in evaluators]
    row_bytes = 24 * (ends[-1] * (first.dim + 1) + max(features))
    for rows in first.workspace.slices_in_cache(first.n, row_bytes):
        for (field, size), end in zip(fields, ends, strict=True):
            tile = first.weighted(field(rows), rows)
            for accumulator in accumulators:
                accumulator.add(rows, tile, slice(end - size, end))
        if all(features):
            first.workspace.progress.reach(rows.stop / first.n)
    return _collect(forms, evaluators, [each.sums(last_pass) for each in accumulators])


def multiplied(forms: Sequence[SteinForm], scores: Tensor, multipliers: Tensor) -> Quadratics:
    """Q(ε·scores, ε) for each row ε of `multipliers`. It is cheaper than building those fields."""
    if forms[0].weights is not None:
        multipliers = multipliers * forms[0].weights
    evaluators = _evaluators(forms)
    sums = [each.multiplier_sums(scores, multipliers) for each in evaluators]
    return _collect(forms, evaluators, sums)


def bytes_per_field(forms: Sequence[SteinForm]) -> int:
    """What `quadratic` holds for one field."""
    return sum(each.bytes_per_field() for each in _evaluators(forms))


def bytes_per_multiplier(forms: Sequence[SteinForm]) -> int:
    """What `multiplied` holds for one row of ε."""
    weighted = 0 if forms[0].weights is None else 8 * forms[0].n
    return weighted + max(each.bytes_per_multiplier() for each in _evaluators(forms))


def batches_of_fields(forms: Sequence[SteinForm], part: slice) -> list[slice]:
    """`part`, in the batches that `quadratic` is fastest on.

    Where the kernel's blocks can be kept, a batch is small enough to stay in the processor's
    cache. Otherwise it is as large as may be, since each batch builds the blocks anew.
    """
    first = forms[0]
    blocks = [each.bytes_to_cache() for each in _evaluators(forms)]
    if first.workspace.device.type != "cpu" or not all(blocks):
        return [part]
    if sum(blocks) > first.workspace.cache_bytes:
        return [part]
    in_cache = first.workspace.tile_bytes // (24 * first.n * (first.dim + 1))
    return split(length(part), max(in_cache, _FEWEST_COLUMNS // (first.dim + 2)), part.start)


def _evaluators(forms: Sequence[SteinForm]) -> list[Evaluator]:
    """What serves all the forms' terms, with shared work done once."""
    return share_work([term for form in forms for term in form.terms])


def _collect(
    forms: Sequence[SteinForm], evaluators: list[Evaluator], sums: list[list[Sums]]
) -> Quadratics:
    """Add up each form's terms, from the sums that each evaluator gave."""
    terms = (term for each in evaluators for term in each.served())
    by_term = dict(zip(terms, itertools.chain(*sums), strict=True))
    return from_sums(forms, [add_up(by_term[term] for term in form.terms) for form in forms])


def from_sums(forms: Sequence[SteinForm], totals: Sequence[Sums]) -> Quadratics:
    """Q, from each form's sums over pairs of rows."""
    values = [form._combine([total]) for form, total in zip(forms, totals, strict=True)]
    v_form = [(total.off + total.on) / forms[0].n for total in totals]
    return Quadratics(torch.stack(values), torch.stack(v_form))


def _per_row(v: Tensor | float, y: Tensor) -> Tensor:
    return v if isinstance(v, Tensor) else y.new_full(y.shape[:-1], v)


class _Apply(torch.autograd.Function):
    """A symmetric linear map is its own backward pass."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, v: Tensor, form: SteinForm) -> tuple[Tensor, Tensor]:
        ctx.form = form
        values, divergence = form.apply(y.detach(), v.detach())
        return values.clone(), divergence

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        values, divergence = _Apply.apply(*gradients, ctx.form)
        return values, divergence, None


def statistic_gradient(form: SteinForm, model: Model, theta: Tensor) -> Tensor:
    """∇_θ Q(s_θ, 1): in the U form, n·Uₙ∇_θh of the paper's Theorem 3."""
    return _through_scores(form, model, theta, second=False)


def statistic_hessian(form: SteinForm, jacobian: Jacobian) -> Tensor:
    """∇²_θ Q(s_θ, 1): 2·ΣJᵢᵀkᵢⱼJⱼ, plus the part from the score's own curvature in θ.

    Over n, it estimates H* of the paper's Theorem 1.
    """
    parts = form.workspace.slices_to_hold(jacobian.size, 56 * form.n * (form.dim + 1))
    images = (form.apply(jacobian.block(part, slice(0, form.n)), 0.0).values for part in parts)
    gram = torch.cat([jacobian.contract(values) for values in images])
    hessian = 2 * gram / form.divisor + _through_scores(form, jacobian.model, jacobian.theta, True)
    return (hessian + hessian.T) / 2


def gram_and_loadings(form: SteinForm, jacobian: Jacobian, scores: Tensor) -> tuple[Tensor, Tensor]:
    """A = meanᵢⱼ kᵢⱼJᵢᵀJⱼ, and the (n, p) values gᵢ = meanⱼ Jⱼᵀ(kᵢⱼŜᵢ + ∇₁kᵢⱼ)."""
    gram = scores.new_zeros(jacobian.size, jacobian.size)
    loadings = scores.new_empty(form.n, jacobian.size)
    for part in form.workspace.slices_to_hold(jacobian.size, form.bytes_per_image()):
        image = form.image(partial(_columns, jacobian, part), length(part))
        for rows, block in jacobian.row_blocks():
            applied = image(rows)
            gram[part] += applied.values.flatten(1) @ block.flatten(1).T / form.n**2
            loadings[rows, part] = pair_with(scores[rows], 1.0, applied).T / form.n
    return gram, loadings


def _columns(jacobian: Jacobian, parameters: slice, rows: slice) -> Field:
    """Some columns of J, as fields with v = 0."""
    block = jacobian.block(parameters, rows)
    return Field(block, block.new_zeros(block.shape[:2]))


def _through_scores(form: SteinForm, model: Model, theta: Tensor, second: bool) -> Tensor:
    """The first or second derivative of Σᵢ sᵢ(θ)·∂Q/∂sᵢ, with ∂Q/∂s held fixed."""
    outer = 2 * form.apply(model.scores(theta[None]), 1.0).values / form.divisor
    variable = tracked(theta[None])
    total = theta.new_zeros(len(theta) if second else 1, len(theta))
    for rows in model.row_batches(1, order=3):
        scores = model.score(variable, rows, create_graph=True)
        slope = gradient(scores, variable, outer[:, rows], create_graph=second)
        total += torch.cat([gradient(entry, variable) for entry in slope[0]]) if second else slope
    return total if second else total[0]


# --------------------------------------------------------------------------------------------------
# Q of fields whose multipliers are the same for all the rows of a block.
#
# One pass over the rows sums each block's features. After that a field costs nothing per row. Every
# term of the forms must be a `LinearTerm`.
# --------------------------------------------------------------------------------------------------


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
