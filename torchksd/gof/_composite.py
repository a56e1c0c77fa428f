"""The test of a whole family."""

from typing import Any

from .._base.options import one_of
from .._base.random import Rng
from .._base.workspace import DEFAULT_MAX_MEMORY
from ..bootstrap import SCHEMES, Scheme
from ..bootstrap._draws import Draws
from ..bootstrap._scheme import Fit
from ..estimators import Prefitted
from ..estimators._public import as_estimator
from ..families._wrappers import as_family, as_given, describe
from ..kernels import SumKernel
from ..stein._ranks import Ranks
from ._checks import DEFAULT_MAX_EXACT_ROWS, require_tractable
from ._fitting import fit_family, fits_full_covariance
from ._resampling import read_indices
from ._stein_test import KernelChoice, Run, SteinTest


class CompositeKSDTest(SteinTest):
    """Could any member of `family` have produced the data?

    It fits θ, computes n·KSD² at θ̂, and calibrates that by a bootstrap that allows for the fit
    (Baier, Brück and Reimoser, arXiv 2510.22792, with the corrections in docs/method.md).

    Args:
        family: a `Family`, or a module with `log_prob` or whose call returns a `Distribution`.
            θ is its parameters that require grad. A copy is fitted.
        estimator: an `Estimator`, or a function `fit(model, x)` that trains in place. None is
            maximum likelihood for a normalised family, and score matching for any other.
        kernel: a `Kernel`; a list of them, or "aggregate", to combine several; or None for
            `GaussianKernel()`, whitened for a `Gaussian` whose covariance is fitted.
        bootstrap: "recentered" (the default), "projected" (the default with `Prefitted()`),
            "influence", "parametric", "taylor", "published", "naive" or "wild".
        statistic: "u" or "v". "projected" always uses "v".
        n_resamples: B, the number of replicates.
        alpha: the level of `reject`.
        nan_policy: "raise", or "omit" to drop and count the rows that are not finite.
        progress: whether a run of more than three seconds shows a bar.
        max_memory: the budget for working memory, in bytes or as a text such as "2GB".
        max_exact_rows: above this n, only `RandomFeatures` is accepted.
        process_group: a `torch.distributed` group. Each rank passes its own rows, and all get
            the result for the rows of all.

    >>> from torchksd.datasets import load_faithful
    >>> from torchksd.families import Gaussian
    >>> CompositeKSDTest(Gaussian(2))(load_faithful(), rng=0).pvalue
    0.001
    """

    def __init__(
        self,
        family: Any,
        estimator: Any = None,
        kernel: KernelChoice = None,
        *,
        bootstrap: str | None = None,
        statistic: str = "u",
        n_resamples: int = 999,
        alpha: float = 0.05,
        nan_policy: str = "raise",
        progress: bool = True,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        max_exact_rows: int = DEFAULT_MAX_EXACT_ROWS,
        process_group: Any = None,
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory)
        self.family = as_family(family)
        self.estimator = as_estimator(estimator, self.family)
        whiten = fits_full_covariance(self.family)
        self._configure(kernel, whiten, statistic, max_exact_rows, process_group)
        prefitted = isinstance(self.estimator, Prefitted)
        default = "projected" if prefitted else "recentered"
        self.bootstrap = one_of("bootstrap", default if bootstrap is None else bootstrap, SCHEMES)
        if prefitted and self.bootstrap not in ("projected", "wild"):
            raise ValueError(
                f"bootstrap={bootstrap!r} needs an estimator that it can run, and Prefitted() has "
                "none. Use bootstrap='projected', or pass an estimator."
            )

    def _run(self, x: Any, rng: Rng, indices: Any, context: Any) -> Run:
        ranks = Ranks(self.process_group)
        sample, seed = self._collect(x, context, rng, ranks)
        workspace = self._workspace(sample, quiet=ranks.rank > 0)

        def build() -> Scheme:
            own_kernel = getattr(self.estimator, "kernel", None)
            kernels = self._kernels() + ([] if own_kernel is None else [own_kernel])
            require_tractable(kernels, len(sample), self.max_exact_rows)
            given = read_indices(indices, sample)
            kernel = SumKernel(*self._kernels())
            solver, scores = fit_family(
                self.family, self.estimator, kernel, sample, workspace, seed
            )
            bound = solver.model.bound
            forms = self._forms(bound.points, bound.context, sample.dtype, workspace)
            draws = Draws(len(sample), self.n_resamples, seed, scores.device, given)
            return SCHEMES[self.bootstrap](Fit(forms, scores, draws, solver))

        scheme, outcome = self._resample(build, ranks, sample.x.device)
        fitted = scheme.solver.model.materialize(scheme.solver.theta, sample.dtype)
        result = self._result(
            outcome,
            sample,
            workspace,
            method=f"Composite KSD test of {describe(self.family)}",
            bootstrap=self.bootstrap,
            model=as_given(fitted),
            parameters=fitted._named_values(),
            labels=self._labels(),
            caution=lambda: self._caution(scheme, sample, outcome),
        )
        return Run(result, scheme, sample, scheme.solver.model.bound)
