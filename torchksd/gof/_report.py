"""From replicates to the result that a user sees."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._base import State, Workspace
from .._data import Sample
from .._model import named_values
from ..bootstrap import Replicates
from ..estimators import Fit
from ..families import Family, as_given, describe
from ._decision import Decision, failed_refits, few_resamples
from ._result import TestResult


class Described(NamedTuple):
    """What was tested, as `TestResult` holds it."""

    method: str
    model: Any
    parameters: State


def describe_fit(test_name: str, family: Family, fit: Fit) -> Described:
    method = f"{test_name} of {describe(family)}"
    if not len(fit.theta):
        return Described(method, as_given(family), {})
    fitted = fit.model.family_at(fit.theta, fit.model.sample.dtype)
    return Described(method, as_given(fitted), named_values(fitted))


def report(
    replicates: Replicates,
    decision: Decision,
    alpha: float,
    sample: Sample,
    workspace: Workspace,
    subject: Described,
    *,
    bootstrap: str,
    labels: Sequence[str] = (),
) -> TestResult:
    workspace.advise(failed_refits(replicates, decision))
    workspace.advise(few_resamples(decision, alpha))
    null = decision.null
    return TestResult(
        statistic=float(replicates.statistics[decision.kernel]),
        pvalue=decision.pvalue,
        critical_value=decision.critical_value,
        reject=decision.pvalue <= alpha,
        alpha=alpha,
        null_distribution=null[decision.kernel].to(sample.dtype, copy=True),
        bootstrap=bootstrap,
        n_samples=len(sample),
        n_failed=replicates.values.shape[1] - null.shape[1],
        n_omitted=sample.n_omitted,
        kernel_pvalues=dict(zip(labels, decision.kernel_pvalues, strict=False)),
        warnings=tuple(workspace.warnings),
        method=subject.method,
        model=subject.model,
        parameters=subject.parameters,
        _effective_rows=None if sample.weights is None else sample.effective_rows,
    )
