"""One KSD test from top to bottom: read, model, fit, resample, decide."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._advice import rejection_doubt
from .._base import ONE_PROCESS, Processes, Rng, draw_seed
from .._data import Sample, join_samples
from ..bootstrap import Draws, Replicates, Scheme, join_replicates, replicate
from ..estimators import Fit
from ..kernels import Kernel
from ._checks import outlier_caution, require_rows
from ._coarse_grid import rounding_doubt, warn_of_coarse_grid
from ._cost import require_tractable
from ._decision import u_form_caution
from ._fitting import fit_step, model_step
from ._kernels import Member, kernel_labels, shares_of_alpha
from ._plan import Plan
from ._report import describe_fit, report
from ._resampling import make_draws, make_scheme
from ._result import TestResult

_DOUBTED = 0.1  # checking a rejection takes many draws, too many to spend at any alpha


@dataclass(frozen=True)
class Run:
    """A result, with what it was made from."""

    plan: Plan
    scheme: Scheme
    draws: Draws
    replicates: Replicates
    result: TestResult


def run_test(
    plan: Plan,
    x: Any,
    context: Any,
    rng: Rng,
    indices: Any = None,
    processes: Processes = ONE_PROCESS,
) -> Run:
    with processes.failing_together():
        sample, seed = read_step(plan, x, context, rng, processes)
        workspace = plan.workspace(sample, quiet=processes.rank > 0)
        require_affordable(plan, sample)
        model = model_step(plan, sample, workspace)
        fit = fit_step(plan, model, seed, processes=processes)
        return stein_step(plan, fit, seed, indices, processes)


def read_step(
    plan: Plan, x: Any, context: Any, rng: Rng, processes: Processes
) -> tuple[Sample, int]:
    """Every rank's rows, in rank order, and the first rank's seed."""
    device = x.device if isinstance(x, Tensor) else torch.device("cpu")
    shards = processes.exchange((plan.read(x, context), draw_seed(rng)), device)
    return join_samples([sample for sample, _ in shards]), shards[0][1]


def require_affordable(plan: Plan, sample: Sample) -> None:
    require_rows(len(sample), 1)
    if len(sample) <= plan.max_exact_rows:
        return
    own_kernel = getattr(plan.estimator, "kernel", None)
    kernels = plan.plain_kernels() + ([own_kernel] if isinstance(own_kernel, Kernel) else [])
    require_tractable(kernels, len(sample), sample.x[0].numel(), plan.max_exact_rows, low_rank=True)


def stein_step(
    plan: Plan, fit: Fit, seed: int, indices: Any = None, processes: Processes = ONE_PROCESS
) -> Run:
    """Resample and decide. Each rank builds the same scheme, and takes a share of the draws."""
    draws = make_draws(plan, fit.model, seed, indices)
    scheme, members = make_scheme(plan, fit)
    share = replicate(scheme, draws, processes.share(draws.total), fit.model.workspace)
    replicates = _join_shares(processes.exchange((draws.total, share), fit.scores.device))
    return Run(plan, scheme, draws, replicates, _decide(plan, scheme, members, replicates, seed))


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
            return _doubt_rejection(plan, scheme, replicates, seed) if pvalue <= _DOUBTED else None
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


def _doubt_rejection(plan: Plan, scheme: Scheme, replicates: Replicates, seed: int) -> str | None:
    fit = scheme.fit
    doubt = rejection_doubt(fit.model, fit.theta, fit.scores, seed)
    if doubt or scheme.has_own_statistic:
        return doubt
    return rounding_doubt(fit, scheme.forms, replicates.statistics, replicates.values, plan.alpha)
