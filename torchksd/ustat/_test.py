"""The test on a user's own core."""

from collections.abc import Callable
from typing import Any

from torch import nn

from .._data.checks import Observed, check_data
from .._data.reading import Options, read_sample
from .._data.tables import flatten_rows
from .._ksd.decision import judge
from .._ksd.resampling import Resamples, join_replicates, replicate
from .._ksd.result import Described, ResamplingTest, TestResult, options_of, read_indices, report
from .._model.suitability import many_parameters, require_rows
from .._runtime.memory import DEFAULT_MAX_MEMORY
from .._runtime.modules import plain_autograd
from .._runtime.options import one_of
from .._runtime.seeds import Rng, draw_seed
from ..estimators import Estimator
from ._core import SCHEMES, Core, Refitter


class UStatisticTest(ResamplingTest):
    """Rejects for large n·U, where U = mean_{i≠j} h_θ̂(xᵢ, xⱼ).

    Under the null hypothesis the core must be degenerate: E h_θ₀(x, X) = 0 for every x. The
    bootstraps rest on Theorem 3 of Baier, Brück and Reimoser (arXiv 2510.22792).

    Args:
        core: a module whose `forward(x, y)` gives the symmetric (n, m) matrix h(xᵢ, yⱼ). θ is its
            parameters that require grad. It runs in float64, with (n,) data as (n, 1).
        estimator: a function `fit(core, x)` that sets the parameters in place; or, faster, a
            module whose `forward(x, weights)` takes (B, n) weights that sum to n, and returns a
            dict with B values of each parameter.
        bootstrap: "taylor", "published", "naive" or "wild".

    The other arguments are those of `CompositeKSDTest`.

    >>> import torch
    >>> class Skew(nn.Module):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.center = nn.Parameter(torch.zeros(1))
    ...     def forward(self, x, y):
    ...         return (x - self.center).tanh() @ (y - self.center).tanh().T
    >>> def fit(core, x):
    ...     core.center.data = x.mean(0)
    >>> x = -torch.linspace(0.001, 1, 300).log()
    >>> UStatisticTest(Skew(), fit, n_resamples=99)(x, rng=0).reject
    True
    """

    def __init__(
        self,
        core: nn.Module,
        estimator: Callable[..., Any],
        *,
        bootstrap: str = "taylor",
        n_resamples: int = 999,
        alpha: float = 0.05,
        nan_policy: str = "raise",
        progress: bool = True,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory)
        if not isinstance(core, nn.Module):
            raise TypeError(f"core must be an nn.Module with forward(x, y); got {core!r}.")
        if isinstance(estimator, Estimator | type) or not callable(estimator):
            raise TypeError(
                "estimator must be a function fit(core, x), or a module with forward(x, weights). "
                "The built-in estimators fit densities, not cores."
            )
        self.core = core
        self.estimator = estimator
        self.bootstrap = one_of("bootstrap", bootstrap, SCHEMES)

    @plain_autograd()
    def forward(self, x: Any, *, rng: Rng = None, indices: Any = None) -> TestResult:
        """Run the test. The arguments are those of `CompositeKSDTest.forward`."""
        options = Options(**options_of(self))
        sample = read_sample(x, omit=options.nan_policy == "omit")
        seed = draw_seed(rng)
        n = len(sample)
        require_rows(n)
        workspace = options.workspace(sample)
        given = read_indices(indices, sample)
        draws = Resamples(n, self.n_resamples, seed, sample.x.device, given)
        core = Core(self.core, sample.x[:, None] if sample.x.ndim == 1 else sample.x, workspace)
        workspace.advise(many_parameters(len(core.initial), n, core.x[0].numel()))
        check_data(Observed(sample, seed, series=flatten_rows(sample.x)), workspace)
        refitter = Refitter(core, self.estimator, seed)
        scheme = SCHEMES[self.bootstrap](core, refitter)
        replicates = join_replicates(replicate(scheme, draws, slice(0, draws.total), workspace))
        fitted = core.copy_at(refitter.theta, sample.dtype)
        parameters = {name: p.detach().clone() for name, p in fitted.named_parameters()}
        method = f"U-statistic test of {type(self.core).__name__}"
        subject = Described(method, fitted, parameters)
        decision = judge(replicates, self.alpha)
        return report(
            replicates, decision, self.alpha, sample, workspace, subject, bootstrap=self.bootstrap
        )
