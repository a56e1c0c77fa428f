"""A user's core h_θ on a sample, a strip of rows at a time, and the user's estimator of θ."""

import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._model.fit import Refits
from .._runtime.errors import FitError
from .._runtime.memory import Workspace
from .._runtime.modules import (
    Functional,
    ParameterLayout,
    cast_copy,
    cast_state,
    gradient,
    map_over,
    tracked,
    vectorizes,
)
from .._runtime.seeds import derive, seeded
from .._runtime.tensors import running_sum
from ..estimators._base import fit_in_place, refit_one_by_one, repeated_rows


class Core:
    """Works on a float64 copy. θ is the parameters that require grad."""

    def __init__(self, module: nn.Module, x: Tensor, workspace: Workspace) -> None:
        self.module = cast_copy(module, x.device, torch.float64)
        self.x = x
        self.n = len(x)
        self.workspace = workspace
        self.adopt(self.module)
        self._vectorizes: bool | None = None

    def adopt(self, module: nn.Module) -> None:
        """Take this copy's tensors as the current ones."""
        self.module = module
        self._functional = Functional(module)
        self._state = cast_state(module, self.x.device, torch.float64)
        free = {name: p.detach() for name, p in module.named_parameters() if p.requires_grad}
        if not free:
            raise ValueError("The core has no parameter that requires grad, so nothing is fitted.")
        self.layout = ParameterLayout(free)
        self.initial = self.layout.flatten(free)

    def copy_at(self, theta: Tensor, dtype: torch.dtype = torch.float64) -> nn.Module:
        return self.layout.copy_at(self.module, theta, dtype)

    def strips(self, size: int = 1) -> list[slice]:
        return self.workspace.slices_per_pass(self.n, 128 * size * self.n * self.x[0].numel())

    def block(self, theta: Tensor, rows: slice, columns: slice = slice(None)) -> Tensor:
        """h_θ(xᵢ, xⱼ), for one θ."""
        x = self.x[rows].clone()
        y = self.x[columns].clone()
        state = self._state | self.layout.unflatten(theta)
        values: Tensor = self._functional.run(state, lambda core: core(x, y))
        if values.shape != (len(x), len(y)):
            raise ValueError(
                f"core(x, y) must return h for every pair: shape ({len(x)}, {len(y)}) for these "
                f"{len(x)} and {len(y)} rows, not {tuple(values.shape)}. Broadcast x[:, None] "
                "against y[None]."
            )
        return values

    def blocks(self, thetas: Tensor, rows: slice) -> Tensor:
        """(b, rows, n), for (b, p) values of θ."""
        block = functools.partial(self.block, rows=rows)
        if self._vectorizes is None:
            self._vectorizes = vectorizes(block, thetas[0].detach())
        return map_over(block, thetas, None, (rows.stop - rows.start, self.n), self._vectorizes)

    def slopes(self, theta: Tensor, rows: slice) -> Iterator[Tensor]:
        """∂h/∂θₖ on a strip, for each k."""
        theta = tracked(theta)
        values = self.block(theta, rows)
        probe = tracked(torch.zeros_like(values))
        for entry in gradient(values, theta, probe, create_graph=True):
            yield gradient(entry, probe)

    def derivatives(self, theta: Tensor, *, second: bool) -> tuple[Tensor, Tensor]:
        """Σ_{i≠j} ∇h, and Σ_{i≠j} ∇²h by double backward if `second`."""
        theta = tracked(theta)
        slope = torch.zeros_like(theta)
        hessian = theta.new_zeros(len(theta), len(theta))
        for rows in self.strips(4):
            part = gradient(off_diagonal(self.block(theta, rows), rows), theta, create_graph=second)
            slope += part.detach()
            if second:
                hessian += torch.stack([gradient(entry, theta) for entry in part])
        return slope, hessian

    def check(self, theta: Tensor, *, derivatives: bool) -> None:
        """On a few rows: h is symmetric and finite, and autograd agrees with differences."""
        few = slice(0, min(self.n, 16))
        self.block(theta, slice(0, 2), few)
        variable = tracked(theta)
        values = off_diagonal(self.block(variable, few, few), few)
        size = float(values.detach().abs().max())
        if not torch.allclose(values, values.T, rtol=1e-6, atol=1e-8 * size):
            raise ValueError("The core must be finite and symmetric: h(x, y) = h(y, x).")
        if not derivatives:
            return
        step = 1e-6 * (theta.abs() + 1e-3) * running_sum(torch.ones_like(theta)).cos()
        ahead, behind = (self.block(theta + move, few, few) for move in (step, -step))
        difference = off_diagonal(ahead - behind, few) / 2
        expected = difference.square().sum()
        found = gradient(values, variable, difference) @ step
        rounding = (1e-12 * size * len(values)) ** 2
        if not (expected - found).abs() <= 0.05 * expected + rounding:
            raise ValueError(
                "The core's gradient in θ disagrees with finite differences. It must be smooth in "
                "θ, with no detach() and no object built from the parameters in __init__."
            )


def off_diagonal(strip: Tensor, rows: slice) -> Tensor:
    """A (..., rows, n) strip with the pairs (i, i) set to zero."""
    return strip.triu(rows.start + 1) + strip.tril(rows.start - 1)


def pair_sums(strip: Tensor, weights: Tensor, rows: slice) -> Tensor:
    """Σᵢⱼ wᵢwⱼ·stripᵢⱼ for (b, n) weights, and one strip or one for each."""
    left = weights[:, rows]
    product = left @ strip if strip.ndim == 2 else (left[:, None] @ strip)[:, 0]
    return (product * weights).sum(1)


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
