"""Opens what earlier releases saved, so that old pickles hold no private name in place.

A 0.1.0 `Diagnosis` pickled every object of its run. Classes that have gone get an inert stand-in,
and `_diagnosis_of_0_1` reads from them what it takes to build the diagnosis anew.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from .diagnostics import MIGRATIONS
from .estimators import FunctionEstimator, MaximumLikelihood, MinimumKSD, Prefitted, ScoreMatching

_MOVED = [  # from, to, names
    ("criticism._views", "criticism.findings.views", "View"),
    ("families._adapters", "families._wrappers", "LogDensity Energy Score"),
    ("families._adapters", "families._automatic", "_Automatic"),
    ("families._constraints", "_support.constraints", "Box"),
]
_IN_A_DIAGNOSIS = {
    "_base.batching": "Layout",
    "_base.modules": "Functional",
    "_base.sample": "Sample",
    "_base.workspace": "Workspace Progress",
    "bootstrap._draws": "Draws",
    "bootstrap._parametric": "Parametric",
    "bootstrap._projected": "Projected",
    "bootstrap._published": "Naive Published",
    "bootstrap._recentered": "Recentered",
    "bootstrap._taylor": "Taylor",
    "bootstrap._wild": "Wild",
    "estimators._base": "Problem",
    "estimators._descent": "Metric",
    "estimators._function": "FunctionSolver PrefittedSolver",
    "estimators._gaussian": "GaussianMoments",
    "estimators._linear": "LinearKSD LinearScoreMatching _Natural _GaussianNatural",
    "estimators._mixture": "ExpectationMaximization",
    "estimators._numerical": "NumericalSolver",
    "estimators._objectives": "LogLoss HyvarinenLoss",
    "families._bound": "BoundModel",
    "families._evaluator": "Evaluator",
    "families._jacobian": "Jacobian",
    "families._parametric": "ParametricModel",
    "families._support": "_Box _Simplex",
    "gof._stein_test": "Run",
    "kernels._autograd": "Derivatives",
    "kernels._frame": "Frame",
    "stein._features": "FeatureTerm",
    "stein._form": "SteinForm",
    "stein._general": "GeneralTerm",
    "stein._radial": "RadialTerm _Blocks",
    "stein._term": "Sites",
}


class _StandIn:
    """Takes the state of any object, and the fields of a named tuple."""

    def __new__(cls, *fields: Any) -> "_StandIn":
        return super().__new__(cls)


def _module(name: str) -> ModuleType:
    path = f"{__package__}.{name}"
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        return sys.modules.setdefault(path, ModuleType(path))


def _diagnosis_of_0_1(state: dict[str, Any]) -> dict[str, Any]:
    if "_run" not in state:
        return state
    run = state["_run"]
    scheme = run.scheme
    solver = scheme.fit.solver
    plan = {
        "family": run.bound.evaluator.family,
        "estimator": None if solver is None else _estimator_of_0_1(solver),
        "kernel": [form.kernel for form in scheme.forms],
        "bootstrap": run.result.bootstrap,
        "statistic": "u" if scheme.forms[0].unbiased else "v",
        "n_resamples": scheme.draws.total,
        "alpha": run.result.alpha,
        "max_memory": scheme.workspace.max_memory,
        "flip_probability": scheme.draws.flip_probability,
    }
    return {
        "result": run.result,
        "plan": plan,
        "sample": vars(run.sample),
        "kernel": state["_kernel"],
        "seed": scheme.draws.seed,
        "points": run.bound.points,
        "scores": scheme.scores,
    }


def _estimator_of_0_1(solver: Any) -> Any:
    kind = type(solver).__name__
    if kind == "FunctionSolver":
        return FunctionEstimator(solver.fit)
    if kind == "PrefittedSolver":
        return Prefitted()
    if kind == "LinearKSD":
        return MinimumKSD(solver.kernel, solver.ridge)
    loss = solver.loss.__name__ if kind == "NumericalSolver" else None
    by_scores = kind == "LinearScoreMatching" or loss == "HyvarinenLoss"
    return ScoreMatching() if by_scores else MaximumLikelihood()


def _diagnosis_of_0_3(state: dict[str, Any]) -> dict[str, Any]:
    """Its sample repeats the warnings that its result holds."""
    sample = {name: value for name, value in state["sample"].items() if name != "warnings"}
    return state | {"sample": sample}


def _install() -> None:
    for old, new, names in _MOVED:
        for name in names.split():
            setattr(_module(old), name, getattr(_module(new), name))
    for old, names in _IN_A_DIAGNOSIS.items():
        for name in names.split():
            if not hasattr(_module(old), name):
                setattr(_module(old), name, type(name, (_StandIn,), {}))
    # Today's `Fit` is another, abstract class, which that module names only in annotations.
    vars(_module("bootstrap._scheme"))["Fit"] = type("Fit", (_StandIn,), {})
    MIGRATIONS.extend([_diagnosis_of_0_1, _diagnosis_of_0_3])


_install()
