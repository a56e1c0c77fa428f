"""The distribution-free MMD test of Brück, Fermanian and Min."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from .._base import DEFAULT_MAX_MEMORY, Rng, derive, draw_seed, generator, plain_autograd
from ..gof import TestResult, describe_fit, require_rows
from ..kernels import Kernel, freeze_kernel
from ._shared import SamplerTest, core_strips


class BFMTest(SamplerTest):
    """√n·(M + ε·M_q) / (σ + ε·σ_q) against N(0, 1), one-sided, with ε = n^(−1/2.5).

    M is the U-statistic of MMD² between the data and n draws of the fitted model, and M_q a
    split-sample version that is not degenerate (Brück, Fermanian and Min, arXiv 2305.07549).
    Nothing is resampled, so the result's `null_distribution` is empty. The rows are shuffled
    before the split. The arguments are those of `CompositeKSDTest`.

    >>> from torchksd.datasets import load_faithful
    >>> from torchksd.families import Gaussian
    >>> BFMTest(Gaussian(2))(load_faithful(), rng=0).reject
    True
    """

    def __init__(
        self,
        family: Any,
        estimator: Any = None,
        kernel: Kernel | None = None,
        *,
        alpha: float = 0.05,
        nan_policy: str = "raise",
        max_memory: float | str = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(1, alpha, nan_policy, False, max_memory)
        self._configure(family, estimator, kernel)

    def forward(self, x: Any, *, rng: Rng = None) -> TestResult:
        with plain_autograd():
            seed = draw_seed(rng)
            fit, y = self._fit(x, seed)
            sample = fit.model.sample
            workspace = fit.model.workspace
            n = len(sample)
            require_rows(n, 8)
            source = generator(derive(seed, "order"), y.device)
            x = fit.model.points[torch.randperm(n, generator=source, device=y.device)]
            kernel = freeze_kernel(self.kernel, x)
            odd = slice(0, n - n % 2, 2)
            even = slice(1, n, 2)
            full = _row_means(core_strips(kernel, (x, y), (x, y), workspace))
            half = _row_means(core_strips(kernel, (x[odd], y[odd]), (x[even], y[even]), workspace))
            weight = n ** (-1 / 2.5)
            spread = 2 * full.std(correction=0) + weight * math.sqrt(8) * half.std(correction=0)
            statistic = float(math.sqrt(n) * (full.mean() + weight * half.mean()) / spread)
            if not math.isfinite(statistic):
                raise ValueError("The statistic is not finite. Check the kernel's bandwidth.")
            pvalue = float(ndtr(-statistic))
            return TestResult(
                statistic=statistic,
                pvalue=pvalue,
                critical_value=float(-ndtri(self.alpha)),
                reject=pvalue <= self.alpha,
                alpha=self.alpha,
                null_distribution=y.new_empty(0, dtype=sample.dtype),
                bootstrap="none",
                n_samples=n,
                n_failed=0,
                n_omitted=sample.n_omitted,
                kernel_pvalues={repr(self.kernel): pvalue},
                warnings=tuple(workspace.warnings),
                **describe_fit("BFM test", self.family, fit)._asdict(),
            )


def _row_means(strips: Iterator[tuple[slice, Tensor]]) -> Tensor:
    sums = torch.cat([strip.sum(1) - strip.diagonal(rows.start) for rows, strip in strips])
    return sums / (len(sums) - 1)
