"""The composite KSD test of Baier, Brück and Reimoser (arXiv 2510.22792), from top to bottom.

The null hypothesis is that the rows X₁, …, Xₙ are draws of P_θ for some θ. With the score
s = ∇ₓ log p_θ and a kernel k, the Stein kernel is the paper's equation (3),

    h_θ(x, y) = s(x)ᵀs(y)·k(x, y) + s(x)ᵀ∇ᵧk(x, y) + s(y)ᵀ∇ₓk(x, y) + tr ∇ₓ∇ᵧk(x, y).

Its mean under the data's law is KSD², equation (2), which is 0 only if that law is P_θ. `run_test`
follows Algorithm 1, and each step has a section below.

    1. Read      the input: an i.i.d. sample
    2. Fit       line 1: θ̂
    3. Resample  line 1: the statistic n·KSD² = Σ_{i≠j} h_θ̂(Xᵢ, Xⱼ) / (n − 1), by equation (1)
                 lines 2 to 5: its replicates T⁽¹⁾, …, T⁽ᴮ⁾, which Corollary 1 justifies
    4. Decide    the output: reject if the statistic is above the replicates' 1 − α quantile

Then come the reasons to doubt a result, the public classes, and the limit law of Theorem 1. The
bootstrap has two corrections to the one printed, which docs/method.md explains.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ._data.checks import autocorrelation_time, interleaved_rows, low_precision, understated_grid
from ._data.reading import Options, read_chains, read_sample
from ._data.sample import Sample, join_samples, with_fields, with_scaled_weights
from ._data.tables import flatten_rows
from ._ksd import advice
from ._ksd.bootstraps import SCHEMES, Scheme, scheme_without_dear_refits
from ._ksd.form import SteinForm, gram_and_loadings
from ._ksd.kernel_choice import (
    DEFAULT_MAX_EXACT_ROWS,
    JOINT_ONLY,
    MANY_COLUMNS,
    KernelChoice,
    WeightedKernel,
    build_forms,
    by_features,
    choose_kernels,
    kernel_labels,
    members_for,
    require_tractable,
    scaled_variances,
    shares_of_alpha,
    whitens,
)
from ._ksd.limit import LimitLaw
from ._ksd.resampling import Decision, Replicates, Resamples, join_replicates, judge, replicate
from ._ksd.result import ResamplingTest, TestResult, describe_fit, options_of, report, with_columns
from ._model.blind_spots import hidden_boundary, unseen_mode_weights, unsound_rejection
from ._model.derivatives import check_derivatives
from ._model.fit import Fit, UnchangedFit
from ._model.intervals import Dequantizer
from ._model.model import Model, require_finite_scores, require_refittable, require_sound_scores
from ._model.suitability import (
    degrees,
    is_continuous,
    many_parameters,
    require_rows,
    require_spread,
    ties,
)
from ._runtime.errors import Advice, one_of, positive_int, probability
from ._runtime.modules import plain_autograd
from ._runtime.objects import device_of
from ._runtime.processes import ONE_PROCESS, Processes, require_group
from ._runtime.seeds import Rng, draw_seed
from ._runtime.workspace import DEFAULT_MAX_MEMORY, Workspace
from .estimators import Estimator, MaximumLikelihood, ScoreMatching
from .estimators._base import can_refit, changes_buffers, fit_model
from .estimators._public import as_estimator
from .estimators._recorded import fit_on_grid
from .families import Family
from .families._automatic import as_family
from .families._by_row import by_row
from .kernels import ColumnKernel, Kernel, SumKernel
from .kernels._base import require_kernel

_DOUBTED = 0.1  # checking a rejection takes many draws, too many to spend at any alpha
_MOST_ROWS = 10_000


@dataclass
class Plan(Options):
    """The arguments of `CompositeKSDTest` and `KSDTest`, already checked."""

    family: Family
    estimator: Estimator | None = None  # None for a fixed model
    kernel: KernelChoice = None
    _: KW_ONLY
    bootstrap: str = "wild"
    statistic: str = "u"
    max_exact_rows: int = DEFAULT_MAX_EXACT_ROWS
    flip_probability: float | str | None = None
    random_features: int | None = None  # how many stand in for each kernel, if any do
    chains: bool = False
    may_simulate: bool = False  # whether a small sample gets the parametric bootstrap instead
    may_linearize: bool = False  # whether "recentered" gives way where its refits are dear
    may_aggregate: bool = False  # whether the default kernel gives way on many columns
    checks_scores_later: bool = False  # as in `Needs`
    processes: Processes = ONE_PROCESS  # the ranks that share the work of one call

    def read(self, x: Any, context: Any = None, weights: Any = None) -> Sample:
        """One rank's rows, so their weights are not yet scaled."""
        omit, device = self.nan_policy == "omit", device_of(self.family)
        if self.chains:
            return read_chains(x, context, weights, omit, device)
        return with_fields(read_sample(x, context, omit=omit, device=device), weights=weights)

    def plain_kernels(self) -> list[Kernel]:
        """The kernels before they adapt to the scores."""
        return choose_kernels(self.kernel, whitens(self.family, self.estimator is not None))

    @property
    def adapts_kernels(self) -> bool:
        return self.kernel is None or isinstance(self.kernel, str)

    @property
    def has_independent_rows(self) -> bool:
        return self.flip_probability is None and not self.chains


