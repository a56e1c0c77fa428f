"""One KSD test from top to bottom: read, model, fit, resample, decide."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.random import Rng, draw_seed
from .._base.sample import Sample, join_samples
from ..bootstrap import SCHEMES, Scheme
from ..bootstrap._draws import Draws
from ..bootstrap._loop import Replicates, join_replicates, replicate
from ..estimators._fit import Fit
from ..families._boundary import rejection_doubt
from ..families._model import Model
from ..kernels import Kernel
from ..stein._ranks import ONE_PROCESS, Ranks
from ..stein._values import Load
from ._checks import outlier_caution, require_rows
from ._coarse_grid import rounding_doubt, warn_of_coarse_grid
from ._cost import require_tractable
from ._decision import u_form_caution
from ._dependence import flip_probabilities
from ._fitting import fit_step, model_step
from ._kernels import (
    Member,
    build_forms,
    by_features,
    kernel_labels,
    members_for,
    shares_of_alpha,
)
from ._options import read_indices
from ._plan import Plan
from ._report import describe_fit, report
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
    plan: Plan, x: Any, context: Any, rng: Rng, indices: Any = None, ranks: Ranks = ONE_PROCESS
) -> Run:
    with ranks.failing_together():
        sample, seed = read_step(plan, x, context, rng, ranks)
        workspace = plan.workspace(sample, quiet=ranks.rank > 0)
        require_affordable(plan, sample)
        model = model_step(plan, sample, workspace)
        fit = fit_step(plan, model, seed, ranks=ranks)
        return stein_step(plan, fit, seed, indices, ranks)


def read_step(plan: Plan, x: Any, context: Any, rng: Rng, ranks: Ranks) -> tuple[Sample, int]:
    """Every rank's rows, in rank order, and the first rank's seed."""
    device = x.device if isinstance(x, Tensor) else torch.device("cpu")
    shards = ranks.exchange((plan.read(x, context), draw_seed(rng)), device)
    return join_samples([sample for sample, _ in shards]), shards[0][1]


def require_affordable(plan: Plan, sample: Sample) -> None:
    require_rows(len(sample), 1)
    if len(sample) <= plan.max_exact_rows:
        return
    own_kernel = getattr(plan.estimator, "kernel", None)
    kernels = plan.plain_kernels() + ([own_kernel] if isinstance(own_kernel, Kernel) else [])
    require_tractable(kernels, len(sample), sample.x[0].numel(), plan.max_exact_rows, low_rank=True)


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
