"""The estimators that users name. Each picks a closed form or a linear solve if it can.

They give θ̂ in line 1 of the paper's Algorithm 1, and θ* in line 4. Its Theorems 1 and 3 need
only that √n·(θ̂ − θ₀) converge jointly with the statistic, and that θ* imitate it.
"""

from functools import partial
from typing import Any

from .._model.convention import Traits
from .._model.fit import Fit, UnchangedFit
from .._model.model import Model, require_matching_density
from .._runtime.errors import positive_float
from ..families import Family
from ..kernels import Kernel
from ..kernels._base import require_kernel
from ._base import Estimator, FitFunction, FunctionFit
from ._gaussian_fits import GaussianKSD, GaussianMoments
from ._linear import LinearKSD, LinearScoreMatching, fit_if_linear
from ._mixture import ExpectationMaximization
from ._numerical import NumericalFit
from ._objectives import HyvarinenLoss, LogLoss, MMDLoss, SteinLoss
from ._recorded import fit_censored


class MaximumLikelihood(Estimator):
    """Maximises Σᵢ wᵢ·log p_θ(xᵢ).

    Closed form for `Gaussian`, EM for `GaussianMixture`, and Newton-type steps otherwise.

    >>> from torchksd.families import Gaussian
    >>> MaximumLikelihood()(Gaussian(1), [1.0, 2.0, 6.0])["mean"].tolist()
    [3.0]
    """

    _takes_censored = True

    def _fit(self, model: Model, kernel: Kernel, seed: int) -> Fit:
        is_censored = model.sample.censored is not None
        if not model.traits.normalized:
            others = "Prefitted()" if is_censored else "ScoreMatching() or MinimumKSD()"
            raise ValueError(
                f"Maximum likelihood needs a normalised density, and {type(model.family).__name__} "
                f"is unnormalised. Use {others}."
            )
        return fit_censored(model, _most_likely) if is_censored else _most_likely(model)


class ScoreMatching(Estimator):
    """Minimises Σᵢ wᵢ·(½|s(xᵢ)|² + div s(xᵢ)) on standardised columns (Hyvärinen, JMLR 2005).

    It needs no normalising constant, but the score must be smooth. A score that is linear in θ is
    fitted by a linear solve, and any other by Gauss–Newton steps.

    >>> from torchksd.families import Gaussian
    >>> ScoreMatching()(Gaussian(1), [1.0, 3.0, 5.0, 7.0])["covariance"].tolist()
    [[5.0]]
    """

    def _fit(self, model: Model, kernel: Kernel, seed: int) -> Fit:
        _require_score(model, self)
        if model.traits.is_set_by_moments:
            return GaussianMoments(model)  # the two estimators coincide
        return fit_if_linear(model, LinearScoreMatching) or NumericalFit(model, HyvarinenLoss)


class MinimumKSD(Estimator):
    """Minimises Σᵢⱼ wᵢwⱼ·h_θ(xᵢ, xⱼ)/n² + ridge·|θ|² (Barp et al., NeurIPS 2019).

    It estimates the θ₀ that minimises KSD², in equation (2) of Baier, Brück and Reimoser.

    Args:
        kernel: None for the kernel given to the test, or the sum of those given; if it was given
            none, `GaussianKernel()`, whitened for a `Gaussian` whose covariance is fitted.
        ridge: for a `Gaussian`, θ here is the natural parameter of the standardised data.

    >>> from torchksd.families import Gaussian
    >>> round(MinimumKSD()(Gaussian(1, covariance=1.0), [1.0, 2.0, 3.0])["mean"].item(), 6)
    2.0
    """

    def __init__(self, kernel: Kernel | None = None, ridge: float = 0.0) -> None:
        super().__init__()
        self.kernel = None if kernel is None else require_kernel(kernel)
        self.ridge = positive_float("ridge", ridge, or_zero=True)

    def _fit(self, model: Model, kernel: Kernel, seed: int) -> Fit:
        _require_score(model, self)
        options: dict[str, Any] = {"kernel": self.kernel or kernel, "ridge": self.ridge}
        if model.traits.is_set_by_moments:
            return GaussianKSD(model, **options)
        linear = fit_if_linear(model, partial(LinearKSD, **options))
        return linear or NumericalFit(model, partial(SteinLoss, **options))


class MinimumMMD(Estimator):
    """Minimises mean k(y, y′) − 2·mean k(x, y), for n draws y of the model with fixed noise.

    That is MMD² less a constant (Briol et al., arXiv 1906.05944). The family must be normalised
    and sample differentiably. `kernel=None` is the test's own.

    >>> from torchksd.families import Gaussian
    >>> x = Gaussian(1, mean=2.0).sample(200, rng=0)
    >>> x[0] = 30.0  # an outlier hardly moves this fit
    >>> round(MinimumMMD()(Gaussian(1, covariance=1.0), x)["mean"].item())
    2
    """

    def __init__(self, kernel: Kernel | None = None) -> None:
        super().__init__()
        self.kernel = None if kernel is None else require_kernel(kernel)

    def _fit(self, model: Model, kernel: Kernel, seed: int) -> Fit:
        kernel = self.kernel or kernel
        start = None
        if model.traits.prefers_likelihood:
            start = MaximumLikelihood()._fit(model, kernel, seed).theta
        return NumericalFit(model, partial(MMDLoss, kernel=kernel, seed=seed), start=start)


class Prefitted(Estimator):
    """θ̂ = the model's current parameters, taken as its fit to these same rows.

    Any √n-consistent fit will do, since the `projected` bootstrap never refits.

    >>> from torchksd.families import Gaussian
    >>> Prefitted()(Gaussian(1), [1.0, 2.0, 6.0])["mean"].tolist()
    [0.0]
    """

    _can_refit = False
    _takes_censored = True

    def _fit(self, model: Model, kernel: Kernel, seed: int) -> Fit:
        return UnchangedFit(model)


class FunctionEstimator(Estimator):
    """A plain function `fit(model, x)` or `fit(model, x, context)` that trains in place."""

    _changes_buffers = True

    def __init__(self, fit: FitFunction) -> None:
        super().__init__()
        self.fit = fit

    def _fit(self, model: Model, kernel: Kernel, seed: int) -> Fit:
        return FunctionFit(model, self.fit, seed)


def as_estimator(estimator: Any, family: Family) -> Estimator:
    """The `estimator=` argument as an `Estimator`."""
    if estimator is None:
        return MaximumLikelihood() if Traits(family).prefers_likelihood else ScoreMatching()
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, type | Kernel) or not callable(estimator):
        raise TypeError(
            "estimator must be an instance such as MaximumLikelihood(), or a function "
            f"fit(model, x); got {estimator!r}. A kernel goes in kernel=."
        )
    return FunctionEstimator(estimator)


def _most_likely(model: Model) -> Fit:
    if model.traits.is_set_by_moments:
        return GaussianMoments(model)
    all_free = all(parameter.requires_grad for parameter in model.family.parameters())
    if model.traits.closed_form == "mixture" and all_free:
        return ExpectationMaximization(model, LogLoss)
    fit = NumericalFit(model, LogLoss)
    require_matching_density(model, fit.theta)
    return fit


def _require_score(model: Model, estimator: Estimator) -> None:
    if model.no_score is not None:
        raise ValueError(
            f"{type(estimator).__name__} needs the gradient of log p in x, and this model has "
            f"none: {model.no_score}. Fit it by maximum likelihood, or yourself, with Prefitted()."
        )