@dataclass(frozen=True)
class Run:
    """A decision, with what it was made from."""

    plan: Plan
    scheme: Scheme
    draws: Resamples
    replicates: Replicates
    decision: Decision


@dataclass(frozen=True)
class ReportedRun(Run):
    result: TestResult


def run_test(plan: Plan, x: Any, context: Any, weights: Any, rng: Rng, indices: Any) -> ReportedRun:
    """Algorithm 1."""
    with plan.processes.failing_together():
        sample, seed = read_step(plan, x, context, weights, rng)
        family, sample = by_row(plan.family, sample)
        plan = replace(plan, family=family)
        workspace = plan.workspace(sample, quiet=plan.processes.rank > 0)
        require_affordable(plan, sample)
        fit = fit_sample(plan, sample, workspace, seed)
        return conclude(plan, fit, seed, indices)


# --------------------------------------------------------------------------------------------------
# 1. Read: the sample X₁, …, Xₙ
# --------------------------------------------------------------------------------------------------


def read_step(plan: Plan, x: Any, context: Any, weights: Any, rng: Rng) -> tuple[Sample, int]:
    """Every rank's rows, in rank order, and the first rank's seed."""
    own = plan.read(x, context, weights)
    shards = plan.processes.exchange((own, draw_seed(rng)), own.x.device)
    joined = replace(join_samples([sample for sample, _ in shards]), given_device=own.given_device)
    return with_scaled_weights(joined), shards[0][1]


def require_affordable(plan: Plan, sample: Sample) -> None:
    if len(sample) <= plan.max_exact_rows:
        return
    own_kernel = getattr(plan.estimator, "kernel", None)
    kernels = plan.plain_kernels() + ([own_kernel] if isinstance(own_kernel, Kernel) else [])
    require_tractable(kernels, len(sample), sample.x[0].numel(), plan.max_exact_rows, low_rank=True)


# --------------------------------------------------------------------------------------------------
# 2. Fit: θ̂ (Algorithm 1, line 1), and the scores s(Xᵢ) there
# --------------------------------------------------------------------------------------------------


def fit_sample(
    plan: Plan,
    sample: Sample,
    workspace: Workspace,
    seed: int,
    *,
    needs_score: bool = True,
    scores: Tensor | None = None,
) -> Fit:
    """Try the family on the rows, see that they suit each other, and fit."""
    model = model_step(plan, sample, workspace, needs_score=needs_score)
    check_suitability(plan, sample, model, seed, needs_score)
    return fit_step(plan, model, seed, scores=scores)


