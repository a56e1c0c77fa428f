"""The estimators that users name. Each picks a closed form where the family has one."""

from collections.abc import Callable
from typing import Any

from .._base.options import positive_float
from ..families import ExponentialFamily, Family, Gaussian, GaussianMixture
from ..kernels import Kernel
from ..kernels._base import require_kernel
from ._base import Estimator, Problem, Solver
from ._function import FunctionSolver, PrefittedSolver
from ._gaussian import GaussianMoments
from ._linear import LinearKSD, LinearScoreMatching
from ._mixture import ExpectationMaximization
from ._numerical import NumericalSolver
from ._objectives import HyvarinenLoss, LogLoss, MMDLoss, SteinLoss


class MaximumLikelihood(Estimator):
    """Closed form for `Gaussian`, EM for `GaussianMixture`, and Newton-type steps otherwise.

    >>> MaximumLikelihood()(Gaussian(1), [1.0, 2.0, 6.0])["mean"].tolist()
    [3.0]
    """

    def _solver(self, problem: Problem) -> Solver:
        family = problem.model.family
        if not family._normalized:
            raise ValueError(
                f"Maximum likelihood needs a normalised density, and {type(family).__name__} is "
                "unnormalised. Use ScoreMatching() or MinimumKSD()."
            )
        if _is_plain(family, Gaussian):
            return GaussianMoments(problem)
        if _is_plain(family, GaussianMixture) and all(p.requires_grad for p in family.parameters()):
            return ExpectationMaximization(problem)
        return NumericalSolver(problem, LogLoss)


class ScoreMatching(Estimator):
    """Minimises the mean of ½|s|² + div s on standardised columns (Hyvärinen, JMLR 2005).

    It needs no normalising constant, but the score must be smooth.
    """

    def _solver(self, problem: Problem) -> Solver:
        if _is_plain(problem.model.family, Gaussian):
            return GaussianMoments(problem)  # the two estimators coincide
        if _is_plain(problem.model.family, ExponentialFamily):
            return LinearScoreMatching(problem)
        return NumericalSolver(problem, HyvarinenLoss)


class MinimumKSD(Estimator):
    """Minimises the V-statistic of KSD², plus ridge·|θ|² (Barp et al., NeurIPS 2019).

    Args:
        kernel: None for the test's own kernel, or the sum of its kernels.
        ridge: for a `Gaussian`, θ here is the natural parameter of the standardised data.
    """

    def __init__(self, kernel: Kernel | None = None, ridge: float = 0.0) -> None:
        super().__init__()
        self.kernel = None if kernel is None else require_kernel(kernel)
        self.ridge = positive_float("ridge", ridge, or_zero=True)

    def _solver(self, problem: Problem) -> Solver:
        kernel, family = self.kernel or problem.kernel, problem.model.family
        if _is_plain(family, Gaussian) or _is_plain(family, ExponentialFamily):
            return LinearKSD(problem, kernel, self.ridge)
        return NumericalSolver(problem, lambda model: SteinLoss(model, kernel, self.ridge))


class MinimumMMD(Estimator):
    """Minimises MMD² between the data and n draws of the model, with the noise held fixed.

    The family must be normalised and sample differentiably. `kernel=None` is the test's own.
    """

    def __init__(self, kernel: Kernel | None = None) -> None:
        super().__init__()
        self.kernel = None if kernel is None else require_kernel(kernel)

    def _solver(self, problem: Problem) -> Solver:
        kernel, family = self.kernel or problem.kernel, problem.model.family
        start = default_estimator(family)._solver(problem).theta if family._normalized else None
        return NumericalSolver(problem, lambda model: MMDLoss(model, kernel, problem.seed), start)


class Prefitted(Estimator):
    """Takes the model's current parameters as the fit to these same rows.

    Any √n-consistent fit will do, since the `projected` bootstrap never refits.
    """

    def _solver(self, problem: Problem) -> Solver:
        return PrefittedSolver(problem)


class FunctionEstimator(Estimator):
    """A plain function `fit(model, x)` or `fit(model, x, context)` that trains in place."""

    def __init__(self, fit: Callable[..., Any]) -> None:
        super().__init__()
        self.fit = fit

    def _solver(self, problem: Problem) -> Solver:
        return FunctionSolver(problem, self.fit)


def default_estimator(family: Family) -> Estimator:
    return MaximumLikelihood() if family._normalized else ScoreMatching()


def as_estimator(estimator: Any, family: Family) -> Estimator:
    if estimator is None:
        return default_estimator(family)
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, type | Kernel) or not callable(estimator):
        raise TypeError(
            "estimator must be an instance such as MaximumLikelihood(), or a function "
            f"fit(model, x); got {estimator!r}. A kernel goes in kernel=."
        )
    return FunctionEstimator(estimator)


def _is_plain(family: Family, cls: type[Family]) -> bool:
    """A closed form holds for a subclass only if it keeps the class's density and parameters."""
    if not isinstance(family, cls):
        return False
    own = {"theta", "mean", "covariance", "logits", "means", "covariances"}
    free = {name for name, p in family.named_parameters() if p.requires_grad}
    methods = ("score", "log_prob", "_log_density")
    return free <= own and all(getattr(type(family), m) is getattr(cls, m) for m in methods)
