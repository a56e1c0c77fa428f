"""The bootstraps: the rules that turn a resample into a replicate."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from .._model.derivatives import check_derivatives, directional, has_sound_derivatives
from .._model.fit import MOST_PARAMETERS, Fit, Refits
from .._model.model import AffineScores, Model, affine_scores
from .._runtime.errors import Advice
from .._runtime.tensors import inverse_root
from .._runtime.workspace import length
from .block_forms import AffineBlocks, BlockGram, is_linear
from .form import Forms, SteinForm, gram_and_loadings, statistic_gradient, statistic_hessian
from .resampling import BlockReplicator, BlockResamples, Replicates, Resamples, join_refits
from .terms import AffineField, Field, LazyField, multiplier_field, pair_with, scaled, score_field

_HELD_OUT = "Train on part of the data, and use KSDTest on the held-out rows."
_FEWEST_ROWS_WITHOUT_REFITS = 400
_VALUES_PER_PARAMETER = 20  # among the n·d in the data
_UNFITTED = 12.0  # the excess is at worst χ²₁ at the true θ


# --------------------------------------------------------------------------------------------------
# The bootstraps whose replicate is the quadratic form Q of a field, and the parametric one.
#
# Ŝ is the scores at θ̂, and J = ∂s/∂θ there. A resample has counts w and a refit θ*, or random
# signs ε. "The paper" is Baier, Brück and Reimoser, arXiv 2510.22792.
# --------------------------------------------------------------------------------------------------


class Scheme(ABC):
    """A way to imitate the statistic's null distribution, with one form for each kernel.

    Building one computes what all resamples share. It changes nothing after that.
    """

    needs_refits = True
    needs_estimator = True  # False if θ̂ may have been found in any way
    resamples_rows = True  # False if it simulates, so that an outlier cannot widen the null

    def __init__(self, fit: Fit, forms: Forms) -> None:
        self.fit = fit
        self.forms = forms

    @abstractmethod
    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        """The statistic, and the replicates of the resamples in `part`."""

    def sharing_blocks(self, draws: Resamples) -> tuple["Scheme | BlockReplicator", Resamples]:
        """What makes the replicates, and from which draws. Only the first depends on the budget."""
        return self, draws

    def observed_scores(self, kernel: int) -> Tensor:
        """The Y whose Q(Y, 1) is the statistic."""
        return self.fit.scores

    def caution(self) -> str | None:
        """A reason of the scheme's own to doubt a result that does not reject."""
        return None

    def bytes_per_replicate(self) -> int:
        """For a scheme that holds whole fields, and their images under the kernel."""
        return 96 * self.fit.model.n * (self.fit.model.dim + 2) + self._refit_bytes()

    def _statistics(self) -> Tensor:
        return self.forms.quadratic((score_field(self.fit.scores), 1)).values[:, 0]

    def _refit_bytes(self) -> int:
        weighted = 0 if self.fit.model.sample.weights is None else 24 * self.fit.model.n
        return self.fit.bytes_per_refit() + weighted if self.needs_refits else 0


