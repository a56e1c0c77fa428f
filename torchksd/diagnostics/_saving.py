"""A diagnosis pickles as its inputs in plain values, and rebuilds the rest when it opens."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from .._base import ReliabilityWarning, plain_autograd
from .._data import Sample
from ..bootstrap import Draws, Scheme
from ..estimators import Fit, Refits, UnchangedFit
from ..gof import Plan, ReportedRun, TestResult, fit_step, make_draws, make_scheme, model_step

Saved = dict[str, Any]
MIGRATIONS: list[Callable[[Saved], Saved]] = []  # from earlier releases; `_compat` adds them


@dataclass(frozen=True)
class Trace:
    """What a diagnosis reads of a run."""

    result: TestResult
    plan: Plan
    scheme: Scheme
    draws: Draws
    refits: Refits | None
    kernel: int  # the one that the result reports

    @classmethod
    def of(cls, run: ReportedRun) -> "Trace":
        kernel = run.decision.kernel
        return cls(run.result, run.plan, run.scheme, run.draws, run.replicates.refits, kernel)


def save(evidence: Trace) -> Saved:
    fit = evidence.scheme.fit
    return {
        "result": evidence.result,
        "plan": _values(evidence.plan) | {"family": fit.model.family, "progress": False},
        # The plan gives the grid again, and the result holds the warnings.
        "sample": _values(fit.model.sample) | {"grid": None, "advice": ()},
        "kernel": evidence.kernel,
        "seed": evidence.draws.seed,
        "points": fit.model.points,
        "scores": fit.scores,
    }


def restore(saved: Saved) -> Trace:
    for migrate in MIGRATIONS:
        saved = migrate(saved)
    plan = Plan(**saved["plan"])
    sample = Sample(**saved["sample"])
    workspace = plan.workspace(sample)
    with plain_autograd(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the result holds them
        model = model_step(plan, sample, workspace)
        if plan.estimator is None:  # the model may have been trained further since
            fit: Fit = UnchangedFit(model.with_points(saved["points"]), saved["scores"])
        else:
            fit = fit_step(plan, model, saved["seed"])
        draws = make_draws(plan, fit.model, saved["seed"])
        scheme, _ = make_scheme(plan, fit)
        return Trace(saved["result"], plan, scheme, draws, None, saved["kernel"])


def _values(record: Any) -> Saved:
    return {field.name: getattr(record, field.name) for field in fields(record)}