def model_step(
    plan: Plan, sample: Sample, workspace: Workspace, *, needs_score: bool = True
) -> Model:
    """The family on its data; a copy of it, if it is to be fitted."""
    require_rows(len(sample), 1)
    workspace.max_exact_rows = plan.max_exact_rows
    model = Model(
        plan.family,
        plan.with_grid(sample, workspace.advise),
        workspace,
        fitted=plan.estimator is not None,
        whole_state=plan.estimator is not None and changes_buffers(plan.estimator),
        needs_score=needs_score,
        checks_later=plan.checks_scores_later,
    )
    if plan.estimator is not None:
        require_refittable(model)
        require_rows(model.n, model.traits.fewest_rows, f" to fit {plan.family!r}")
    return model


def check_suitability(
    plan: Plan, given: Sample, model: Model, seed: int, needs_score: bool
) -> None:
    """Refuse rows that no density can have produced, and warn of those that it hardly can."""
    sample, advise = model.sample, model.workspace.advise
    require_rows(model.n)
    advise(degrees(given, model))
    if is_continuous(model):
        refits = plan.estimator is not None and can_refit(plan.estimator)
        points = Dequantizer(model, seed).points() if _is_on_grid(model) else model.points
        # Rows may all share one limit. That no event came is then evidence enough.
        if refits or sample.censored is None or not sample.censored.all():
            require_spread(model.with_points(points), needs_score, refits)
        are_independent = plan.has_independent_rows and sample.groups is None
        advise(low_precision(sample) or ties(model, are_independent))
        advise(understated_grid(sample))
    if plan.estimator is not None:
        advise(many_parameters(model.traits.n_free, round(sample.effective_rows), model.dim))


def fit_step(plan: Plan, model: Model, seed: int, *, scores: Tensor | None = None) -> Fit:
    """θ̂ and the scores there. A fixed model's `scores` may be known already."""
    if _is_on_grid(model):
        fit = _fit_on_grid(plan, model, seed)
    else:
        fit = _fit(plan, model, seed) if scores is None else UnchangedFit(model, scores)
    if model.no_score is None:
        require_finite_scores(fit.scores, model.sample.positions())
    return fit


def _fit(plan: Plan, model: Model, seed: int) -> Fit:
    if plan.estimator is None:
        return fixed_fit(model, plan.processes)
    # A narrow kernel would outweigh the rest of the grid, so an estimator gets the default.
    kernels = (replace(plan, kernel=None) if plan.adapts_kernels else plan).plain_kernels()
    return fit_model(plan.estimator, model, SumKernel(*kernels), seed)


def fixed_fit(model: Model, processes: Processes = ONE_PROCESS) -> Fit:
    """The ranks divide the passes through the model, which may be a large network."""
    if model.no_score is not None:
        return UnchangedFit(model)
    share = model.scores(model.initial[None], processes.share(model.n))[0]
    scores = torch.cat(processes.exchange(share, share.device))
    require_sound_scores(model, scores)
    return UnchangedFit(model, scores)


def _is_on_grid(model: Model) -> bool:
    """Whether rounded values stand in for a density's. Censored rows must be completed first."""
    sample = model.sample
    return sample.grid is not None and sample.censored is None and model.domain.discrete is None


def _fit_on_grid(plan: Plan, model: Model, seed: int) -> Fit:
    if plan.estimator is None or not can_refit(plan.estimator):
        return _fit(plan, _dequantized(model, model.initial, seed), seed)
    dequantizer = Dequantizer(model, seed)
    evenly_spread = model.with_points(dequantizer.points())
    return fit_on_grid(_fit(plan, evenly_spread, seed), dequantizer)


def _dequantized(model: Model, theta: Tensor, seed: int) -> Model:
    """With each rounded value moved within its cell, as the model at θ would place it."""
    dequantizer = Dequantizer(model, seed)
    if model.traits.has_density or model.no_score is None:  # a sampler says nothing of that
        dequantizer.settle(theta)
    return model.with_points(dequantizer.points())