class FieldScheme(Scheme):
    """A scheme whose replicate is Q of a field, which is built a few rows at a time."""

    centers_multipliers = False

    @abstractmethod
    def field(self, drawn: Tensor, refits: Refits | None, kernel: int) -> LazyField:
        """(Y, v) for what `draw` gave. Only a projection depends on the kernel."""

    @abstractmethod
    def shortcut(self, draws: BlockResamples) -> BlockReplicator | None:
        """The same replicates from the blocks' totals; None if those do not fit in memory."""

    def draw(self, draws: Resamples, part: slice) -> Tensor:
        """The (b, n) counts of a scheme that refits, or the multipliers of any other."""
        return draws.counts(part) if self.needs_refits else draws.multipliers(part)

    def shares_blocks(self, draws: Resamples) -> bool:
        """Whether the rows are dealt into blocks that share one multiplier."""
        return draws.suit_blocks(self.forms)

    def sharing_blocks(self, draws: Resamples) -> tuple[Scheme | BlockReplicator, Resamples]:
        if not self.shares_blocks(draws):
            return self, draws
        shared = BlockResamples(draws, self.fit.model.workspace, balanced=self.centers_multipliers)
        shortcut = self.shortcut(shared) if is_linear(self.forms) else None
        return shortcut or self, shared

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        drawn = self.draw(draws, part)
        refits = self.fit.refit(drawn, part.start) if self.needs_refits else None
        batches = self.forms.batches_of_fields(part)
        observed = (score_field(self.fit.scores), 1)  # it rides along, and needs no pass of its own
        found = []
        for batch in batches:
            self.fit.model.workspace.progress.narrow(batch)
            within = slice(batch.start - part.start, batch.stop - part.start)
            field = self.field(drawn[within], None if refits is None else refits.select(within), 0)
            fields = [(field, length(batch))] + [observed] * (batch == batches[-1])
            found.append(self.forms.quadratic(*fields, last_pass=batch.stop == draws.total))
        values, v_form = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
        return Replicates(values[:, -1], values[:, :-1], refits, v_form[:, -1], v_form[:, :-1])

    def bytes_per_replicate(self) -> int:
        return self.fit.model.n + self.forms.bytes_per_field() + self._refit_bytes()

    def _can_hold(self, size: int) -> bool:
        """Whether so many bytes of the blocks' totals fit in the budget."""
        return size <= self.fit.model.workspace.max_memory / 2


def _after_ones(signs: Tensor) -> Tensor:
    """The signs, after a first row of ones, which gives the statistic."""
    return torch.cat([torch.ones_like(signs[:1]), signs])


def _after_zeros(values: Tensor) -> Tensor:
    """The values, after a first row of zeros for the statistic."""
    return torch.cat([torch.zeros_like(values[:1]), values])


def _statistic_first(values: Tensor, v_form: Tensor, refits: Refits | None = None) -> Replicates:
    """From `Quadratics` whose first field is the statistic's."""
    return Replicates(values[:, 0], values[:, 1:], refits, v_form[:, 0], v_form[:, 1:])


class Wild(FieldScheme):
    """The wild bootstrap: Y = ε·Ŝ and v = ε, so a replicate is Σ εᵢεⱼhᵢⱼ/(n − 1).

    It is right for a fixed θ (Chwialkowski, Strathmann and Gretton, ICML 2016). Key et al.
    (JMLR 2025) use it at θ̂, where it imitates Z₁ alone (the paper's Remark 2 and Appendix B), and
    is conservative.
    """

    needs_refits = False
    needs_estimator = False

    def __init__(self, fit: Fit, forms: Forms) -> None:
        load = forms[0].load._replace(multiplied=True)
        super().__init__(fit, Forms(form.expecting(load) for form in forms))

    def field(self, drawn: Tensor, refits: Refits | None, kernel: int) -> LazyField:
        return multiplier_field(self.fit.scores, drawn)

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        # Cheaper than the field: each tile of h is formed once and meets B columns of ε.
        signs = _after_ones(draws.multipliers(part))
        values = self.forms.multiplied(self.fit.scores, signs).values
        return Replicates(values[:, 0], values[:, 1:])

    def shortcut(self, draws: BlockResamples) -> BlockReplicator:
        gram = BlockGram(self.forms, draws.row_blocks, self.fit.scores)

        def evaluate(signs: Tensor) -> Replicates:
            values = gram.quadratic(_after_ones(signs)).values
            return Replicates(values[:, 0], values[:, 1:])

        return BlockReplicator(draws, evaluate, gram.bytes_per_field())

    def bytes_per_replicate(self) -> int:
        return self.forms.bytes_per_multiplier()


