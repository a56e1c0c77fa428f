"""`criticize`, from top to bottom: a source, a pool, the checks, a verdict, and findings."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._data.sample import Sample
from .._predictors.base import Request
from .._runtime.errors import one_of
from .._runtime.modules import plain_autograd
from .._runtime.seeds import Rng, draw_seed
from .._runtime.workspace import DEFAULT_MAX_MEMORY, enter_stage, one_bar
from .checks import CHECKS
from .pool.points import Pool
from .report import Criticism
from .separation import separation
from .sources import source_for
from .summaries import parse_features
from .tolerance import why_undecided
from .verdict import advise, join, pool_or_reason, run_checks
from .writing import write_findings


def criticize(
    model: Any,
    x: Any,
    *,
    fit: Any = None,
    context: Any = None,
    features: Mapping[str, Callable[..., Any]] | None = None,
    checks: Sequence[str] | None = None,
    mask: Any = None,
    groups: Any = None,
    weights: Any = None,
    censored: Any = None,
    resolution: Any = None,
    rounding: str = "nearest",
    alpha: float = 0.05,
    tolerance: float | None = None,
    n_resamples: int = 999,
    rng: Rng = None,
    nan_policy: str = "raise",
    progress: bool = True,
    max_memory: float | str = DEFAULT_MAX_MEMORY,
) -> Criticism:
    """Is the model wrong for these data, where, and by how much?

    Each row is set beside draws of the model, or beside reversible chains if it has no sampler
    (Besag and Clifford, Biometrika, 1989). Several checks compare the two, one looks for
    outliers, and one is the aggregated KSD test. One p-value covers them all.

    Args:
        model: anything that the tests take; or a discrete distribution, an energy on bits or
            counts, a `Sampler`, a SciPy or scikit-learn model, an `Autoregressive` or a
            `Denoiser`; or a model's outputs: a `Distribution` with one member for each row, an
            `Ensemble`, `Quantiles` or `Generated` rows.
        x: n independent rows, of shape (n,), (n, d) or (n, *event). A table may hold
            strings, categories and dates, and its names are used.
        fit: None fits the library's own families, and takes any other model as it stands, in
            which case it must not have been trained on x. True or an estimator fits a copy,
            False fits nothing, and `Prefitted()` says that the model was fitted to x already.
        context: for a conditional model, what each row is conditioned on.
        features: your own summaries or embeddings, by name. Each function maps k rows to shape
            (k,) or (k, f); one that needs two arguments also gets their context. The checks see
            these as further columns, and findings name them.
        checks: the names of the checks to run; None runs all that apply.
        mask: booleans in the shape of x: the cells, or the steps of a sequence, that count.
        groups: a label for each row. Rows of one group may be dependent.
        weights: how much of the population each row stands for. They may be zero or negative, and
            their scale does not matter.
        censored: in the shape of x: True or 1 where the real value lies above the recorded one,
            -1 where it lies below, and False or 0 where it is exact.
        resolution: the grid on which x was recorded: a number, or one for each column.
        rounding: how values were put on that grid: "nearest", "up" or "down".
        alpha: the level of `reject`, of the findings, and of each bound on the misfit.
        tolerance: the misfit that you can accept, as a share of the rows, such as 0.05.
        n_resamples: B, the number of replicates, up to a million.
        rng: an int or a `torch.Generator`; None follows `torch.manual_seed`.
        nan_policy: "raise"; "omit" to drop and count the rows that are not finite; or "keep" to
            treat a missing cell as a value like any other.
        progress: whether a call of more than three seconds shows a bar.
        max_memory: the budget for working memory, in bytes or as a text such as "2GB".

    >>> import torch
    >>> x = 1 + torch.randn(300, generator=torch.Generator().manual_seed(0))
    >>> report = criticize(torch.distributions.Normal(0.0, 1.0), x, rng=0)
    >>> report.reject, report.faults[0].kind
    (True, 'location')
    """
    request = Request(
        model=model,
        x=x,
        fit=fit,
        context=context,
        mask=mask,
        by_row={"groups": groups, "weights": weights, "censored": censored},
        alpha=alpha,
        tolerance=tolerance,
        progress=progress,
        features=parse_features(features),
        checks=_parse_checks(checks),
        resolution=resolution,
        rounding=rounding,
        n_resamples=n_resamples,
        nan_policy=nan_policy,
        max_memory=max_memory,
        seed=draw_seed(rng),
    )
    with one_bar(request.progress, "Criticizing"):
        return criticism_of(request)


def monitoring_request(
    model: Any, x: Any, *, features: Any = None, checks: Any = None, rng: Rng = 0, **options: Any
) -> Request:
    """For `criticize` in a training loop: nothing is fitted, with few companions and no findings.

    The `options` are those of `Request`.
    """
    options = {"n_resamples": 199, **options, "fit": False, "monitoring": True}
    options |= {"features": parse_features(features), "checks": _parse_checks(checks)}
    return Request(model=model, x=x, seed=draw_seed(rng), **options)


@plain_autograd()
def criticism_of(request: Request, sample: Sample | None = None) -> Criticism:
    enter_stage(0, 25)
    source = source_for(request, sample)  # reads the data, and fits a copy if there is need
    predictor = source.predictor
    enter_stage(25, 55)
    companions = pool_or_reason(source)
    pool = companions if isinstance(companions, Pool) else None
    results = run_checks(source, companions)
    enter_stage(95, 100)
    verdict = join(results)
    advise(source, pool, verdict)
    failed = [name for name, pvalue in verdict.pvalues.items() if pvalue <= request.alpha]
    misfit = source.misfit(results.search, failed)
    undecided = None
    if request.tolerance is not None:
        if math.isnan(misfit.value):
            raise ValueError(
                f"tolerance= is about the misfit, which needs the model's draws, and {companions}."
            )
        undecided = why_undecided(source, results.search, misfit, request.tolerance)
    written = write_findings(source, pool, results, verdict)
    value = error = math.nan
    if pool is not None and pool.weights is None:
        value, error = separation(pool)
    return Criticism(
        pvalue=verdict.pvalue,
        reject=verdict.pvalue <= request.alpha,
        alpha=request.alpha,
        findings=written.findings,
        separation=value,
        separation_error=error,
        excess_loss=source.excess_loss,
        excess_loss_error=source.excess_loss_error,
        pvalues=verdict.pvalues,
        skipped=results.skipped,
        model=request.model if source.fitted is None else source.fitted,
        parameters=source.parameters,
        n_samples=len(source.sample) - predictor.n_left_out,
        n_omitted=source.sample.n_omitted + predictor.n_left_out,
        warnings=tuple(source.workspace.log.texts),
        notes=tuple(source.notes),
        method=predictor.method,
        misfit=misfit,
        tolerance=request.tolerance,
        _unit="values" if pool is None else pool.unit,
        _undecided=undecided,
        _views=written.views,
        _faults=written.faults,
        _looks_at={name: CHECKS[name].looks_at for name in verdict.pvalues},
        _advised=frozenset(source.workspace.log.codes),
    )


def _parse_checks(checks: Any) -> tuple[str, ...] | None:
    if checks is None:
        return None
    given = [checks] if isinstance(checks, str) else checks
    names = [one_of("Each check", name, CHECKS) for name in given]
    if not names:
        raise ValueError(f"checks is empty. Name some of {', '.join(CHECKS)}, or leave it out.")
    return tuple(name for name in CHECKS if name in names)
