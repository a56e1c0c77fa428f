"""The quadratic form Q of one kernel on one sample, and its derivatives in θ.

The statistic and most replicates are values of Q. The kernel depends on neither θ nor the
resample, so Q of many fields costs a few matrix products.
"""

import copy
import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar, cast

import torch
from torch import Tensor

from .._data.tables import flatten_rows
from .._model.derivatives import Jacobian
from .._model.model import Model
from .._runtime.modules import gradient, tracked
from .._runtime.tensors import inverse_root
from .._runtime.workspace import Workspace, length, split
from ..kernels import Kernel
from ..kernels._base import Columns, Fourier, Radial, Structure, fit_frame, may_be_linear, structure
from .columns import ColumnTerm
from .features import FeatureTerm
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
_BEYOND_CHANCE = 10.0  # a direction's A over its part from i = j, which is about 1 by chance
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
    work to expect, which decides whether to look for low rank. If `rough`, a column kernel may be
    off by 1.5%.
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
        rough: bool = False,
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
        self.rough = rough
        self._build_terms()

    def expecting(self, load: Load) -> Self:
        """The same form, which chooses its terms anew for other work."""
        form = copy.copy(self)
        form.load, form._terms = load, None
        return form

    def on_points(self, points: Tensor) -> Self:
        """The same kernel on other points, which set its bandwidth anew."""
        form = copy.copy(self)
        form.locations = self.locations._replace(points=points)
        form._build_terms()
        return form

    def exact_v_form(self) -> Self:
        """The V form of the same kernel, in float64 and not rough."""
        form = copy.copy(self)
        form.unbiased, form.dtype, form.rough = False, torch.float64, False
        if self.rough or self.dtype != torch.float64:
            form._build_terms()
        return form

    @property
    def column_terms(self) -> list[ColumnTerm]:
        return [term for term in self._exact_terms if isinstance(term, ColumnTerm)]

    def of_column(self, term: ColumnTerm, column: int) -> Self:
        """One column's part of one of the `column_terms`, as a form of its own."""
        form = copy.copy(self)
        form._exact_terms, form._terms = [term.only(column)], None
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

    def sums_on(self, samples: Tensor, scores: Tensor) -> list[Sums]:
        """Each term's sums of h, for each of (b, n, d) other samples."""
        single = self.expecting(Load(fields=1))
        if single.is_low_rank or self.weights is not None:  # these have no batched path
            forms = (Forms([single.on_points(points)]) for points in samples)
            pairs = zip(forms, scores, strict=True)
            found = [form._field_sums([(score_field(s), 1)])[0] for form, s in pairs]
        else:
            parts = self.workspace.slices_in_cache(len(samples), 64 * min(self.n, 128) ** 2)
            found = [self.on_points(samples[p])._core_sums(scores[p]) for p in parts]
        by_term = zip(*found, strict=True)
        return [Sums(*map(torch.cat, zip(*each, strict=True))) for each in by_term]

    def statistic(self, scores: Tensor) -> Tensor:
        """Q(scores, 1), never by low rank. Differentiable; batched if the points are."""
        assert self.weights is None, "only `quadratic` takes weights"
        return self._combine(self._total(self._core_sums(scores)))

    def by_coordinate(self, scores: Tensor) -> Tensor:
        """Q(scores, 1), split into d parts."""
        assert self.weights is None, "only `quadratic` takes weights"
        return self._combine(add_up(term.coordinate_sums(scores) for term in self.terms))

    def apply(self, y: Tensor, v: Tensor | float, *, own: bool | None = None) -> Image:
        """(F, f) with Σⱼ ⟨η'ᵢ,ηⱼ⟩ = Y'ᵢ·Fᵢ + v'ᵢfᵢ. `own` includes j = i, as the V form does."""
        field = self._whole_field(y, v)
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
        field = self._whole_field(y, v)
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
        terms, everything = self._exact_terms, slice(0, self.n)
        parts = self.workspace.slices_per_pass(self.n, 64 * self.n * self.dim)
        strips = [sum(term.core(scores, rows, everything) for term in terms) for rows in parts]
        return torch.cat(strips)  # type: ignore[arg-type]

    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        """meanⱼ ηⱼ(a) at m locations, of shape (size, m, d)."""
        parts = [term.witness(at, self._weighted_field(field), size) for term in self.terms]
        return torch.stack(parts).sum(0) / self.n

    def _whole_field(self, y: Tensor, v: Tensor | float) -> Field:
        return self.weighted(Field(y, v if isinstance(v, Tensor) else y.new_full(y.shape[:-1], v)))

    def _weighted_field(self, field: LazyField) -> LazyField:
        return lambda rows: self.weighted(field(rows), rows)

    def _core_sums(self, scores: Tensor) -> list[Sums]:
        return [term.core_sums(scores) for term in self._exact_terms]

    def _total(self, by_term: Iterable[Sums]) -> Sums:
        """Over the terms, and over the columns of a column term."""
        return add_up(
            Sums(*(each.sum(-1) for each in sums)) if isinstance(term, ColumnTerm) else sums
            for term, sums in zip(self._exact_terms, by_term, strict=True)
        )

    def _combine(self, sums: Sums) -> Tensor:
        """Q, from the sums over pairs of rows."""
        return (sums.off if self.unbiased else sums.off + sums.on) / self.divisor

    def _build_terms(self) -> None:
        with torch.set_grad_enabled(self._differentiable):  # a bandwidth may be a parameter
            self._exact_terms = [self._exact_term(part) for part in structure(self.kernel)]
        self._terms = None

    def _exact_term(self, part: Structure) -> PairwiseTerm | FeatureTerm | ColumnTerm:
        if isinstance(part, Radial):
            return RadialTerm(part, self.locations, self.dtype, self.workspace)
        if isinstance(part, Fourier):
            return FeatureTerm(part, self.locations, self.dtype, self.workspace)
        if isinstance(part, Columns):
            return ColumnTerm(part, self.locations, self.dtype, self.workspace, self.rough)
        return GeneralTerm(part, self.locations, self.workspace, self._differentiable)