class Recentered(FieldScheme):
    """Efron's bootstrap with a refit, centred at the data: Y = w·S(θ*) − Ŝ and v = w − 1.

    This is the paper's Algorithm 1 with two corrections (docs/method.md). Its second-order
    expansion has the limit Z₁ + Z₂ᵀZ₃ + ½·Z₃ᵀH*Z₃ of Theorem 1, with the factor ½ that the paper
    omits; and its U form pairs no row with that row's own copies. As in Corollary 1, it stays
    bounded under the alternative.
    """

    centers_multipliers = True

    def field(self, drawn: Tensor, refits: Refits | None, kernel: int) -> LazyField:
        assert refits is not None
        one = torch.where(refits.failed, torch.nan, 1.0)[:, None]  # NaN spoils a failure's Q
        affine = affine_scores(self.fit.model, refits.thetas)

        def field(rows: slice) -> Field | AffineField:
            if affine is not None:  # it is left in factors for the form to multiply out
                counts = drawn[:, rows]
                features = affine.features(self.fit.model.points[rows])
                v = counts.double().sub_(one)
                return AffineField(counts, affine.coefficients, features, self.fit.scores[rows], v)
            counts = drawn[:, rows].double()
            refitted_scores = self.fit.scores_at(refits.thetas, rows)
            if self.fit.model.domain.moving:  # a row that was left out may lie beyond the end
                refitted_scores = torch.where(counts[..., None] > 0, refitted_scores, 0.0)
            # In one pass, and stored by column as the form reads it.
            fitted = self.fit.scores[rows].T.contiguous()
            y = torch.addcmul(-fitted, counts[:, None], refitted_scores.mT).mT
            return Field(y, counts - one)

        return field

    def shares_blocks(self, draws: Resamples) -> bool:
        return refits_from_totals(self.fit) and super().shares_blocks(draws)

    def shortcut(self, draws: BlockResamples) -> BlockReplicator | None:
        """With ε = w − 1 and s(θ) = A(θ)·φ, Y is ε·Ŝ + w·(A(θ*) − A(θ̂))·φ."""
        fit = self.fit
        blocks = draws.row_blocks
        if not self._can_hold(AffineBlocks.bytes_held(self.forms, blocks.count, 1 + fit.model.dim)):
            return None
        refit = fit.refit_of_blocks(blocks)
        features = _affine(fit, fit.theta[None]).features(fit.model.points)
        form = AffineBlocks(self.forms, blocks, fit.scores, features)

        def evaluate(signs: Tensor) -> Replicates:
            refits = refit(1 + signs)
            slopes = _affine(fit, torch.cat([fit.theta[None], refits.thetas])).coefficients
            signs = torch.where(refits.failed[:, None], torch.nan, signs)
            found = form.quadratic(_after_ones(signs), _after_zeros(1 + signs), slopes - slopes[0])
            return _statistic_first(*found, refits)

        bytes_each = self.forms.bytes_per_field() + 2 * fit.bytes_per_refit()
        return BlockReplicator(draws, evaluate, bytes_each)


def refits_from_totals(fit: Fit) -> bool:
    """Whether each block's totals give both a refit and its scores."""
    return fit.can_refit_blocks and affine_scores(fit.model, fit.theta[None]) is not None


def _affine(fit: Fit, thetas: Tensor) -> AffineScores:
    """Their features are centred on the mean of the first θ."""
    scores = affine_scores(fit.model, thetas)
    assert scores is not None
    return scores


class Influence(FieldScheme):
    """A multiplier bootstrap with a linearised refit: Y = ε·Ŝ + JΔ and v = ε, with ε centred.

    Δ = meanᵢ εᵢφᵢ stands in for θ* − θ̂, where φ is the estimator's influence function. It has the
    same limit as `Recentered`, and follows the semiparametric KSD test (arXiv 2512.20007).
    """

    needs_refits = False
    centers_multipliers = True

    def __init__(self, fit: Fit, forms: Forms) -> None:
        super().__init__(fit, forms)
        check_derivatives(fit.model, fit.theta)
        self.influence = fit.influence()
        self.jacobian = fit.jacobian

    def field(self, drawn: Tensor, refits: Refits | None, kernel: int) -> LazyField:
        scores = self.fit.scores
        changes = self.influence(drawn)  # φ has mean zero, so ε needs no centring here
        sums = self.fit.model.workspace.product(drawn, scores.new_ones(len(scores), 1))
        change = partial(self.jacobian.times, changes)
        return multiplier_field(scores, drawn, change, means=sums / len(scores))

    def shortcut(self, draws: BlockResamples) -> BlockReplicator | None:
        blocks = draws.row_blocks
        model = self.fit.model
        if not self._can_hold(BlockGram.bytes_held(self.forms, blocks.count, self.jacobian.size)):
            return None
        parts = model.workspace.slices_per_pass(blocks.count, model.n)
        changes = torch.cat([self.influence(blocks.indicators(part)) for part in parts])  # (G, p)
        gram = BlockGram(self.forms, blocks, self.fit.scores, self.jacobian)

        def evaluate(signs: Tensor) -> Replicates:
            centered = signs - (signs @ blocks.sizes)[:, None] / model.n
            coefficients = torch.cat([_after_ones(centered), _after_zeros(signs @ changes)], 1)
            return _statistic_first(*gram.quadratic(coefficients))

        return BlockReplicator(draws, evaluate, gram.bytes_per_field())


