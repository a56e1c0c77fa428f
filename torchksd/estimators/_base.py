"""The estimator base class, and the fits that run a user's function or `forward`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._data.reading import read_sample
from .._model.convention import as_parameters, named_values
from .._model.fit import Fit, Refits
from .._model.model import Model
from .._runtime.devices import like, moved
from .._runtime.errors import Advice, raise_if_out_of_memory
from .._runtime.modules import ParameterLayout, cast, cast_copy, named_tensors, plain_autograd
from .._runtime.objects import device_of
from .._runtime.seeds import derive, seeded
from .._runtime.workspace import Workspace
from ..families._automatic import as_family, as_given
from ..kernels import GaussianKernel, Kernel

FitFunction = Callable[..., Any]  # fit(model, x) or fit(model, x, context), which trains in place
Job = Callable[[int], Tensor]  # from a resample's number to θ*


@dataclass(eq=False)
class FunctionFit(Fit):
    """Calls the function once a resample, on a fresh copy of the fitted model."""

    function: FitFunction
    seed: int

    def __post_init__(self) -> None:
        if self.model.sample.weights is not None:
            raise ValueError(
                "A function fit(model, x) cannot be given the rows' weights. Use "
                "MaximumLikelihood(), ScoreMatching() or a subclass of Estimator; or train the "
                "model with the weights yourself, and use Prefitted()."
            )
        super().__post_init__()

    def refit(self, weights: Tensor, first: int = 0) -> Refits:
        resamples = (rows_by_count(row) for row in weights)
        jobs = (partial(self._train, self.theta, self.model.points, rows) for rows in resamples)
        return refit_one_by_one(jobs, len(weights), first, self.theta, self.model.workspace)

    def refit_samples(self, points: Tensor, first: int = 0) -> Refits:
        jobs = (partial(self._train, self.theta, sample, slice(None)) for sample in points)
        return refit_one_by_one(jobs, len(points), first, self.theta, self.model.workspace)

    def _estimate(self) -> Tensor:
        return self._train(self.model.initial, self.model.points, slice(None), -1)

    def _solve(self, weights: Tensor) -> Tensor:
        return self.refit(weights).with_nan()

    def _train(self, start: Tensor, points: Tensor, rows: Tensor | slice, number: int) -> Tensor:
        """θ after the function has trained a copy at `start`. The data's own `number` is −1."""
        model = self.model
        family = model.family_at(start, model.sample.dtype)
        dtype = next(t.dtype for t in named_tensors(family).values() if t.is_floating_point())
        data = [model.to_rows(points[rows])]
        data += [] if model.context is None else [model.context[rows]]
        data = [cast(part, model.sample.home, dtype).clone() for part in data]
        with seeded(derive(self.seed, "fit", number + 1), model.sample.home):
            return fit_in_place(self.function, family, as_given(family), data, model.layout)


def refit_one_by_one(
    jobs: Iterable[Job], count: int, first: int, theta: Tensor, workspace: Workspace
) -> Refits:
    """A job that raises is a failed refit."""
    thetas = theta.new_full((count, len(theta)), torch.nan)
    reason = "the estimator left parameters that are not finite"
    for index, job in enumerate(jobs):
        try:
            thetas[index] = job(first + index)
        except Exception as error:  # the test counts it and warns
            raise_if_out_of_memory(error)
            reason = f"the estimator raised {error!r}"
        workspace.progress.reach((index + 1) / count)
    warn_if_unmoved(thetas, theta, workspace)
    return Refits.from_nan(thetas, theta, reason)


def fit_in_place(
    fit: FitFunction, module: nn.Module, argument: Any, data: list[Tensor], layout: ParameterLayout
) -> Tensor:
    """Run the user's function on `argument`, and read θ from `module`, which holds it."""
    returned = fit(argument, *data)
    if isinstance(returned, nn.Module) and not any(returned is part for part in module.modules()):
        raise TypeError("The estimator returned a new model; it must train its argument in place.")
    if isinstance(returned, dict) and set(returned) & set(layout.shapes):
        raise TypeError("The estimator returned parameters; it must set them in place.")
    return layout.flatten({name: t.detach() for name, t in named_tensors(module).items()})


def rows_by_count(weights: Tensor) -> Tensor:
    """The numbers of a resample's rows, from their counts."""
    if weights.is_floating_point() and not torch.equal(weights, weights.round()):
        raise ValueError("A function estimator takes resamples, so weights must be whole numbers.")
    return torch.repeat_interleave(weights.long())


def warn_if_unmoved(thetas: Tensor, theta: Tensor, workspace: Workspace) -> None:
    if len(thetas) > 4 and (thetas == theta).all():
        text = (
            "The estimator left θ unchanged on every resample, so the p-value does not allow "
            "for the fit. It must train the model that it is given, in place, on the given x."
        )
        workspace.advise(Advice("unchanged fit", text))


@dataclass(eq=False)
class ForwardFit(Fit):
    """Calls a user's `Estimator.forward` on a whole batch of weights."""

    estimator: nn.Module
    seed: int

    failure = "the estimator gave parameters that are not finite"

    def __post_init__(self) -> None:
        if self.estimator.state_dict():
            self.estimator = cast_copy(self.estimator, self.model.runs_on, self.model.dtype)
        super().__post_init__()

    def refit(self, weights: Tensor, first: int = 0) -> Refits:
        refits = super().refit(weights, first)
        warn_if_unmoved(refits.with_nan(), self.theta, self.model.workspace)
        return refits

    def bytes_per_refit(self) -> int:
        return 32 * self.model.n * (self.model.dim + 1)  # room for weighted copies of the rows

    def _estimate(self) -> Tensor:
        return self._call(self.model.initial, self.model.points, self.model.row_weights())[0]

    def _solve(self, weights: Tensor) -> Tensor:
        return self._call(self.theta, self.model.points, weights)

    def _solve_samples(self, points: Tensor) -> Tensor:
        return torch.cat([self._call(self.theta, one, self.model.row_weights()) for one in points])

    def _call(self, start: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        model = self.model
        device = model.runs_on
        family = model.layout.copy_at(model.family, start, model.dtype, device)
        x = moved(model.to_rows(points), device, model.dtype, copy=True)
        context = model.convention.given(model.context)
        extra = {} if context is None else {"context": context}
        with seeded(derive(self.seed, "fit"), x.device):
            values = self.estimator(as_given(family), x, weights.to(x, copy=True), **extra)
        return self._flatten(values, len(weights))

    def _flatten(self, values: Any, size: int) -> Tensor:
        layout = self.model.layout
        if isinstance(values, dict) and all(isinstance(v, Tensor) for v in values.values()):
            found = as_parameters(self.model.family, values)
            if all(_holds(found.get(name), size, shape) for name, shape in layout.shapes.items()):
                shaped = {n: found[n].reshape(size, *shape) for n, shape in layout.shapes.items()}
                return layout.flatten(shaped).detach().to(self.model.points.device)
            values = {name: tuple(value.shape) for name, value in values.items()}
        expected = {n: (size, *v.shape) for n, v in named_values(self.model.family).items()}
        raise ValueError(
            f"{type(self.estimator).__name__}.forward must return a dict with one value for each "
            f"row of weights, for every fitted parameter among {expected}; got {values}."
        )


def _holds(value: Tensor | None, size: int, shape: torch.Size) -> bool:
    """Whether it is a batch of `size` values, each with as many numbers as `shape`."""
    return value is not None and value.shape[:1] == (size,) and value[0].numel() == shape.numel()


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
    ) -> dict[str, Tensor]:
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
            weights = like(weights.detach(), sample.x)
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
