"""One KSD test from top to bottom: read, model, fit, resample, decide."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.random import Rng, draw_seed
from .._base.sample import Sample, join_samples
from .._base.workspace import Workspace
from ..bootstrap import SCHEMES, Scheme
from ..bootstrap._draws import Draws
from ..bootstrap._loop import Replicates, join_replicates, replicate
from ..estimators._base import changes_buffers, fit_model
from ..estimators._fit import Fit, UnchangedFit
from ..families._boundary import warn_of_hidden_boundary
from ..families._checks import require_finite_scores, require_refittable, require_sound_scores
from ..families._model import Model
from ..kernels import Kernel, SumKernel
from ..stein._ranks import Ranks
from ..stein._values import Load
from ._checks import check_parameter_count, check_points, outlier_caution, require_rows
from ._cost import require_tractable
from ._decision import u_form_caution
from ._dependence import automatic_flip_probability
from ._kernels import build_forms, choose_kernels, kernel_labels, whitens
from ._options import read_indices
from ._plan import Plan
from ._report import describe_fit, report
from ._result import TestResult

ONE_PROCESS = Ranks()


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
    check_points(model, independent=plan.has_independent_rows)
    if plan.estimator is None:
        fit = fixed_fit(model, ranks) if scores is None else UnchangedFit(model, scores)
    else:
        fit = fit_model(plan.estimator, model, SumKernel(*_kernels(plan)), seed)
        check_parameter_count(model.traits.n_free, model.n, model.dim, workspace)
        if model.no_score is None:
            require_finite_scores(fit.scores, sample.positions())
    warn_of_hidden_boundary(model, fit.theta)
    return fit


def model_step(
    plan: Plan, sample: Sample, workspace: Workspace, *, needs_score: bool = True
) -> Model:
    require_rows(len(sample), 1)
    workspace.limit_exact_rows(plan.max_exact_rows)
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
    scheme = make_scheme(plan, fit)
    share = replicate(scheme, draws, ranks.share(draws.total), fit.model.workspace)
    replicates = _join_shares(ranks.exchange((draws.total, share), fit.scores.device))
    return Run(plan, scheme, draws, replicates, _decide(plan, scheme, replicates))


def make_draws(plan: Plan, model: Model, seed: int, indices: Any = None) -> Draws:
    flips = plan.flip_probability
    if not plan.has_independent_rows and indices is not None:
        raise ValueError("indices would replace the dependent signs of flip_probability.")
    if isinstance(flips, str):
        flips = automatic_flip_probability(model.points, model.workspace)
    given = read_indices(indices, model.sample)
    return Draws(model.n, plan.n_resamples, seed, model.points.device, given, flips)


def make_scheme(plan: Plan, fit: Fit) -> Scheme:
    forms = build_forms(_kernels(plan), plan.statistic, fit)
    load = Load(plan.n_resamples)
    return SCHEMES[plan.bootstrap](fit, [form.variant(load=load) for form in forms])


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


def _decide(plan: Plan, scheme: Scheme, replicates: Replicates) -> TestResult:
    model = scheme.fit.model

    def caution() -> str | None:
        if not scheme.resamples_rows:
            return None
        return outlier_caution(model) or u_form_caution(replicates, plan.alpha)

    name = "KSD test" if plan.estimator is None else "Composite KSD test"
    return report(
        replicates,
        plan.alpha,
        model.sample,
        model.workspace,
        describe_fit(name, plan.family, scheme.fit),
        bootstrap=plan.bootstrap,
        labels=kernel_labels([form.kernel for form in scheme.forms]),
        caution=caution,
    )
