"""The composite MMD tests of Key et al., and of Brück, Fermanian and Min."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from .._data.checks import Observed, check_data
from .._ksd.bootstraps import simulate_and_refit
from .._ksd.kernel_choice import whitens
from .._ksd.resampling import Decision, Replicates, Resamples, join_replicates, judge, replicate
from .._ksd.result import ResamplingTest, TestResult, describe_fit, options_of, report
from .._model.fit import Fit
from .._model.model import Model
from .._model.suitability import require_rows
from .._runtime.errors import one_of
from .._runtime.modules import plain_autograd
from .._runtime.seeds import Rng, derive, draw_seed, generator
from .._runtime.workspace import DEFAULT_MAX_MEMORY, Workspace
from ..composite import Plan, fit_sample
from ..estimators._public import as_estimator
from ..families._automatic import as_family
from ..kernels import GaussianKernel, Kernel
from ..kernels._base import Gram, freeze_kernel, require_kernel


class SamplerTest(ResamplingTest):
    """A test that fits a family, and compares the data with draws from the fit."""

    def _configure(self, family: Any, estimator: Any, kernel: Kernel | None) -> None:
        self.family = as_family(family)
        self.estimator = as_estimator(estimator, self.family)
        default = GaussianKernel(whiten=whitens(self.family, fitted=True))
        self.kernel = default if kernel is None else require_kernel(kernel)

    def _fit(self, x: Any, seed: int) -> tuple[Fit, Tensor]:
        """The fit, and n draws at θ̂ in the coordinates of its points."""
        plan = Plan(self.family, self.estimator, self.kernel, **options_of(self))
        sample = plan.read(x)
        fit = fit_sample(plan, sample, plan.workspace(sample), seed)
        check_data(Observed(sample, seed, series=fit.model.points), fit.model.workspace.log)
        return fit, model_points(fit.model, fit.theta, derive(seed, "model"))


def model_points(model: Model, theta: Tensor, seed: int) -> Tensor:
    """n draws at θ, in the coordinates of the model's points."""
    return model.to_points(model.draw(theta, 1, seed)[0])


def core_strips(
    kernel: Gram, within: tuple[Tensor, Tensor], across: tuple[Tensor, Tensor], workspace: Workspace
) -> Iterator[tuple[slice, Tensor]]:
    """Strips of k(xᵢ,xⱼ) + k(yᵢ,yⱼ) − k(aᵢ,bⱼ) − k(bᵢ,aⱼ), for within (x, y) and across (a, b)."""
    x, y = within
    a, b = across
    for rows in workspace.slices_in_cache(len(x), 64 * len(x)):
        strip = kernel(x[rows], x) + kernel(y[rows], y) - kernel(a[rows], b) - kernel(b[rows], a)
        yield rows, strip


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
            draws = Resamples(model.n, self.n_resamples, seed, y.device)
            scheme = (_WildMMD if self.bootstrap == "wild" else _ParametricMMD)(self.kernel, fit, y)
            chunks = replicate(scheme, draws, slice(0, draws.total), model.workspace)
            decision, labels = judge(join_replicates(chunks), self.alpha), [repr(self.kernel)]
            tested = describe_fit("MMD test", self.family, fit)
            return report(decision, model.sample, model.workspace, tested, self.bootstrap, labels)


class _WildMMD:
    """Σᵢⱼ εᵢεⱼhᵢⱼ/n, with hᵢⱼ = k(xᵢ,xⱼ) + k(yᵢ,yⱼ) − k(xᵢ,yⱼ) − k(yᵢ,xⱼ) and random signs ε."""

    def __init__(self, kernel: Kernel, fit: Fit, y: Tensor) -> None:
        self.kernel = kernel
        self.fit = fit
        self.y = y
        self.statistic = self._sums(fit.model.points, y, fit.model.row_weights())

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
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


class _ParametricMMD(_WildMMD):
    """The statistic of each sample from p_θ̂, against draws from that sample's own fit."""

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        model = self.fit.model
        samples, refits = simulate_and_refit(self.fit, draws, part)
        values = []
        for index, (x, theta) in enumerate(zip(samples, refits.thetas, strict=True)):
            y = model_points(model, theta, derive(draws.seed, "model", 1 + part.start + index))
            values.append(self._sums(x, y, self.fit.model.row_weights()))
            model.workspace.progress.reach((index + 1) / len(samples))
        return Replicates.of_refits(self.statistic, torch.cat(values)[None], refits)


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
            sample, workspace = fit.model.sample, fit.model.workspace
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
            pvalue, critical = float(ndtr(-statistic)), float(-ndtri(self.alpha))
            no_null = y.new_empty(1, 0)
            decision = Decision(0, statistic, pvalue, self.alpha, critical, [pvalue], no_null, None)
            tested = describe_fit("BFM test", self.family, fit)
            return report(decision, sample, workspace, tested, "none", [repr(self.kernel)])


def _row_means(strips: Iterator[tuple[slice, Tensor]]) -> Tensor:
    """Each row's mean over the other rows."""
    sums = torch.cat([strip.sum(1) - strip.diagonal(rows.start) for rows, strip in strips])
    return sums / (len(sums) - 1)