def completed_fit(fit: Fit, x: Tensor, seed: int) -> Fit:
    """A censored sample's θ̂ on (n, D) rows that have a draw in place of each censored value.

    It cannot refit, so its Stein step needs the `projected` bootstrap, or `wild` if θ is empty.
    """
    sample = fit.model.sample
    assert sample.censored is not None
    is_drawn = flatten_rows(sample.censored) != 0
    rows = torch.where(is_drawn, sample.record(x), flatten_rows(sample.x))
    model = fit.model.with_points(torch.where(is_drawn, fit.model.to_points(x), fit.model.points))
    model.sample = replace(sample, x=rows.view_as(sample.x), censored=None)
    model = _dequantized(model, fit.theta, seed) if _is_on_grid(model) else model
    completed = UnchangedFit(model, theta=fit.theta)
    completed.is_own = fit.is_own
    return completed


# --------------------------------------------------------------------------------------------------
# 3. Resample: the statistic (line 1) and its replicates (lines 2 to 5)
# --------------------------------------------------------------------------------------------------


def stein_step(plan: Plan, fit: Fit, seed: int, indices: Any = None) -> Run:
    """Resample and decide. Each rank builds the same scheme, and takes a share of the draws."""
    assert fit.model.sample.censored is None, "a limit is no draw of the model: see `completed_fit`"
    plan = _with_scheme_chosen(plan, fit) if indices is None else plan
    if plan.may_aggregate and fit.model.dim >= MANY_COLUMNS:
        plan = replace(plan, kernel="aggregate")
    draws = make_draws(plan, fit.model, seed, indices)  # line 3
    scheme, members = make_scheme(plan, fit)
    own = plan.processes.share(draws.total)
    share = replicate(*scheme.sharing_blocks(draws), own, fit.model.workspace)  # line 4
    replicates = _join_shares(plan.processes.exchange((draws.total, share), fit.scores.device))
    decision = judge(replicates, plan.alpha, scheme.forms, shares_of_alpha(members))
    return Run(plan, scheme, draws, replicates, decision)


def _with_scheme_chosen(plan: Plan, fit: Fit) -> Plan:
    """The default, now that the fit is known. It depends on counts, and never on a clock."""
    if plan.may_simulate and _is_better_simulated(fit):
        return replace(plan, bootstrap="parametric")
    if plan.may_linearize and plan.bootstrap == "recentered":
        has_many_rows = plan.random_features is not None
        return replace(plan, bootstrap=scheme_without_dear_refits(fit, has_many_rows=has_many_rows))
    return plan


def _is_better_simulated(fit: Fit) -> bool:
    """A sampler that comes with an unnormalised density may be slow, or only approximate."""
    model = fit.model
    is_small = model.n < advice.SMALL_SAMPLE and model.sample.weights is None
    return is_small and model.traits.normalized and model.can_sample(fit.theta)


def make_draws(plan: Plan, model: Model, seed: int, indices: Any = None) -> Resamples:
    """The B resamples of the rows, or as many rows of random signs."""
    if not plan.has_independent_rows and indices is not None:
        raise ValueError("indices would replace the dependent signs that a chain needs.")
    flips = None if plan.has_independent_rows else flip_probabilities(plan.flip_probability, model)
    return Resamples.of(model.sample, plan.n_resamples, seed, indices, flips)


def flip_probabilities(stated: float | str | None, model: Model) -> Tensor | float:
    """The chance that a resample's sign changes at a row. Each chain starts with a fresh sign.

    Signs must stay alike for longer than the rows do, yet change often within the sample. A run
    length of √(n·(τ − 1)) balances the two, where τ is the autocorrelation time.
    """
    if isinstance(stated, float):
        chance = stated
    else:
        chance = 1 / (2 + (model.n * max(autocorrelation_time(model.points) - 1, 0)) ** 0.5)
    starts = model.sample.chain_starts
    return chance if starts is None else torch.where(starts, 0.5, chance)