class Projected(FieldScheme):
    """A wild bootstrap off the scores' tangent space: Y = ε·Ŝ − Jβ and v = ε, in the V form.

    β = A⁺·meanᵢ εᵢgᵢ, with A and g as in `gram_and_loadings`, and ε = 1 gives the statistic. The
    projection removes all that a change of θ could explain, and with it the terms in Z₃ of the
    paper's Theorem 1. So any √n-consistent fit will do.
    """

    needs_refits = False
    needs_estimator = False

    def __init__(self, fit: Fit, forms: Forms) -> None:
        # What is left after the projection can be a small difference of large terms.
        super().__init__(fit, Forms(form.exact_v_form() for form in forms))
        if len(fit.theta) > MOST_PARAMETERS:
            raise ValueError(
                f"With {len(fit.theta):,} parameters, the projection would leave the test without "
                f"power. {_HELD_OUT}"
            )
        check_derivatives(fit.model, fit.theta)
        self.jacobian = fit.jacobian
        roots, loadings, shares, excesses = zip(*map(self._projection, self.forms), strict=True)
        by_column = self.forms.column_projections(self.jacobian, fit.scores)
        projections = [*zip(roots, loadings, strict=True), *by_column]  # one for each statistic
        self.roots, self.loadings = zip(*projections, strict=True)
        self.excess = torch.stack(excesses)
        left = torch.stack(shares)
        # Below this only rounding is left. A single column always keeps its finest directions.
        self.alive = torch.cat([left, left.new_ones(len(by_column))]) > 1e-6
        self._warn_if_powerless(float(left.max()))

    def field(self, drawn: Tensor, refits: Refits | None, kernel: int) -> LazyField:
        totals = self.fit.model.workspace.product(drawn, self.loadings[kernel])
        betas = totals @ self.roots[kernel].T / self.fit.model.n
        return multiplier_field(self.fit.scores, drawn, partial(self.jacobian.times, -betas))

    def observed_scores(self, kernel: int) -> Tensor:
        ones = torch.ones_like(self.fit.scores[None, :, 0])
        y, _ = self.field(ones, None, kernel)(slice(0, self.fit.model.n))
        return y[0]

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        signs = _after_ones(draws.multipliers(part))
        product = self.fit.model.workspace.product
        totals = [product(signs, each) for each in self.loadings]
        return self._projected(self.forms.multiplied(self.fit.scores, signs).values, totals)

    def shortcut(self, draws: BlockResamples) -> BlockReplicator:
        gram = BlockGram(self.forms, draws.row_blocks, self.fit.scores)
        by_block = [draws.row_blocks.totals(each) for each in self.loadings]

        def evaluate(signs: Tensor) -> Replicates:
            signs = _after_ones(signs)
            return self._projected(
                gram.quadratic(signs).values, [signs @ each for each in by_block]
            )

        return BlockReplicator(draws, evaluate, gram.bytes_per_field() + self._totals_bytes())

    def bytes_per_replicate(self) -> int:
        return self.forms.bytes_per_multiplier() + self._totals_bytes()

    def caution(self) -> str | None:
        if self.fit.is_own or self.excess.max() < _UNFITTED:
            return None
        return (
            "A small change of the parameters would suit these rows far better, so they are not "
            "the converged fit to them that Prefitted() needs, and not rejecting says nothing. "
            "Train for longer; or, to test the model as it stands, use KSDTest on held-out rows."
        )

    def _totals_bytes(self) -> int:
        return 16 * sum(each.shape[1] for each in self.loadings)

    def _projected(self, whole: Tensor, totals: Sequence[Tensor]) -> Replicates:
        """By Pythagoras, Q is that of (ε·Ŝ, ε) less |Σᵢ εᵢRᵀgᵢ|²/n."""
        removed = torch.stack([each.square().sum(1) for each in totals]) / self.fit.model.n
        values = torch.where(self.alive[:, None], whole - removed, 0.0)
        return Replicates(values[:, 0], values[:, 1:])

    def _projection(self, form: SteinForm) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """R with RRᵀ = A⁺; the (n, p) values Rᵀgᵢ; the share of meanᵢ hᵢᵢ left; and the excess.

        The excess is what it takes off the statistic, over what it takes off a replicate.
        """
        scores = self.fit.scores
        gram, loadings = gram_and_loadings(form, self.jacobian, scores)
        root = inverse_root(gram, rtol=1e-11)
        loadings = loadings @ root
        whole = pair_with(scores[None], 1.0, form.apply_own(scores[None], 1.0)).sum()
        by_chance = loadings.norm().square()
        return root, loadings, 1 - by_chance / whole, loadings.sum(0).square().sum() / by_chance

    def _warn_if_powerless(self, left: float) -> None:
        model = self.fit.model
        many = model.traits.n_free > model.sample.effective_rows / 10
        if left < (0.3 if many else 0.003):
            text = (
                f"The {len(self.fit.theta)} parameters can explain {1 - left:.1%} of what the "
                f"kernel sees, so the projection leaves the test little or no power. {_HELD_OUT}"
            )
            model.workspace.advise(Advice("projection", text))


