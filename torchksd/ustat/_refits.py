"""The user's estimator of a core's parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._base import FitError, cast_copy, derive, seeded
from ..estimators import Refits, fit_in_place, refit_one_by_one, repeated_rows
from ._core import Core


class Refitter:
    """A module maps (x, weights) to a batch of parameters; a function trains a core in place."""

    def __init__(self, core: Core, estimator: Callable[..., Any], seed: int) -> None:
        self.core = core
        self.seed = seed
        self.batched = isinstance(estimator, nn.Module)
        self.estimator = (
            cast_copy(estimator, core.x.device, torch.float64) if self.batched else estimator
        )
        if self.batched:
            self.theta = self._batch(core.x.new_ones(1, core.n))[0]
        else:
            self.theta = self._single(core.module, core.x.clone(), -1)
            core.adopt(core.module)
        if not self.theta.isfinite().all():
            raise FitError("The estimator's fit to the data is not finite.")

    def refit(self, weights: Tensor, first: int) -> Refits:
        """For (b, n) counts. `first` numbers the first of the resamples."""
        if self.batched:
            reason = "the estimator gave parameters that are not finite"
            return Refits.from_nan(self._batch(weights), self.theta, reason)
        resamples = (self.core.x[repeated_rows(row)] for row in weights)
        jobs = (partial(self._single, self.core.copy_at(self.theta), x) for x in resamples)
        return refit_one_by_one(jobs, len(weights), first, self.theta, self.core.workspace)

    def _single(self, module: nn.Module, x: Tensor, number: int) -> Tensor:
        with seeded(derive(self.seed, "fit", number + 1), x.device):
            return fit_in_place(self.estimator, module, module, [x], self.core.layout)

    def _batch(self, weights: Tensor) -> Tensor:
        values = self.estimator(self.core.x.clone(), weights.clone())
        layout = self.core.layout
        expected = {name: (len(weights), *shape) for name, shape in layout.shapes.items()}
        found = (
            {k: tuple(v.shape) for k, v in values.items()} if isinstance(values, dict) else values
        )
        if not isinstance(values, dict) or found != expected:
            raise ValueError(
                "estimator(x, weights) must return a dict with a batch of values for each of the "
                f"core's parameters, of shapes {expected}; got {found}."
            )
        return layout.flatten(values).detach()