def make_scheme(plan: Plan, fit: Fit) -> tuple[Scheme, list[WeightedKernel]]:
    """What turns a resample into a replicate: the refit θ*, and the quadratic form in h."""
    members = members_for(plan.kernel, plan.statistic, fit)
    if plan.random_features is not None:  # the plan is to keep the cost of a large sample low
        members = by_features(members, plan.random_features)
    return SCHEMES[plan.bootstrap](fit, build_forms(members, fit, plan.n_resamples)), members


def _join_shares(shares: list[tuple[int, list[Replicates]]]) -> Replicates:
    replicates = join_replicates([chunk for _, chunks in shares for chunk in chunks])
    for total, chunks in shares[1:]:
        slack = 1e-3 * float(replicates.values.nanmedian().abs())
        found = [chunk.statistics for chunk in chunks]
        alike = all(torch.allclose(each, replicates.statistics, 1e-2, slack) for each in found)
        if total != shares[0][0] or not alike:
            raise ValueError("The ranks disagree. Each must pass the same model and options.")
    return replicates


# --------------------------------------------------------------------------------------------------
# 4. Decide: the p-value is (1 + #{T⁽ᵇ⁾ ≥ statistic}) / (1 + B)
# --------------------------------------------------------------------------------------------------


def conclude(plan: Plan, fit: Fit, seed: int, indices: Any = None) -> ReportedRun:
    """Resample, decide, and report with the reasons to doubt the result."""
    run = stein_step(plan, fit, seed, indices)
    model = fit.model
    _advise_on(run)
    name = "KSD test" if plan.estimator is None else "Composite KSD test"
    tested = describe_fit(name, plan.family, fit)
    labels = kernel_labels([form.kernel for form in run.scheme.forms])
    labels.append("ColumnKernel, worst column")  # the aggregate alone has a p-value for it
    result = report(run.decision, model.sample, model.workspace, tested, run.plan.bootstrap, labels)
    result = with_columns(result, run.decision, model, run.plan.kernel)
    return ReportedRun(**vars(run), result=result)


# --------------------------------------------------------------------------------------------------
# Reasons to doubt a result
# --------------------------------------------------------------------------------------------------


def _advise_on(run: Run) -> None:
    plan, fit, pvalue, seed = run.plan, run.scheme.fit, run.decision.pvalue, run.draws.seed
    model, advise = fit.model, fit.model.workspace.advise
    rejected = pvalue <= min(plan.alpha, _DOUBTED)
    advice.check_rows(fit, seed, rejected=rejected, are_chains=not plan.has_independent_rows)
    if not plan.has_independent_rows:
        if model.context is None:
            advise(interleaved_rows(model.points, seed))
        if not isinstance(plan.flip_probability, float):
            advise(advice.short_chain(model.n, autocorrelation_time(model.points)))
    if not plan.adapts_kernels:
        for kernel, variances in scaled_variances(plan.plain_kernels(), model.points):
            advise(advice.odd_bandwidth(kernel, variances, model.n))
    advise(hidden_boundary(model, fit.theta))
    if pvalue <= plan.alpha:
        advise(advice.grid_doubt(fit))
    if pvalue > plan.alpha and not model.traits.normalized:
        advise(unseen_mode_weights(model, fit.theta, fit.scores))
    if rejected:
        advise(unsound_rejection(model, fit.theta, fit.scores, seed))
        if plan.bootstrap in ("recentered", "influence"):
            advise(advice.narrow_rejection(model.sample, pvalue, plan.alpha))
    elif pvalue > plan.alpha and run.scheme.resamples_rows:
        doubt = scheme_doubt(run) or advice.dominant_row(model)
        if doubt is None and not isinstance(plan.kernel, str):  # an aggregate has a V form already
            doubt = advice.hidden_by_u_form(run.replicates, len(run.scheme.forms), plan.alpha)
        advise(doubt)


