"""The composite MMD test of Key et al."""

from typing import Any

import torch
from torch import Tensor

from .._base import DEFAULT_MAX_MEMORY, Rng, derive, draw_seed, one_of, plain_autograd
from ..bootstrap import Draws, Replicates, join_replicates, replicate, simulate_and_refit
from ..estimators import Fit
from ..gof import TestResult, describe_fit, judge, report
from ..kernels import Kernel, freeze_kernel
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
            seed = draw_seed(rng)
            fit, y = self._fit(x, seed)
            model = fit.model
            draws = Draws(model.n, self.n_resamples, seed, y.device)
            scheme = (_Wild if self.bootstrap == "wild" else _Parametric)(self.kernel, fit, y)
            chunks = replicate(scheme, draws, slice(0, draws.total), model.workspace)
            replicates = join_replicates(chunks)
            return report(
                replicates,
                judge(replicates, self.alpha),
                self.alpha,
                model.sample,
                model.workspace,
                describe_fit("MMD test", self.family, fit),
                bootstrap=self.bootstrap,
                labels=[repr(self.kernel)],
            )


class _Wild:
    def __init__(self, kernel: Kernel, fit: Fit, y: Tensor) -> None:
        self.kernel = kernel
        self.fit = fit
        self.y = y
        self.statistic = self._sums(fit.model.points, y, fit.unit_weights(1))

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        signs = draws.multipliers(part).double()
        return Replicates(self.statistic, self._sums(self.fit.model.points, self.y, signs)[None])

    def bytes_per_replicate(self) -> int:
        return 32 * self.y.numel() + self.fit.bytes_per_refit()

    def _sums(self, x: Tensor, y: Tensor, signs: Tensor) -> Tensor:
        """Σᵢⱼ εᵢεⱼhᵢⱼ / n for each row ε of `signs`."""
        kernel = freeze_kernel(self.kernel, x)
        total = x.new_zeros(len(signs))
        for rows, strip in core_strips(kernel, (x, y), (x, y), self.fit.model.workspace):
            total += (signs @ strip.T * signs[:, rows]).sum(1)
        return total / len(x)


class _Parametric(_Wild):
    def replicates(self, draws: Draws, part: slice) -> Replicates:
        model = self.fit.model
        samples, refits = simulate_and_refit(self.fit, draws, part)
        values = []
        for index, (x, theta) in enumerate(zip(samples, refits.thetas, strict=True)):
            y = model_points(model, theta, derive(draws.seed, "model", 1 + part.start + index))
            values.append(self._sums(x, y, self.fit.unit_weights(1)))
            model.workspace.progress.reach((index + 1) / len(samples))
        return Replicates.of_refits(self.statistic, torch.cat(values)[None], refits)
