"""The composite MMD test of Key et al."""

from typing import Any

import torch
from torch import Tensor

from .._base.modules import plain_autograd
from .._base.options import one_of
from .._base.random import Rng, derive, draw_seed
from .._base.workspace import DEFAULT_MAX_MEMORY
from ..bootstrap._draws import Draws
from ..bootstrap._parametric import simulate_and_refit
from ..estimators._base import Solver
from ..gof import TestResult
from ..gof._resampling import Outcome, replicate
from ..kernels import Kernel
from ..kernels._values import freeze_kernel
from ._shared import SamplerTest, core_strips, model_points


class MMDTest(SamplerTest):
    """n·MMD², as a V-statistic, between the data and n draws of the fitted model.

    From Key, Gretton, Briol and Fernandez (JMLR 2025), who fit by `MinimumMMD()`.
    `bootstrap` is "wild", which ignores the fit and is conservative, or "parametric", which
    refits on simulated data. The other arguments are those of `CompositeKSDTest`.

    >>> from torchksd.datasets import load_faithful
    >>> from torchksd.families import Gaussian
    >>> MMDTest(Gaussian(2))(load_faithful(), rng=0).reject
    True
    """

    def __init__(
        self,
        family: Any,
        estimator: Any = None,
        kernel: Kernel | None = None,
        *,
        bootstrap: str = "wild",
        n_resamples: int = 999,
        alpha: float = 0.05,
        nan_policy: str = "raise",
        progress: bool = True,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory)
        self._configure(family, estimator, kernel)
        self.bootstrap = one_of("bootstrap", bootstrap, ("wild", "parametric"))

    def forward(self, x: Any, *, rng: Rng = None) -> TestResult:
        with plain_autograd():
            sample, seed = self._read(x), draw_seed(rng)
            workspace = self._workspace(sample)
            solver, y = self._fit(sample, workspace, seed)
            draws = Draws(len(sample), self.n_resamples, seed, y.device)
            scheme = _Bootstrap(self.kernel, solver, y, draws, self.bootstrap == "wild")
            replicates = torch.cat(replicate(scheme, slice(0, draws.total), workspace), 1)
            statistic = scheme.values(solver.model.points, y, solver.unit_weights(1))
            return self._result(
                Outcome(statistic, replicates, solver.failure),
                sample,
                workspace,
                bootstrap=self.bootstrap,
                labels=[repr(self.kernel)],
                **self._describe("MMD test", solver, sample.dtype),
            )


class _Bootstrap:
    def __init__(self, kernel: Kernel, solver: Solver, y: Tensor, draws: Draws, wild: bool) -> None:
        self.kernel, self.solver, self.y, self.draws, self.wild = kernel, solver, y, draws, wild

    def values(self, x: Tensor, y: Tensor, signs: Tensor) -> Tensor:
        """Σᵢⱼ εᵢεⱼhᵢⱼ / n for each row ε of `signs`."""
        kernel, workspace = freeze_kernel(self.kernel, x), self.solver.model.workspace
        total = x.new_zeros(len(signs))
        for rows, strip in core_strips(kernel, (x, y), (x, y), workspace):
            total += (signs @ strip.T * signs[:, rows]).sum(1)
        return total / len(x)

    def replicates(self, part: slice) -> Tensor:
        solver = self.solver
        if self.wild:
            return self.values(solver.model.points, self.y, self.draws.multipliers(part).double())[
                None
            ]
        samples, thetas, failed = simulate_and_refit(solver, self.draws, part)
        values = []
        for index, (x, theta) in enumerate(zip(samples, thetas, strict=True)):
            y = model_points(
                solver, theta, derive(self.draws.seed, "model", 1 + part.start + index)
            )
            values.append(self.values(x, y, solver.unit_weights(1)))
            solver.model.workspace.progress.reach((index + 1) / len(thetas))
        return torch.where(failed, torch.nan, torch.cat(values))[None]

    def bytes_per_replicate(self) -> int:
        return 32 * self.y.numel() + self.solver.bytes_per_refit()