class Parametric(Scheme):
    """The parametric bootstrap (Key et al., JMLR 2025): n·KSD² of n draws from p_θ̂, at their refit.

    Each simulated sample is treated as the data were, so it sets its own bandwidth.
    """

    resamples_rows = False

    def __init__(self, fit: Fit, forms: Forms) -> None:
        if fit.model.sample.weights is not None:
            raise ValueError(
                "bootstrap='parametric' cannot use weights, since the model does not say what "
                "weight a simulated row would have. Use bootstrap='recentered' or 'projected'."
            )
        super().__init__(fit, forms)
        self.statistics = self._statistics()

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        points, refits = simulate_and_refit(self.fit, draws, part)
        scores = self.fit.model.with_points(points).scores(refits.thetas)
        values = self.forms.from_sums([form.sums_on(points, scores) for form in self.forms]).values
        return Replicates.of_refits(self.statistics, values, refits)


def simulate_and_refit(fit: Fit, draws: Resamples, part: slice) -> tuple[Tensor, Refits]:
    """(b, n, d) points and their fits. The data stand in for a sample that is not finite."""
    if draws.indices is not None:
        raise ValueError("bootstrap='parametric' simulates new data, so it takes no indices.")
    model = fit.model
    samples = draws.in_batches(
        "samples", lambda size, seed: model.draw(fit.theta, size, seed), part, 4 * model.dim
    )
    points = model.to_points(samples)
    spoiled = ~points.isfinite().flatten(1).all(1)
    points = torch.where(spoiled[:, None, None], model.points, points)
    refits = fit.refit_samples(points, part.start)
    return points, Refits(refits.thetas, refits.failed | spoiled, refits.reason)


def scheme_without_dear_refits(fit: Fit, *, has_many_rows: bool) -> str:
    """`recentered`, unless its refits are dear and a scheme that has none serves as well.

    Those take the fit to be linear in the rows' weights, which needs ample rows, a score that is
    smooth in θ, and a support that stays put. With many rows, any refit that reads them is dear.
    """
    model = fit.model
    if has_many_rows:
        is_worthwhile = not refits_from_totals(fit) and len(fit.theta) <= MOST_PARAMETERS
    else:
        is_worthwhile = fit.has_dear_refits and _has_ample_rows(model)
    if not is_worthwhile or model.domain.moving or not has_sound_derivatives(model, fit.theta):
        return "recentered"
    return "influence" if fit.has_influence else "projected"


