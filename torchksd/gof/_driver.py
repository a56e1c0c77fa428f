"""One KSD test from top to bottom: read, model, fit, resample, decide."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._base.grid import stated_grid
from .._base.random import Rng, draw_seed
from .._base.sample import Sample, join_samples
from .._base.tables import flatten_rows
from .._base.workspace import Workspace
from ..bootstrap import SCHEMES, Scheme
from ..bootstrap._draws import Draws
from ..bootstrap._loop import Replicates, join_replicates, replicate
from ..estimators._base import can_refit, changes_buffers, fit_model
from ..estimators._fit import Fit, UnchangedFit
from ..estimators._rounded import fit_on_grid
from ..families._boundary import rejection_doubt, warn_of_hidden_boundary
from ..families._cells import Spreader
from ..families._checks import require_finite_scores, require_refittable, require_sound_scores
from ..families._model import Model
from ..kernels import Kernel, SumKernel
from ..stein._ranks import Ranks
from ..stein._values import Load
from ._checks import check_parameter_count, check_points, outlier_caution, require_rows
from ._cost import require_tractable
from ._decision import u_form_caution
from ._dependence import flip_probabilities
from ._kernels import (
    Member,
    build_forms,
    by_features,
    choose_kernels,
    kernel_labels,
    members_for,
    shares_of_alpha,
    whitens,
)
from ._options import read_indices
from ._plan import Plan
from ._recording import warn_of_coarse_grid, warn_of_degrees, warn_of_pile_ups
from ._report import describe_fit, report
from ._result import TestResult

ONE_PROCESS = Ranks()
_DOUBTED_PVALUE = 0.1  # checking a rejection takes many draws, too many to spend at any alpha


@dataclass(frozen=True)
class Run:
    """A result, with what it was made from."""

    plan: Plan
    scheme: Scheme
    draws: Draws
    replicates: Replicates
    result: TestResult


def run_test(
    plan: Plan, x: Any, context: Any, rng: Rng, indices: Any = None, ranks: Ranks = ONE_PROCESS
) -> Run:
    with ranks.failing_together():
        sample, seed = read_step(plan, x, context, rng, ranks)
        workspace = plan.workspace(sample, quiet=ranks.rank > 0)
        require_affordable(plan, sample)
        fit = fit_step(plan, sample, workspace, seed, ranks=ranks)
        return stein_step(plan, fit, seed, indices, ranks)


def read_step(plan: Plan, x: Any, context: Any, rng: Rng, ranks: Ranks) -> tuple[Sample, int]:
    """Every rank's rows, in rank order, and the first rank's seed."""
    device = x.device if isinstance(x, Tensor) else torch.device("cpu")
    shards = ranks.exchange((plan.read(x, context), draw_seed(rng)), device)
    return join_samples([sample for sample, _ in shards]), shards[0][1]


def require_affordable(plan: Plan, sample: Sample) -> None:
    require_rows(len(sample), 1)
    own_kernel = getattr(plan.estimator, "kernel", None)
    kernels = _kernels(plan) + ([own_kernel] if isinstance(own_kernel, Kernel) else [])
    require_tractable(kernels, len(sample), sample.x[0].numel(), plan.max_exact_rows, low_rank=True)


def fit_step(
    plan: Plan,
    sample: Sample,
    workspace: Workspace,
    seed: int,
    *,
    needs_score: bool = True,
    ranks: Ranks = ONE_PROCESS,
    scores: Tensor | None = None,
) -> Fit:
    """The model on its data, with θ̂ and the scores there, all checked.

    A fixed model's `scores` may be known already.
    """
    model = model_step(plan, sample, workspace, needs_score=needs_score)
    warn_of_degrees(sample, model)
    if model.no_score is None and plan.has_independent_rows:
        warn_of_pile_ups(model)
    spreader = None
    if model.sample.grid is not None and model.discrete is None:
        spreader = Spreader(model, seed)
        model = model.with_points(spreader.points())
    check_points(model, independent=plan.has_independent_rows)
    if spreader is not None and (model.traits.has_density or model.no_score is None):
        fit = _fit_on_grid(plan, model, spreader, seed, ranks)
    elif scores is not None:
        fit = UnchangedFit(model, scores)
    else:
        fit = _fit(plan, model, seed, ranks)
    if plan.estimator is not None:
        check_parameter_count(model.traits.n_free, model.n, model.dim, workspace)
    if model.no_score is None:
        require_finite_scores(fit.scores, sample.positions())
        warn_of_hidden_boundary(fit.model, fit.theta)
    return fit


def model_step(
    plan: Plan, sample: Sample, workspace: Workspace, *, needs_score: bool = True
) -> Model:
    require_rows(len(sample), 1)
    workspace.limit_exact_rows(plan.max_exact_rows)
    grid = stated_grid(flatten_rows(sample.x), plan.resolution, plan.rounding, sample.columns)
    sample = replace(sample, grid=grid)
    if plan.estimator is None:
        return Model(plan.family, sample, workspace, needs_score=needs_score)
    whole_state = changes_buffers(plan.estimator)
    model = Model(
        plan.family,
        sample,
        workspace,
        fitted=True,
        whole_state=whole_state,
        needs_score=needs_score,
    )
    require_refittable(model)
    require_rows(model.n, model.traits.fewest_rows, f" to fit {plan.family!r}")
    return model


def fixed_fit(model: Model, ranks: Ranks = ONE_PROCESS) -> Fit:
    """The ranks divide the passes through the model, which may be a large network."""
    if model.no_score is not None:
        return UnchangedFit(model)
    share = model.scores(model.initial[None], ranks.share(model.n))[0]
    scores = torch.cat(ranks.exchange(share, share.device))
    require_sound_scores(model, scores)
    return UnchangedFit(model, scores)


def stein_step(
    plan: Plan, fit: Fit, seed: int, indices: Any = None, ranks: Ranks = ONE_PROCESS
) -> Run:
    """Resample and decide. Each rank builds the same scheme, and takes a share of the draws."""
    draws = make_draws(plan, fit.model, seed, indices)
    scheme, members = make_scheme(plan, fit)
    share = replicate(scheme, draws, ranks.share(draws.total), fit.model.workspace)
    replicates = _join_shares(ranks.exchange((draws.total, share), fit.scores.device))
    return Run(plan, scheme, draws, replicates, _decide(plan, scheme, members, replicates, seed))


def make_draws(plan: Plan, model: Model, seed: int, indices: Any = None) -> Draws:
    if not plan.has_independent_rows and indices is not None:
        raise ValueError("indices would replace the dependent signs that a chain needs.")
    flips = None if plan.has_independent_rows else flip_probabilities(plan.flip_probability, model)
    given = read_indices(indices, model.sample)
    return Draws(model.n, plan.n_resamples, seed, model.points.device, given, flips)


def make_scheme(plan: Plan, fit: Fit) -> tuple[Scheme, list[Member]]:
    members = members_for(plan.kernel, plan.statistic, fit)
    if plan.random_features is not None:
        members = by_features(members, plan.random_features)
    forms = build_forms(members, fit)
    load = Load(plan.n_resamples)
    return SCHEMES[plan.bootstrap](fit, [form.variant(load=load) for form in forms]), members


def _fit(plan: Plan, model: Model, seed: int, ranks: Ranks) -> Fit:
    if plan.estimator is None:
        return fixed_fit(model, ranks)
    # A narrow kernel would outweigh the rest of the grid, so an estimator gets the default.
    kernels = _kernels(replace(plan, kernel=None) if plan.adapts_kernels else plan)
    return fit_model(plan.estimator, model, SumKernel(*kernels), seed)


def _fit_on_grid(plan: Plan, model: Model, spreader: Spreader, seed: int, ranks: Ranks) -> Fit:
    if plan.estimator is not None and can_refit(plan.estimator):
        return fit_on_grid(_fit(plan, model, seed, ranks), spreader)
    spreader.settle(model.initial)
    return _fit(plan, model.with_points(spreader.points()), seed, ranks)


def _kernels(plan: Plan) -> list[Kernel]:
    return choose_kernels(plan.kernel, whitens(plan.family, plan.estimator is not None))


def _join_shares(shares: list[tuple[int, list[Replicates]]]) -> Replicates:
    replicates = join_replicates([chunk for _, chunks in shares for chunk in chunks])
    for total, chunks in shares[1:]:
        slack = 1e-3 * float(replicates.values.nanmedian().abs())
        alike = all(
            torch.allclose(c.statistics, replicates.statistics, 1e-2, slack) for c in chunks
        )
        if total != shares[0][0] or not alike:
            raise ValueError("The ranks disagree. Each must pass the same model and options.")
    return replicates


def _decide(
    plan: Plan, scheme: Scheme, members: list[Member], replicates: Replicates, seed: int
) -> TestResult:
    fit = scheme.fit
    model = fit.model
    warn_of_coarse_grid(fit, scheme.forms, replicates.values)

    def caution(pvalue: float) -> str | None:
        if pvalue <= plan.alpha:
            strong = pvalue <= _DOUBTED_PVALUE
            return rejection_doubt(model, fit.theta, fit.scores, seed) if strong else None
        if not scheme.resamples_rows:
            return None
        doubt = scheme.caution() or outlier_caution(model)
        if doubt or plan.kernel == "aggregate":  # which has a kernel in the V form
            return doubt
        return u_form_caution(replicates, plan.alpha)

    name = "KSD test" if plan.estimator is None else "Composite KSD test"
    return report(
        replicates,
        plan.alpha,
        model.sample,
        model.workspace,
        describe_fit(name, plan.family, scheme.fit),
        bootstrap=plan.bootstrap,
        labels=kernel_labels([form.kernel for form in scheme.forms]),
        weights=shares_of_alpha(members),
        caution=caution,
    )