def scheme_doubt(run: Run) -> Advice | None:
    """For a run that does not reject."""
    text = run.scheme.caution()
    return Advice("scheme", text) if text else None


# --------------------------------------------------------------------------------------------------
# The public tests
# --------------------------------------------------------------------------------------------------


class SteinTest(ResamplingTest):
    """What the two public tests share."""

    family: Family
    _adaptive: tuple[str | None, list[str]] | None = None  # None or "aggregate", and its kernels

    def forward(
        self,
        x: Any,
        *,
        rng: Rng = None,
        indices: Any = None,
        context: Any = None,
        weights: Any = None,
    ) -> TestResult:
        """Run the test.

        Args:
            x: n rows, of shape (n,), (n, d) or (n, *event): a tensor, array, DataFrame or list.
            rng: an int or a `torch.Generator`; None follows `torch.manual_seed`.
            indices: (B, n) resamples to use in place of random ones. A scheme that draws
                multipliers uses each row's count less 1.
            context: for a conditional model, what each row is conditioned on.
            weights: how much of the population each row stands for, as survey, importance or
                event weights do. They may be negative, and their scale does not matter. A row
                of weight 0 is omitted. For counts of repeats, repeat the rows instead.
        """
        return run_of(self, x, context, rng, indices, weights).result

    def _configure(
        self, kernel: KernelChoice, whiten: bool, statistic: str, max_exact_rows: int, group: Any
    ) -> None:
        self.kernels = nn.ModuleList(choose_kernels(kernel, whiten))
        if kernel is None or isinstance(kernel, str):
            self._adaptive = (kernel, kernel_labels(self._kernels()))
        self.statistic = one_of("statistic", statistic, ("u", "v"))
        self.max_exact_rows = positive_int("max_exact_rows", max_exact_rows)
        self.process_group = require_group(group)

    def _kernels(self) -> list[Kernel]:
        return [require_kernel(kernel) for kernel in self.kernels]

    def _kernel_choice(self) -> KernelChoice:
        """The argument as given, unless the user has changed the kernels since."""
        if self._adaptive is None or self._adaptive[1] != kernel_labels(self._kernels()):
            return self._kernels()
        is_old = self._adaptive[0] == "aggregate" and not isinstance(self.kernels[-1], ColumnKernel)
        return JOINT_ONLY if is_old else self._adaptive[0]

    def _own_options(self) -> dict[str, Any]:
        """The arguments of `Plan` that only this kind of test has."""
        raise NotImplementedError