def _has_ample_rows(model: Model) -> bool:
    needed = _VALUES_PER_PARAMETER * model.traits.n_free / model.dim
    return model.sample.effective_rows >= max(_FEWEST_ROWS_WITHOUT_REFITS, needed)


class NullFields:
    """The fields of a run's resamples, for the band round a witness.

    A scheme that has none of its own borrows those of `recentered`. `refits` are the run's own,
    where it has any. The fields have a multiplier for each row, so the refits of a run whose rows
    shared their counts are of no use here.
    """

    def __init__(self, scheme: Scheme, draws: Resamples, refits: Refits | None) -> None:
        fit = scheme.fit
        self.scheme = scheme if isinstance(scheme, FieldScheme) else Recentered(fit, scheme.forms)
        self.draws = draws
        self.workspace = fit.model.workspace
        shared = isinstance(scheme, FieldScheme) and scheme.shares_blocks(draws)
        if refits is not None and scheme.resamples_rows and not shared:
            self.refits = refits

    @cached_property
    def refits(self) -> Refits | None:
        if not self.scheme.needs_refits:
            return None
        fit = self.scheme.fit
        return join_refits([fit.refit(self.draws.counts(p), p.start) for p in self._parts(0)])

    def chunks(self, kernel: int, extra_bytes: int) -> Iterator[tuple[LazyField, int]]:
        """Each chunk's field and size. The caller holds `extra_bytes` for each resample."""
        for part in self._parts(extra_bytes):
            refits = None if self.refits is None else self.refits.select(part)
            drawn = self.scheme.draw(self.draws, part)
            yield self.scheme.field(drawn, refits, kernel), length(part)

    def _parts(self, extra_bytes: int) -> list[slice]:
        bytes_each = self.scheme.bytes_per_replicate() + extra_bytes
        return self.workspace.slices_to_hold(self.draws.total, bytes_each)


# --------------------------------------------------------------------------------------------------
# The bootstraps that expand the statistic in θ, as the paper does; and the table of all schemes.
#
# A resample has counts w and a refit θ*, and Δ = θ* − θ̂. U is the mean over the data's pairs, and
# U* that over the resample's. h̃ᵢⱼ = hᵢⱼ − h̄ᵢ − h̄ⱼ + h̄ is the core centred under the data.
# --------------------------------------------------------------------------------------------------


class Naive(Scheme):
    """n·U*[h̃] at θ*: the bootstrap of Arcones and Giné (1992), with a refit.

    By the paper's Proposition 1 it imitates Z₁ alone, and so misses the effect of estimation.
    """

    def __init__(self, fit: Fit, forms: Forms) -> None:
        super().__init__(fit, forms)
        self.statistics = self._statistics()
        self.rows = forms.with_single_columns()

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        counts = draws.counts(part)
        refits = self.fit.refit(counts, part.start)
        values = self._values(counts.double(), refits.thetas)
        return Replicates.of_refits(self.statistics, torch.stack(values), refits)

    def _values(self, counts: Tensor, thetas: Tensor) -> list[Tensor]:
        """The replicates under each form."""
        scores = self.fit.model.scores(thetas)
        return [_CenteredCore(form, scores).resampled(counts, copies=True) for form in self.rows]


