"""One KSD test from top to bottom: read, model, fit, resample, decide, advise."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._advice import SMALL_SAMPLE
from .._base import ONE_PROCESS, Processes, Rng, Workspace, draw_seed
from .._data import Sample, join_samples, with_scaled_weights
from ..estimators import Fit, can_refit
from ..families import by_row
from ..kernels import Kernel
from ._checks import is_continuous, require_rows, require_spread
from ._cost import require_tractable
from ._doubts import after_verdict, before_fit
from ._fitting import evenly_spread, fit_step, model_step
from ._kernels import kernel_labels
from ._plan import Plan
from ._report import describe_fit, report
from ._result import TestResult
from ._stein_step import Run, stein_step


@dataclass(frozen=True)
class ReportedRun(Run):
    result: TestResult


def run_test(
    plan: Plan,
    x: Any,
    context: Any,
    rng: Rng,
    indices: Any = None,
    processes: Processes = ONE_PROCESS,
    weights: Any = None,
) -> ReportedRun:
    with processes.failing_together():
        sample, seed = read_step(plan, x, context, weights, rng, processes)
        family, sample = by_row(plan.family, sample)
        plan = replace(plan, family=family)
        workspace = plan.workspace(sample, quiet=processes.rank > 0)
        require_affordable(plan, sample)
        fit = fit_sample(plan, sample, workspace, seed, processes=processes)
        return conclude(plan, fit, seed, indices, processes)


def read_step(
    plan: Plan, x: Any, context: Any, weights: Any, rng: Rng, processes: Processes
) -> tuple[Sample, int]:
    """Every rank's rows, in rank order, and the first rank's seed."""
    own = plan.read(x, context, weights)
    shards = processes.exchange((own, draw_seed(rng)), own.x.device)
    return with_scaled_weights(join_samples([sample for sample, _ in shards])), shards[0][1]


def require_affordable(plan: Plan, sample: Sample) -> None:
    require_rows(len(sample), 1)
    if len(sample) <= plan.max_exact_rows:
        return
    own_kernel = getattr(plan.estimator, "kernel", None)
    kernels = plan.plain_kernels() + ([own_kernel] if isinstance(own_kernel, Kernel) else [])
    require_tractable(kernels, len(sample), sample.x[0].numel(), plan.max_exact_rows, low_rank=True)


def fit_sample(
    plan: Plan,
    sample: Sample,
    workspace: Workspace,
    seed: int,
    *,
    needs_score: bool = True,
    processes: Processes = ONE_PROCESS,
    scores: Tensor | None = None,
) -> Fit:
    """The model step and the fit step. Between them, the data are refused or advised on."""
    model = model_step(plan, sample, workspace, needs_score=needs_score)
    require_rows(model.n)
    if is_continuous(model):
        refits = plan.estimator is not None and can_refit(plan.estimator)
        require_spread(evenly_spread(model, seed), needs_score, refits)
    for advice in before_fit(plan, sample, model):
        workspace.advise(advice)
    return fit_step(plan, model, seed, processes=processes, scores=scores)


def conclude(
    plan: Plan, fit: Fit, seed: int, indices: Any = None, processes: Processes = ONE_PROCESS
) -> ReportedRun:
    """Resample, decide, and report with the reasons to doubt the result."""
    if plan.may_simulate and indices is None and _is_better_simulated(fit):
        plan = replace(plan, bootstrap="parametric")
    run = stein_step(plan, fit, seed, indices, processes)
    model = fit.model
    for advice in after_verdict(run):
        model.workspace.advise(advice)
    name = "KSD test" if plan.estimator is None else "Composite KSD test"
    result = report(
        run.replicates,
        run.decision,
        plan.alpha,
        model.sample,
        model.workspace,
        describe_fit(name, plan.family, fit),
        bootstrap=plan.bootstrap,
        labels=kernel_labels([form.kernel for form in run.scheme.forms]),
    )
    return ReportedRun(**vars(run), result=result)


def _is_better_simulated(fit: Fit) -> bool:
    """A sampler that comes with an unnormalised density may be slow, or only approximate."""
    model = fit.model
    is_small = model.n < SMALL_SAMPLE and model.sample.weights is None
    return is_small and model.traits.normalized and model.can_sample(fit.theta)