class CompositeKSDTest(SteinTest):
    """Could any member of `family` have produced the data?

    It fits θ, computes n·KSD² at θ̂, and calibrates that by a bootstrap that allows for the fit
    (Baier, Brück and Reimoser, arXiv 2510.22792, with the corrections in docs/method.md).

    Args:
        family: a `Family`, or a module with `log_prob` or whose call returns a `Distribution`.
            θ is its parameters that require grad. A copy is fitted.
        estimator: an `Estimator`, or a function `fit(model, x)` that trains in place. None is
            maximum likelihood for a normalised family, and score matching for any other.
        kernel: a `Kernel`; a list of them; "aggregate", for Gaussian kernels from fine to wide, on
            whole rows and on each column; or None, for one of middling width on whole rows. The
            last two balance the scores, so that no direction drowns the others; for a `Gaussian`
            whose covariance is fitted, they whiten.
        bootstrap: "recentered", "projected", "influence", "parametric", "taylor", "published",
            "naive" or "wild". None is "recentered", with these exceptions, and the result names
            the one that ran. It is "influence" where refits are dear, the rows are ample and the
            score is smooth in θ; "projected" with `Prefitted()`; and "parametric" for fewer than
            100 rows of a normalised family that can be sampled, and is fitted by
            `MaximumLikelihood` or `ScoreMatching`.
        statistic: "u" or "v". "projected" always uses "v".
        n_resamples: B, the number of replicates.
        alpha: the level of `reject`.
        nan_policy: "raise", or "omit" to drop and count the rows that are not finite.
        progress: whether a run of more than three seconds shows a bar.
        max_memory: the budget for working memory, in bytes or as a text such as "2GB".
        max_exact_rows: above this n, a test that would visit every pair of rows is refused.
            `RandomFeatures`, `ColumnKernel` and kernels of low rank (most in one or two columns)
            are not.
        process_group: a `torch.distributed` group. Each rank passes its own rows, and all get
            the result for the rows of all.
        resolution: the step of the grid on which x was recorded: a number, or one for each
            column, with 0 for one that was not rounded. Each value is spread over its cell as the
            fitted model would spread it.
        rounding: "nearest", "up" or "down": how values were put on that grid.

    >>> from torchksd.datasets import load_faithful
    >>> from torchksd.families import Gaussian
    >>> CompositeKSDTest(Gaussian(2))(load_faithful(), rng=0).pvalue
    0.001
    """

    _bootstrap_is_default = False  # as for a test that was pickled before it could choose

    def __init__(
        self,
        family: Any,
        estimator: Any = None,
        kernel: KernelChoice = None,
        *,
        bootstrap: str | None = None,
        statistic: str = "u",
        n_resamples: int = 999,
        alpha: float = 0.05,
        nan_policy: str = "raise",
        progress: bool = True,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        max_exact_rows: int = DEFAULT_MAX_EXACT_ROWS,
        process_group: Any = None,
        resolution: Any = None,
        rounding: str = "nearest",
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory, resolution, rounding)
        self.family = as_family(family)
        self.estimator = as_estimator(estimator, self.family)
        whiten = whitens(self.family, fitted=True)
        self._configure(kernel, whiten, statistic, max_exact_rows, process_group)
        default = default_bootstrap(self.estimator)
        self.bootstrap = one_of("bootstrap", default if bootstrap is None else bootstrap, SCHEMES)
        self._bootstrap_is_default = bootstrap is None
        if SCHEMES[self.bootstrap].needs_estimator and not can_refit(self.estimator):
            raise ValueError(
                f"bootstrap={bootstrap!r} needs an estimator that it can run, and Prefitted() has "
                "none. Use bootstrap='projected', or pass an estimator."
            )

    def _own_options(self) -> dict[str, Any]:
        may_choose = self._bootstrap_is_default and self.bootstrap == "recentered"
        # Any other estimator would have to refit the simulated samples one by one.
        refits_cheaply = type(self.estimator) in (MaximumLikelihood, ScoreMatching)
        return {
            "estimator": self.estimator,
            "bootstrap": self.bootstrap,
            "may_simulate": may_choose and refits_cheaply,
            "may_linearize": may_choose,
        }


def default_bootstrap(estimator: Estimator | None) -> str:
    if estimator is None:
        return "wild"
    return "recentered" if can_refit(estimator) else "projected"


