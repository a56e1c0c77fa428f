"""The MMD core between the data and as many draws of the fitted model."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._base.random import derive
from .._base.sample import Sample
from .._base.workspace import Workspace
from ..estimators._base import Solver
from ..estimators._public import as_estimator
from ..families._wrappers import as_family, as_given, describe
from ..gof._fitting import fit_family, fits_full_covariance
from ..gof._resampling import ResamplingTest
from ..kernels import GaussianKernel, Kernel
from ..kernels._base import require_kernel
from ..kernels._values import Gram


class SamplerTest(ResamplingTest):
    def _configure(self, family: Any, estimator: Any, kernel: Kernel | None) -> None:
        self.family = as_family(family)
        self.estimator = as_estimator(estimator, self.family)
        default = GaussianKernel(whiten=fits_full_covariance(self.family))
        self.kernel = default if kernel is None else require_kernel(kernel)

    def _fit(self, sample: Sample, workspace: Workspace, seed: int) -> tuple[Solver, Tensor]:
        """The solver, and n draws at θ̂ in the coordinates of its points."""
        solver, _ = fit_family(self.family, self.estimator, self.kernel, sample, workspace, seed)
        return solver, model_points(solver, solver.theta, derive(seed, "model"))

    def _describe(self, name: str, solver: Solver, dtype: torch.dtype) -> dict[str, Any]:
        fitted = solver.model.materialize(solver.theta, dtype)
        return {
            "method": f"{name} of {describe(self.family)}",
            "model": as_given(fitted),
            "parameters": {key: value.detach() for key, value in fitted._named_values().items()},
        }


def model_points(solver: Solver, theta: Tensor, seed: int) -> Tensor:
    return solver.model.evaluator.unconstrain(solver.model.draw(theta, 1, seed)[0])


def core_strips(
    kernel: Gram, within: tuple[Tensor, Tensor], across: tuple[Tensor, Tensor], workspace: Workspace
) -> Iterator[tuple[slice, Tensor]]:
    """Strips of k(xᵢ,xⱼ) + k(yᵢ,yⱼ) − k(aᵢ,bⱼ) − k(bᵢ,aⱼ), for within (x, y) and across (a, b)."""
    (x, y), (a, b) = within, across
    for rows in workspace.slices_in_cache(len(x), 64 * len(x)):
        yield (
            rows,
            kernel(x[rows], x) + kernel(y[rows], y) - kernel(a[rows], b) - kernel(b[rows], a),
        )
