"""The fit of an `Estimator` subclass, through its own batched `forward`."""

from typing import Any

import torch
from torch import Tensor, nn

from .._base import cast_copy, derive, seeded
from .._model import Model, as_parameters, named_values
from ..families import as_given
from ._fit import Fit, Refits
from ._function import warn_if_unmoved


class ForwardFit(Fit):
    failure = "the estimator gave parameters that are not finite"

    def __init__(
        self, model: Model, estimator: nn.Module, seed: int, theta: Tensor | None = None
    ) -> None:
        has_tensors = bool(estimator.state_dict())
        device = model.points.device
        self.estimator = cast_copy(estimator, device, model.dtype) if has_tensors else estimator
        self.seed = seed
        super().__init__(model, theta)

    def refit(self, weights: Tensor, first: int = 0) -> Refits:
        refits = super().refit(weights, first)
        warn_if_unmoved(refits.with_nan(), self.theta, self.model.workspace)
        return refits

    def bytes_per_refit(self) -> int:
        return 32 * self.model.n * (self.model.dim + 1)  # room for weighted copies of the rows

    def _estimate(self) -> Tensor:
        return self._call(self.model.initial, self.model.points, self.unit_weights(1))[0]

    def _solve(self, weights: Tensor) -> Tensor:
        return self._call(self.theta, self.model.points, weights)

    def _solve_samples(self, points: Tensor) -> Tensor:
        return torch.cat([self._call(self.theta, one, self.unit_weights(1)) for one in points])

    def _at(self, model: Model, theta: Tensor) -> Fit:
        return ForwardFit(model, self.estimator, self.seed, theta)

    def _call(self, start: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        model = self.model
        family = model.family_at(start, model.dtype)
        x = model.to_rows(points).to(model.dtype, copy=True)
        extra = {} if model.context is None else {"context": model.context.clone()}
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
    return value is not None and value.shape[:1] == (size,) and value[0].numel() == shape.numel()
