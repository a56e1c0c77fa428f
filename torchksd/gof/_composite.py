"""The test of a whole family."""

from typing import Any

from .._base import DEFAULT_MAX_MEMORY, one_of
from ..bootstrap import SCHEMES
from ..estimators import Estimator, MaximumLikelihood, ScoreMatching, as_estimator, can_refit
from ..families import as_family
from ._cost import DEFAULT_MAX_EXACT_ROWS
from ._kernels import KernelChoice, whitens
from ._stein_test import SteinTest


class CompositeKSDTest(SteinTest):
    """Could any member of `family` have produced the data?

    It fits θ, computes n·KSD² at θ̂, and calibrates that by a bootstrap that allows for the fit
    (Baier, Brück and Reimoser, arXiv 2510.22792, with the corrections in docs/method.md).

    Args:
        family: a `Family`, or a module with `log_prob` or whose call returns a `Distribution`.
            θ is its parameters that require grad. A copy is fitted.
        estimator: an `Estimator`, or a function `fit(model, x)` that trains in place. None is
            maximum likelihood for a normalised family, and score matching for any other.
        kernel: a `Kernel`; a list of them; "aggregate", for Gaussian kernels from fine to wide; or
            None, for one of middling width. The last two balance the scores, so that no direction
            drowns the others; for a `Gaussian` whose covariance is fitted, they whiten.
        bootstrap: "recentered", "projected", "influence", "parametric", "taylor", "published",
            "naive" or "wild". None is "recentered"; or "projected" with `Prefitted()`; or
            "parametric" for fewer than 100 rows of a normalised family that can be sampled, and
            is fitted by `MaximumLikelihood` or `ScoreMatching`.
        statistic: "u" or "v". "projected" always uses "v".
        n_resamples: B, the number of replicates.
        alpha: the level of `reject`.
        nan_policy: "raise", or "omit" to drop and count the rows that are not finite.
        progress: whether a run of more than three seconds shows a bar.
        max_memory: the budget for working memory, in bytes or as a text such as "2GB".
        max_exact_rows: above this n, a test that would visit every pair of rows is refused.
            `RandomFeatures`, and kernels of low rank (most in one or two columns), are not.
        process_group: a `torch.distributed` group. Each rank passes its own rows, and all get
            the result for the rows of all.
        resolution: the step of the grid on which x was recorded: a number, or one for each
            column, with 0 for one that was not rounded. Each value is spread over its cell as the
            fitted model would spread it.
        rounding: "nearest", "up" or "down": how values were put on that grid.

    >>> from torchksd.datasets import load_faithful
    >>> from torchksd.families import Gaussian
    >>> CompositeKSDTest(Gaussian(2))(load_faithful(), rng=0).pvalue
    0.001
    """

    _bootstrap_is_default = False  # as for a test that was pickled before it could choose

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
        resolution: Any = None,
        rounding: str = "nearest",
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory)
        self.family = as_family(family)
        self.estimator = as_estimator(estimator, self.family)
        whiten = whitens(self.family, fitted=True)
        self._configure(kernel, whiten, statistic, max_exact_rows, process_group)
        self._set_grid(resolution, rounding)
        default = default_bootstrap(self.estimator)
        self.bootstrap = one_of("bootstrap", default if bootstrap is None else bootstrap, SCHEMES)
        self._bootstrap_is_default = bootstrap is None
        if SCHEMES[self.bootstrap].needs_estimator and not can_refit(self.estimator):
            raise ValueError(
                f"bootstrap={bootstrap!r} needs an estimator that it can run, and Prefitted() has "
                "none. Use bootstrap='projected', or pass an estimator."
            )

    def _own_options(self) -> dict[str, Any]:
        may_choose = self._bootstrap_is_default and self.bootstrap == "recentered"
        # Any other estimator would have to refit the simulated samples one by one.
        refits_cheaply = type(self.estimator) in (MaximumLikelihood, ScoreMatching)
        return {
            "estimator": self.estimator,
            "bootstrap": self.bootstrap,
            "may_simulate": may_choose and refits_cheaply,
        }


def default_bootstrap(estimator: Estimator | None) -> str:
    if estimator is None:
        return "wild"
    return "recentered" if can_refit(estimator) else "projected"
