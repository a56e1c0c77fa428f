"""Keeps pickles opening, however the private files are laid out.

A pickle names each class by its module. A public class has its public module, so it can move
freely. Releases up to 0.4.0 named the private files, which `_OLD_MODULES` lists.

A 0.1.0 `Diagnosis` pickled every object of its run. Classes that have gone get an inert stand-in,
and `_diagnosis_of_0_1` reads from them what it takes to build the diagnosis anew.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

from ._ksd.kernel_choice import JOINT_ONLY
from .diagnostics._diagnosis import MIGRATIONS
from .estimators import MaximumLikelihood, MinimumKSD, Prefitted, ScoreMatching
from .estimators._public import FunctionEstimator

_PUBLIC_PACKAGES = ("baselines", "diagnostics", "estimators", "families", "kernels", "ustat")
_OLD_MODULES = {
    "_base": "batching errors modules sample workspace",
    "baselines": "_bfm _key",
    "bootstrap": "_draws _parametric _projected _published _recentered _scheme _taylor _wild",
    "comparison": "_compare _result _reversals",
    "criticism": "_criticize _estimate _finding _report _request _views",
    "criticism.findings": "views",
    "criticism.sources": "request",
    "estimators": "_base _descent _function _gaussian _linear _mixture _numerical _objectives",
    "families": "_adapters _bound _constraints _evaluator _jacobian _mixture _parametric _sampler "
    "_support",
    "gof": "_composite _fixed _functions _limit _result _stein_test",
    "kernels": "_autograd _features _frame _gaussian _imq _matern",
    "stein": "_features _form _general _radial _term",
}
# The private classes that those modules held, and that pickles still need: where each is now.
_PRIVATE_CLASSES = {
    "Batches": "_predictors.base",
    "Box": "_support.constraints",
    "Reversal": "_comparison.ranking",
    "View": "_criticism.findings.views",
    "_Automatic": "families._automatic",
}
_IN_A_DIAGNOSIS_OF_0_1 = """
    BoundModel Draws Evaluator Fit Frame FeatureTerm Functional FunctionSolver GaussianMoments
    GeneralTerm Jacobian Layout Metric Naive NumericalSolver Parametric ParametricModel
    PrefittedSolver Problem Progress Projected Published RadialTerm Recentered Run Sample Sites
    SteinForm Taylor Wild Workspace _Blocks _Box _GaussianNatural _Natural _Simplex
"""


def install(top_level_names: list[str]) -> None:
    """Give the public classes their public modules, and let the old modules be imported."""
    public = dict.fromkeys(top_level_names, "")
    public |= {name: package for package in _PUBLIC_PACKAGES for name in _module(package).__all__}
    for name, package in public.items():
        if isinstance(value := getattr(_module(package), name), type):
            value.__module__ = _module(package).__name__
    for package, files in _OLD_MODULES.items():
        has_gone = [package] if package not in _PUBLIC_PACKAGES else []
        for old in (*has_gone, *(f"{package}.{file}" for file in files.split())):
            vars(_module(old))["__getattr__"] = partial(_find, public | _PRIVATE_CLASSES)
    MIGRATIONS.extend([_diagnosis_of_0_1, _diagnosis_of_0_3, _diagnosis_of_0_4])


def _find(homes: dict[str, str], name: str) -> Any:
    if name in homes:
        return getattr(_module(homes[name]), name)
    if name in _IN_A_DIAGNOSIS_OF_0_1.split():
        return type(name, (_StandIn,), {})
    raise AttributeError(f"torchksd has no {name!r} in this module.")


def _module(name: str) -> ModuleType:
    """One of the package's; an empty one if it has gone."""
    path = f"{__package__}.{name}".rstrip(".")
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        return sys.modules.setdefault(path, ModuleType(path))


class _StandIn:
    """Takes the state of any object, and the fields of a named tuple."""

    def __new__(cls, *fields: Any) -> "_StandIn":
        return super().__new__(cls)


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


def _diagnosis_of_0_4(state: dict[str, Any]) -> dict[str, Any]:
    """Its aggregate had no column kernels."""
    if "version" in state or state["plan"]["kernel"] != "aggregate":
        return state
    return state | {"plan": state["plan"] | {"kernel": JOINT_ONLY}}