class KSDTest(SteinTest):
    """Could this one model have produced the data?

    It ranks n·KSD² = Σ_{i≠j} h(xᵢ, xⱼ)/(n − 1) among the same sums with random signs εᵢεⱼ: the
    wild bootstrap (Chwialkowski, Strathmann and Gretton, ICML 2016). The model may be of any size,
    but must not have been fitted to these rows.

    Args:
        model: a `Family`, a `Distribution`, or a module with `log_prob` or whose call returns a
            `Distribution`.
        flip_probability: for correlated rows in order, such as one MCMC chain: the chance that
            a resample's sign changes from one row to the next, or "auto" to set it from the
            rows' autocorrelation. None is for independent rows.
        chains: x holds independent chains, with shape (chains, draws, *event) as in ArviZ.
            `flip_probability` is then "auto" unless it is given.

    The other arguments are those of `CompositeKSDTest`.

    >>> import torch
    >>> x = torch.randn(200, generator=torch.Generator().manual_seed(0))
    >>> KSDTest(torch.distributions.Normal(1.0, 1.0))(x, rng=0).reject
    True
    """

    chains = False

    def __init__(
        self,
        model: Any,
        kernel: KernelChoice = None,
        *,
        statistic: str = "u",
        n_resamples: int = 999,
        alpha: float = 0.05,
        flip_probability: float | str | None = None,
        nan_policy: str = "raise",
        progress: bool = True,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        max_exact_rows: int = DEFAULT_MAX_EXACT_ROWS,
        process_group: Any = None,
        resolution: Any = None,
        rounding: str = "nearest",
        chains: bool = False,
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory, resolution, rounding)
        self.family = as_family(model)
        self._configure(kernel, False, statistic, max_exact_rows, process_group)
        if isinstance(flip_probability, str):
            one_of("flip_probability", flip_probability, ("auto",))
        elif flip_probability is not None:
            flip_probability = probability("flip_probability", flip_probability)
        self.flip_probability = flip_probability
        self.chains = bool(chains)

    def _own_options(self) -> dict[str, Any]:
        return {"flip_probability": self.flip_probability, "chains": self.chains}


def plan_of(test: SteinTest) -> Plan:
    options = options_of(test) | test._own_options()
    options |= {"statistic": test.statistic, "max_exact_rows": test.max_exact_rows}
    return Plan(test.family, kernel=test._kernel_choice(), **options)


def run_of(
    test: SteinTest,
    x: Any,
    context: Any,
    rng: Rng,
    indices: Any = None,
    weights: Any = None,
    *,
    may_aggregate: bool = False,
) -> ReportedRun:
    with plain_autograd():
        plan = replace(plan_of(test), may_aggregate=may_aggregate)
        plan.processes = Processes(test.process_group, test.family, x)
        return run_test(plan, x, context, weights, rng, indices)


# --------------------------------------------------------------------------------------------------
# The limit law (Theorem 1)
# --------------------------------------------------------------------------------------------------


def limit_law(
    family: Any, x: Any, estimator: Any = None, kernel: Kernel | None = None, *, context: Any = None
) -> LimitLaw:
    """Estimate the limit of the U-statistic n·KSD² at θ̂. Arguments as in `CompositeKSDTest`.

    >>> from torchksd.families import Gaussian
    >>> draws = limit_law(Gaussian(1), Gaussian(1).sample(200, rng=0)).sample(5000, rng=0)
    >>> bool(draws.total.mean() < draws.degenerate.mean())
    True
    """
    with plain_autograd():
        family = as_family(family)
        sample = read_sample(x, context, device=device_of(family))
        n = len(sample)
        if n > _MOST_ROWS:
            raise ValueError(
                f"limit_law decomposes an n×n matrix; pass at most {_MOST_ROWS:,} rows, not {n:,}."
            )
        plan = Plan(family, as_estimator(estimator, family), kernel)
        fit = fit_sample(plan, sample, plan.workspace(sample), seed=0)
        model = fit.model
        model.workspace.advise(hidden_boundary(model, fit.theta))
        influence = fit.influence()
        check_derivatives(model, fit.theta)
        chosen = SumKernel(*(member.kernel for member in members_for(kernel, "u", fit)))
        form = SteinForm(chosen, model.points, model.context, model.workspace, unbiased=False)
        core = form.matrix(fit.scores)
        centered = core - core.mean(0) - core.mean(1, keepdim=True) + core.mean()
        values, vectors = torch.linalg.eigh(centered / n)
        basis = vectors.flip(1).T  # an eigenvector a row, the largest eigenvalue's first
        gram, slopes = gram_and_loadings(form, fit.jacobian, fit.scores)
        gradient_loadings = 2 * basis @ (slopes - slopes.mean(0)) / n
        loadings = torch.cat([gradient_loadings, influence(basis)], 1) * n**0.5
        return LimitLaw(*(t.to(sample.dtype) for t in (values.flip(0), gram + gram.T, loadings)))