class Quadratics(NamedTuple):
    """Q of each field: both of shape (rows, fields).

    There is a row for each form. Then come d rows for each column term, with its columns' parts.
    """

    values: Tensor  # in each form's own way, U or V
    v_form: Tensor


class Forms(tuple[SteinForm, ...]):
    """The forms of a test's kernels. They share their sample and its weights, and so some work."""

    def quadratic(self, *fields: tuple[LazyField, int], last_pass: bool = False) -> Quadratics:
        """Q of batches of fields, each given with its size.

        Each field is built once, a tile of rows at a time.
        """
        return self.from_sums(self._field_sums(fields, last_pass))

    def multiplied(self, scores: Tensor, multipliers: Tensor) -> Quadratics:
        """Q(ε·scores, ε) for each row ε of `multipliers`: cheaper than building those fields."""
        if self[0].weights is not None:
            multipliers = multipliers * self[0].weights
        sums = [each.multiplier_sums(scores, multipliers) for each in self._evaluators]
        return self.from_sums(self._collect(sums))

    def bytes_per_field(self) -> int:
        """What `quadratic` holds for one field."""
        return sum(each.bytes_per_field() for each in self._evaluators)

    def bytes_per_multiplier(self) -> int:
        """What `multiplied` holds for one row of ε."""
        weighted = 0 if self[0].weights is None else 8 * self[0].n
        return weighted + max(each.bytes_per_multiplier() for each in self._evaluators)

    def batches_of_fields(self, part: slice) -> list[slice]:
        """`part`, in the batches that `quadratic` is fastest on.

        Where the kernel's blocks can be kept, a batch is small enough to stay in the processor's
        cache. Otherwise it is as large as may be, since each batch builds the blocks anew.
        """
        first, workspace = self[0], self[0].workspace
        blocks = [each.bytes_to_cache() for each in self._evaluators]
        if workspace.device.type != "cpu" or not all(blocks) or sum(blocks) > workspace.cache_bytes:
            return [part]
        in_cache = workspace.tile_bytes // (24 * first.n * (first.dim + 1))
        return split(length(part), max(in_cache, _FEWEST_COLUMNS // (first.dim + 2)), part.start)

    def from_sums(self, sums: Sequence[Sequence[Sums]]) -> Quadratics:
        """Q, from the sums over pairs of rows of each form's terms."""
        by_form = list(zip(self, sums, strict=True))
        rows = [(form, form._total(by_term)) for form, by_term in by_form]
        rows += [
            (form, Sums(each.off.T, each.on.T))
            for form, by_term in by_form
            for term, each in zip(form._exact_terms, by_term, strict=True)
            if isinstance(term, ColumnTerm)
        ]
        values = [form._combine(each) for form, each in rows]
        v_form = [(each.off + each.on) / form.n for form, each in rows]
        return Quadratics(torch.vstack(values), torch.vstack(v_form))

    def with_single_columns(self) -> list[SteinForm]:
        """A form for each row of `Quadratics`."""
        terms = [(form, term) for form in self for term in form.column_terms]
        return [*self, *(form.of_column(term, j) for form, term in terms for j in range(form.dim))]

    def column_projections(self, jacobian: Jacobian, scores: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each column of each column term, R with RRᵀ = A⁺, and the values Rᵀgᵢ.

        A and g are as in `gram_and_loadings`, for that column alone: one projection for all would
        spread a column's fault over the others. A column has few directions, so it keeps those
        that a change of θ reaches only by chance. The fit's error moves the statistic along them
        by O(1/n).
        """
        terms = [term for form in self for term in form.column_terms]
        if not terms:
            return []
        form, frame = self[0], terms[0].frame
        slopes = form._weighted_field(partial(_columns, jacobian, slice(0, jacobian.size)))
        own = scores.new_zeros(jacobian.size, jacobian.size)
        for rows in form.workspace.slices_per_pass(form.n, 24 * jacobian.size * form.dim):
            local = slopes(rows).in_frame(frame).flatten(1)
            own += frame.weight * local @ local.T
        whitening = inverse_root(own, rtol=1e-11)
        projections: list[tuple[Tensor, Tensor]] = []
        for term in terms:
            unit = term.frame.weight.sqrt()
            products = term.embed(slopes, jacobian.size).fields.products.transpose(0, 1)
            whitened = unit * whitening.T @ products
            left, sizes, right = torch.linalg.svd(whitened, full_matrices=False)
            kept = sizes.square() > _BEYOND_CHANCE
            rank = max(1, int(kept.sum(1).max()))
            inverse_sizes = torch.where(kept, form.n / sizes, 0.0)[:, None, :rank]
            along = unit * term.components(scores, (right * kept[..., None])[:, :rank])
            loadings = along if form.weights is None else along * form.weights[:, None]
            projections += zip(whitening @ left[..., :rank] * inverse_sizes, loadings, strict=True)
        return projections

    @property
    def terms(self) -> list[KernelTerm]:
        return [term for form in self for term in form.terms]

    @cached_property
    def _evaluators(self) -> list[Evaluator]:
        """What serves all the terms, with shared work done once. Finding it makes the host wait."""
        return share_work(self.terms)

    def _field_sums(
        self, fields: Sequence[tuple[LazyField, int]], last_pass: bool = False
    ) -> list[list[Sums]]:
        first, evaluators = self[0], self._evaluators
        ends = list(itertools.accumulate(size for _, size in fields))
        accumulators = [each.accumulator(ends[-1]) for each in evaluators]
        features = [each.features_per_row for each in evaluators]
        row_bytes = 24 * (ends[-1] * (first.dim + 1) + max(features))
        height = max(first.workspace.tile_bytes // row_bytes, *(e.fewest_rows for e in evaluators))
        for rows in split(first.n, height):
            for (field, size), end in zip(fields, ends, strict=True):
                tile = first.weighted(field(rows), rows)
                for accumulator in accumulators:
                    accumulator.add(rows, tile, slice(end - size, end))
            if all(features):
                first.workspace.progress.reach(rows.stop / first.n)
        return self._collect([each.sums(last_pass) for each in accumulators])

    def _collect(self, sums: list[list[Sums]]) -> list[list[Sums]]:
        """The sums of each form's terms, from those that each evaluator gave."""
        terms = (term for each in self._evaluators for term in each.served())
        by_term = dict(zip(terms, itertools.chain(*sums), strict=True))
        return [[by_term[term] for term in form.terms] for form in self]


class _Apply(torch.autograd.Function):
    """A symmetric linear map is its own backward pass."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, v: Tensor, form: SteinForm) -> tuple[Tensor, Tensor]:
        ctx.form = form
        values, divergence = form.apply(y.detach(), v.detach())
        return values.clone(), divergence

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return *_Apply.apply(*gradients, ctx.form), None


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
    bytes_each = sum(term.bytes_per_image() for term in form.terms)
    for part in form.workspace.slices_to_hold(jacobian.size, bytes_each):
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
