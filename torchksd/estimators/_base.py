"""The estimator base class."""

from typing import Any

import torch
from torch import Tensor, nn

from .._base import State, Workspace, device_of, plain_autograd
from .._data import read_sample
from .._model import Model, named_values
from ..families import as_family
from ..kernels import GaussianKernel, Kernel
from ._fit import Fit
from ._forward import ForwardFit


class Estimator(nn.Module):
    """Maps weights w on the rows to θ(w), for a whole batch of weights at once.

    A subclass defines `forward(family, x, weights)`, which a test then calls for θ̂ and for every
    refit. It gets a copy of the family, the float64 rows, and (B, n) weights that sum to n; under
    `context=`, that keyword too. It returns a dict with B values of each fitted parameter, named
    as in `TestResult.parameters`, and NaN where a fit failed. A call's own `weights=` are part of
    those weights, which may then be negative.

    >>> from torchksd.families import Gaussian
    >>> class Mean(Estimator):
    ...     def forward(self, family, x, weights):
    ...         return {"mean": weights @ x / len(x)}
    >>> from torchksd import CompositeKSDTest
    >>> x = Gaussian(1, mean=3.0).sample(200, rng=0)
    >>> result = CompositeKSDTest(Gaussian(1, covariance=1.0), Mean())(x, rng=0)
    >>> round(result.parameters["mean"].item())
    3
    """

    # What a built-in estimator says of itself.
    _can_refit = True
    _changes_buffers = False
    _takes_censored = False

    def forward(
        self, family: Any, x: Any, weights: Tensor | None = None, *, context: Any = None
    ) -> State:
        """Fit a copy of `family` and return its parameters by name.

        With `weights` of shape (B, n), each value has a leading axis of B fits, and a fit that
        failed is NaN.
        """
        with plain_autograd():
            sample = read_sample(x, context, device=device_of(family))
            workspace = Workspace(sample.x.device)
            model = Model(as_family(family), sample, workspace, fitted=True, needs_score=False)
            fit = self._fit(model, GaussianKernel(), 0)
            if weights is None:
                return named_values(model.family_at(fit.theta, sample.dtype))
            if weights.ndim != 2 or weights.shape[1] != model.n or (weights < 0).any():
                raise ValueError(f"weights must be non-negative, with shape (B, {model.n}).")
            weights = weights.detach().to(sample.x)
            thetas = fit.refit(weights / weights.mean(1, keepdim=True)).with_nan()
            fits = [named_values(model.family_at(theta, sample.dtype)) for theta in thetas]
            return {name: torch.stack([values[name] for values in fits]) for name in fits[0]}

    def _fit(self, model: Model, kernel: Kernel, seed: int) -> Fit:
        raise NotImplementedError(f"{type(self).__name__} must define forward(family, x, weights).")


def fit_model(estimator: Estimator, model: Model, kernel: Kernel, seed: int) -> Fit:
    """`kernel` is the test's, for an estimator that needs one and has none of its own."""
    takes_censored = estimator._takes_censored and not _has_own_forward(estimator)
    if model.sample.censored is not None and not takes_censored:
        raise ValueError(
            "This estimator would take the censored values for exact ones. Use "
            "MaximumLikelihood(), with a normalised family; or fit the model yourself, and use "
            "Prefitted()."
        )
    if _has_own_forward(estimator):
        return ForwardFit(model, estimator, seed)
    return estimator._fit(model, kernel, seed)


def can_refit(estimator: Estimator) -> bool:
    return estimator._can_refit or _has_own_forward(estimator)


def changes_buffers(estimator: Estimator) -> bool:
    """If so, a refit must carry the buffers along with the parameters."""
    return estimator._changes_buffers


def _has_own_forward(estimator: Estimator) -> bool:
    return type(estimator).forward is not Estimator.forward
