"""`criticize`, from top to bottom: read, fit, gather companions, check, join, explain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._base import (
    DEFAULT_MAX_MEMORY,
    Rng,
    Workspace,
    draw_seed,
    one_of,
    parse_memory,
    plain_autograd,
    positive_int,
    probability,
)
from .._data import parse_resolution
from .._model import traits_of
from ..estimators import Estimator, as_estimator, can_refit
from ..families import Family, as_family, describe
from ..gof import Plan, default_bootstrap, describe_fit, fit_step, model_step
from ._check import Evidence, Skip, Statistic
from ._column import check_columns
from ._companions import FEWEST_COMPANIONS, MOST_COMPANIONS, build_pool
from ._context import check_context
from ._density import check_density
from ._dependence import check_dependence
from ._labels import Labels, read_labels
from ._lattice import on_two_values
from ._outliers import check_outliers
from ._picks import Picks
from ._pool import Pool
from ._regions import column
from ._report import CHECKS, Criticism, Finding
from ._ripples import check_ripples
from ._separation import separation
from ._stein import check_stein, with_stein_kernels
from ._subject import Subject
from ._undeclared_grid import warn_if_grid_explains, warn_of_visible_grid
from ._verdict import join, level_shares, rank_statistics
from ._views import View, make_view

_COMPANION_CHECKS: dict[str, Callable[[Pool, Picks], list[Statistic]]] = {
    "column": check_columns,
    "context": check_context,
    "ripples": check_ripples,
    "dependence": check_dependence,
    "density": check_density,
}
TOO_FEW = "some checks can never reject"
_CHAINS_NOTE = (
    "The model cannot be sampled, so short chains from the rows stood in for its draws. They do "
    "not cross between far modes: mode weights were not checked, and sizes may be understated. "
    "Pass sample= to its wrapper if you can."
)


def criticize(
    model: Any,
    x: Any,
    *,
    fit: Any = None,
    context: Any = None,
    resolution: Any = None,
    rounding: str = "nearest",
    alpha: float = 0.05,
    n_resamples: int = 999,
    rng: Rng = None,
    nan_policy: str = "raise",
    progress: bool = True,
    max_memory: float | str = DEFAULT_MAX_MEMORY,
) -> Criticism:
    """Is the model wrong for these data, where, and by how much?

    Each row is set beside draws of the model, or beside reversible chains if it has no sampler
    (Besag and Clifford, Biometrika, 1989). Five checks compare the two, a sixth looks for
    outliers, and the seventh is the aggregated KSD test. One p-value covers them all.

    Args:
        model: anything that the tests take; or a discrete distribution, an energy on bits or
            counts, a `Sampler`, or a SciPy or scikit-learn model.
        x: n independent rows, of shape (n,), (n, d) or (n, *event). A table's names are used.
        fit: None fits the library's own families, and takes any other model as it stands, in
            which case it must not have been trained on x. True or an estimator fits a copy,
            False fits nothing, and `Prefitted()` says that the model was fitted to x already.
        context: for a conditional model, what each row is conditioned on.
        resolution: the grid on which x was recorded: a number, or one for each column.
        rounding: how values were put on that grid: "nearest", "up" or "down".
        alpha: the level of `reject` and of the findings.
        n_resamples: B, the number of replicates.
        rng: an int or a `torch.Generator`; None follows `torch.manual_seed`.
        nan_policy: "raise", or "omit" to drop and count the rows that are not finite.
        progress: whether a Stein check of more than three seconds shows a bar.
        max_memory: the budget for working memory, in bytes or as a text such as "2GB".

    >>> import torch
    >>> x = 1 + torch.randn(300, generator=torch.Generator().manual_seed(0))
    >>> report = criticize(torch.distributions.Normal(0.0, 1.0), x, rng=0)
    >>> report.reject, report.findings[0].check
    (True, 'column')
    """
    family = as_family(model)
    estimator = _choose_estimator(fit, family)
    plan = Plan(
        family,
        estimator,
        bootstrap=default_bootstrap(estimator),
        n_resamples=positive_int("n_resamples", n_resamples),
        alpha=probability("alpha", alpha),
        nan_policy=one_of("nan_policy", nan_policy, ("raise", "omit")),
        progress=bool(progress),
        max_memory=parse_memory(max_memory),
        resolution=parse_resolution(resolution, rounding),
        rounding=rounding,
    )
    with plain_autograd():
        inquiry = _inquire(plan, x, context, draw_seed(rng), MOST_COMPANIONS)
        return _explained(_doubted(inquiry, plan.n_resamples))


def monitor(
    model: Any,
    x: Any,
    *,
    context: Any = None,
    resolution: Any = None,
    rounding: str = "nearest",
    n_resamples: int = 199,
    rng: Rng = 0,
    nan_policy: str = "raise",
    max_memory: float | str = DEFAULT_MAX_MEMORY,
) -> Criticism:
    """`criticize` for a training loop: nothing is fitted, with few companions and no findings."""
    plan = Plan(
        as_family(model),
        n_resamples=positive_int("n_resamples", n_resamples),
        nan_policy=one_of("nan_policy", nan_policy, ("raise", "omit")),
        max_memory=parse_memory(max_memory),
        resolution=parse_resolution(resolution, rounding),
        rounding=rounding,
    )
    with plain_autograd():
        return _inquire(plan, x, context, draw_seed(rng), FEWEST_COMPANIONS).report


@dataclass(frozen=True)
class Inquiry:
    """A report that has no findings yet, with what it takes to write them."""

    report: Criticism
    evidence: dict[str, Evidence]
    subject: Subject
    pool: Pool | None
    labels: Labels


def _choose_estimator(fit: Any, family: Family) -> Estimator | None:
    traits = traits_of(family)
    if fit is None:
        fit = traits.fitted_by_default and traits.n_free > 0
    if fit is False:
        return None
    if fit is not True and (isinstance(fit, type) or not callable(fit)):
        raise TypeError(
            "fit must be None, True, False, an estimator such as MaximumLikelihood() or "
            f"Prefitted(), or a function fit(model, x); got {fit!r}."
        )
    if not (traits.has_density or traits.gives_score):
        raise ValueError(
            "A model that can only be drawn from cannot be fitted here, nor its fit allowed for. "
            "Criticize it on rows that it was not trained on, and leave fit= out."
        )
    return as_estimator(None if fit is True else fit, family)


def _inquire(plan: Plan, x: Any, context: Any, seed: int, companions: int) -> Inquiry:
    sample = plan.read(x, context)
    workspace = plan.workspace(sample)
    labels = read_labels(sample, context)
    given = plan.family
    family, notes = on_two_values(plan, sample, workspace)
    plan = with_stein_kernels(replace(plan, family=family), len(sample))
    fit = fit_step(plan, model_step(plan, sample, workspace, needs_score=False), seed)
    subject = Subject(fit.model, fit.theta)
    skipped: dict[str, str] = {}
    evidence: dict[str, Evidence] = {}
    pool = None
    try:
        pool = build_pool(subject, labels, companions, seed)
    except Skip as reason:
        skipped = dict.fromkeys([*_COMPANION_CHECKS, "outliers"], str(reason))
    else:
        evidence, skipped = _check_companions(subject, pool, plan.n_resamples)
        notes += [] if subject.can_sample else [_CHAINS_NOTE]
    try:
        evidence["stein"] = check_stein(plan, fit, pool, labels, seed)
    except Skip as reason:
        skipped["stein"] = str(reason)
    if not evidence:
        raise ValueError(f"No check can run: {'; '.join(dict.fromkeys(skipped.values()))}.")
    _warn_of_few_resamples(plan, list(evidence), workspace)
    pvalues = join(evidence)
    if pool is not None and min(pvalues.values()) <= plan.alpha:
        warn_of_visible_grid(subject, pool)
    value, error = (math.nan, math.nan) if pool is None else separation(pool)
    described = describe_fit("Criticism", given, fit)
    report = Criticism(
        pvalue=min(pvalues.values()),
        reject=min(pvalues.values()) <= plan.alpha,
        alpha=plan.alpha,
        findings=(),
        separation=value,
        separation_error=error,
        pvalues={check: pvalues[check] for check in CHECKS if check in pvalues},
        skipped={check: skipped[check] for check in CHECKS if check in skipped},
        model=described.model,
        parameters=described.parameters,
        n_samples=len(sample),
        n_omitted=sample.n_omitted,
        warnings=tuple(workspace.warnings),
        notes=tuple(notes),
        method=f"{describe(given)}, {_how_fitted(plan)}",
    )
    return Inquiry(report, evidence, subject, pool, labels)


def _check_companions(
    subject: Subject, pool: Pool, n_resamples: int
) -> tuple[dict[str, Evidence], dict[str, str]]:
    """The evidence of the checks that ran, and the reasons of those that could not."""
    picks = Picks(pool, n_resamples)
    statistics = {}
    skipped = {}
    for name, check in _COMPANION_CHECKS.items():
        try:
            statistics[name] = check(pool, picks)
        except Skip as reason:
            skipped[name] = str(reason)
    evidence = rank_statistics(statistics)
    try:
        evidence["outliers"] = check_outliers(subject, pool)
    except Skip as reason:
        skipped["outliers"] = str(reason)
    return evidence, skipped


def _doubted(inquiry: Inquiry, n_resamples: int) -> Inquiry:
    """With a warning, if rounding the companions as the data seem to be undoes a rejection."""
    report = inquiry.report
    pvalues = [pvalue for check, pvalue in report.pvalues.items() if check != "stein"]
    if inquiry.pool is None or min(pvalues) > report.alpha:
        return inquiry

    def passes(pool: Pool) -> bool:
        evidence, _ = _check_companions(inquiry.subject, pool, n_resamples)
        pvalue = min(join(evidence).values())
        return pvalue > max(report.alpha, 3 * report.pvalue)  # not a near miss either way

    warn_if_grid_explains(inquiry.subject, inquiry.pool, passes)
    warnings = tuple(inquiry.pool.workspace.warnings)
    return replace(inquiry, report=replace(report, warnings=warnings))


def _warn_of_few_resamples(plan: Plan, checks: list[str], workspace: Workspace) -> None:
    shares = [share for check, share in level_shares(checks).items() if check != "outliers"]
    needed = math.ceil(1 / (plan.alpha * min(shares)) - 1e-9) - 1
    if plan.n_resamples < needed:
        workspace.warn(
            f"With {plan.n_resamples} resamples {TOO_FEW} at "
            f"alpha={plan.alpha:g}. Use n_resamples={needed} or more."
        )


def _how_fitted(plan: Plan) -> str:
    if plan.estimator is None:
        return "taken as it stands"
    return "fitted to these rows" + ("" if can_refit(plan.estimator) else " beforehand")


def _explained(inquiry: Inquiry) -> Criticism:
    report = inquiry.report
    findings = []
    views = []
    for check, pvalue in sorted(report.pvalues.items(), key=lambda item: item[1]):
        if pvalue <= report.alpha:
            account = inquiry.evidence[check].explain()
            findings.append(Finding(check, pvalue, account.columns, account.rows, account.text))
            views.append(account.view)
    return replace(report, findings=tuple(findings), _views=tuple(views or _overview(inquiry)))


def _overview(inquiry: Inquiry) -> list[View]:
    """What to plot when nothing is wrong: the first few columns."""
    names = inquiry.labels.columns[:4]
    if inquiry.pool is None:
        return [make_view((name,), inquiry.subject.x[:, i], None) for i, name in enumerate(names)]
    contrasts = [column(inquiry.pool, index) for index in range(len(names))]
    return [make_view((part.label,), part.data, part.model) for part in contrasts]
