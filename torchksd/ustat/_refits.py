"""The user's estimator of a core's parameters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._base.errors import FitError
from .._base.modules import cast_copy
from .._base.random import derive, seeded
from ..estimators._function import fit_in_place, repeated_rows, warn_if_unmoved
from ._core import Core


class Refitter:
    """A module maps (x, weights) to a batch of parameters; a function trains a core in place."""

    def __init__(self, core: Core, estimator: Callable[..., Any], seed: int) -> None:
        self.core, self.seed = core, seed
        self.batched = isinstance(estimator, nn.Module)
        self.estimator = (
            cast_copy(estimator, core.x.device, torch.float64) if self.batched else estimator
        )
        self.failure = "the estimator gave parameters that are not finite"
        if self.batched:
            self.theta = self._batch(core.x.new_ones(1, core.n))[0]
        else:
            self.theta = self._single(core.module, core.x.clone(), -1)
            core.adopt(core.module)
        if not self.theta.isfinite().all():
            raise FitError("The estimator's fit to the data is not finite.")

    def refit(self, weights: Tensor, first: int) -> Tensor:
        """(b, n) counts to (b, p), with NaN for a fit that failed."""
        if self.batched:
            return self._batch(weights)
        thetas = self.theta.new_full((len(weights), len(self.theta)), torch.nan)
        for index, row in enumerate(weights):
            module, rows = self.core.copy_at(self.theta), self.core.x[repeated_rows(row)]
            try:
                thetas[index] = self._single(module, rows, first + index)
            except Exception as error:  # the test counts it and warns
                self.failure = f"the estimator raised {error!r}"
            self.core.workspace.progress.reach((index + 1) / len(weights))
        warn_if_unmoved(thetas, self.theta, self.core.workspace)
        return thetas

    def _single(self, module: nn.Module, x: Tensor, number: int) -> Tensor:
        with seeded(derive(self.seed, "fit", number + 1), x.device):
            return fit_in_place(self.estimator, module, module, [x], self.core.layout)

    def _batch(self, weights: Tensor) -> Tensor:
        values, layout = self.estimator(self.core.x.clone(), weights.clone()), self.core.layout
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