class Published(Naive):
    """n·U*[h̃] + n·Δᵀ(U*[∇h at θ*] − U[∇h at θ̂]): the paper's Theorem 3 and Algorithm 1.

    It imitates the limit without the factor ½, and pairs a row with its own copies. Both make it
    conservative (docs/method.md).
    """

    def __init__(self, fit: Fit, forms: Forms) -> None:
        super().__init__(fit, forms)
        check_derivatives(fit.model, fit.theta)
        self.gradients = [statistic_gradient(form, fit.model, fit.theta) for form in self.rows]

    def _values(self, counts: Tensor, thetas: Tensor) -> list[Tensor]:
        model = self.fit.model
        changes = thetas - self.fit.theta
        passes = model.row_batches(len(thetas), order=2)
        parts = [directional(model, thetas, changes, rows) for rows in passes]
        scores = torch.cat([part for part, _ in parts], 1)
        score_changes = torch.cat([part for _, part in parts], 1)
        values = []
        for form, gradient in zip(self.rows, self.gradients, strict=True):
            resampled = _CenteredCore(form, scores).resampled(counts, score_changes, copies=True)
            values.append(resampled - changes @ gradient)
        return values


class Taylor(Published):
    """Theorem 3 of the paper with both corrections. All is at θ̂, and sums are over i ≠ j:

    (n − 1)·T = Σ (wᵢ − 1)(wⱼ − 1)·h̃ᵢⱼ + Δᵀ Σ (wᵢwⱼ − 1)·∇hᵢⱼ + ½·Δᵀ (Σ ∇²hᵢⱼ) Δ
    """

    def __init__(self, fit: Fit, forms: Forms) -> None:
        super().__init__(fit, forms)
        self.jacobian = fit.jacobian
        self.cores = [_CenteredCore(form, fit.scores[None]) for form in self.rows]
        self.hessians = [statistic_hessian(form, self.jacobian) for form in self.rows]

    def _values(self, counts: Tensor, thetas: Tensor) -> list[Tensor]:
        changes = thetas - self.fit.theta
        score_changes = self.jacobian.times(changes, slice(0, self.fit.model.n))
        values = []
        for core, gradient, hessian in zip(self.cores, self.gradients, self.hessians, strict=True):
            first_order = core.resampled(counts, score_changes, copies=False) - changes @ gradient
            values.append(first_order + (changes @ hessian * changes).sum(1) / 2)
        return values


class _CenteredCore:
    """h̃ for (b, n, d) scores, or for one set of them that serves every resample."""

    def __init__(self, form: SteinForm, scores: Tensor) -> None:
        self.form = form
        self.scores = scores
        self.row_sums = pair_with(scores, 1.0, form.apply(scores, 1.0))  # Σⱼ hᵢⱼ
        self.own_image = form.apply_own(scores, 1.0)
        self.own = pair_with(scores, 1.0, self.own_image)  # hᵢᵢ
        # As Σv = 0, centring h changes Σ_{i≠j} vᵢvⱼhᵢⱼ by Σᵢ vᵢ²(2h̄ᵢ − h̄), and Σᵢⱼ not at all.
        row_means = (self.row_sums + self.own) / form.n
        self.centering = (2 * row_means - row_means.mean(1, keepdim=True)) * form.unbiased

    def resampled(
        self, counts: Tensor, score_changes: Tensor | None = None, *, copies: bool
    ) -> Tensor:
        """Σ vᵢvⱼh̃ᵢⱼ + Δᵀ Σ wᵢwⱼ∇hᵢⱼ over the form's pairs and its divisor, with v = w − 1.

        `score_changes` is JΔ. With `copies`, the U form also pairs each row with its own copies,
        as U* does.
        """
        v = counts - 1
        image = self.form.apply(scaled(counts, self.scores), counts)
        weighted_sums = pair_with(self.scores, 1.0, image)  # Σⱼ wⱼhᵢⱼ
        by_row = v * (weighted_sums - self.row_sums + v * self.centering)
        copies = copies and self.form.unbiased  # the V form has those pairs already
        if copies:
            by_row += (v.square() - counts) * (self.own - self.centering)
        total = by_row.sum(1)
        if score_changes is not None:
            partners = image.values + scaled(v, self.own_image.values) if copies else image.values
            total += 2 * (scaled(counts, score_changes) * partners).sum((1, 2))
        return total / self.form.divisor


SCHEMES: dict[str, type[Scheme]] = {
    "recentered": Recentered,
    "influence": Influence,
    "projected": Projected,
    "parametric": Parametric,
    "taylor": Taylor,
    "published": Published,
    "naive": Naive,
    "wild": Wild,
}
