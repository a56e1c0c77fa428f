"""The test on a user's own core."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._data.checks import Observed, check_data
from .._data.reading import Options, read_sample
from .._data.tables import flatten_rows
from .._ksd.resampling import Replicates, Resamples, join_replicates, judge, replicate
from .._ksd.result import Described, ResamplingTest, TestResult, options_of, report
from .._model.fit import Refits
from .._model.suitability import many_parameters, require_rows
from .._runtime.errors import FitError, one_of
from .._runtime.modules import (
    Functional,
    ParameterLayout,
    cast_copy,
    cast_state,
    gradient,
    map_over,
    plain_autograd,
    tracked,
    vectorizes,
)
from .._runtime.seeds import Rng, derive, draw_seed, seeded
from .._runtime.tensors import running_sum
from .._runtime.workspace import DEFAULT_MAX_MEMORY, Workspace
from ..estimators import Estimator
from ..estimators._base import fit_in_place, refit_one_by_one, rows_by_count

# --------------------------------------------------------------------------------------------------
# A user's core h_θ on a sample, the user's estimator of θ, and their bootstraps.
#
# The core need not be an inner product, so it is evaluated a strip of rows at a time. The notation
# is that of `_ksd/bootstraps.py`.
# --------------------------------------------------------------------------------------------------


class Core:
    """Works on a float64 copy. θ is the parameters that require grad."""

    def __init__(self, module: nn.Module, x: Tensor, workspace: Workspace) -> None:
        self.module = cast_copy(module, x.device, torch.float64)
        self.x = x
        self.n = len(x)
        self.workspace = workspace
        self._functional = Functional(self.module)
        self.read_tensors()
        self._vectorizes: bool | None = None

    def read_tensors(self) -> None:
        """Take the copy's tensors as they now stand. A fit in place may have replaced them."""
        self._state = cast_state(self.module, self.x.device, torch.float64)
        free = {name: p.detach() for name, p in self.module.named_parameters() if p.requires_grad}
        if not free:
            raise ValueError("The core has no parameter that requires grad, so nothing is fitted.")
        self.layout = ParameterLayout(free)
        self.initial = self.layout.flatten(free)

    def copy_at(self, theta: Tensor, dtype: torch.dtype = torch.float64) -> nn.Module:
        return self.layout.copy_at(self.module, theta, dtype)

    def strips(self, size: int = 1) -> list[slice]:
        """Slices of rows, each of which can meet all n rows `size` times over within the budget."""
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
        block = partial(self.block, rows=rows)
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
        self.estimator = estimator
        if self.batched:
            self.estimator = cast_copy(estimator, core.x.device, torch.float64)
            self.theta = self._batch(core.x.new_ones(1, core.n))[0]
        else:
            self.theta = self._single(core.module, core.x.clone(), -1)
            core.read_tensors()
        if not self.theta.isfinite().all():
            raise FitError("The estimator's fit to the data is not finite.")

    def refit(self, weights: Tensor, first: int) -> Refits:
        """For (b, n) counts. `first` numbers the first of the resamples."""
        if self.batched:
            reason = "the estimator gave parameters that are not finite"
            return Refits.from_nan(self._batch(weights), self.theta, reason)
        resamples = (self.core.x[rows_by_count(row)] for row in weights)
        jobs = (partial(self._single, self.core.copy_at(self.theta), x) for x in resamples)
        return refit_one_by_one(jobs, len(weights), first, self.theta, self.core.workspace)

    def _single(self, module: nn.Module, x: Tensor, number: int) -> Tensor:
        """θ after a function has trained `module` on x. The data's own `number` is −1."""
        with seeded(derive(self.seed, "fit", number + 1), x.device):
            return fit_in_place(self.estimator, module, module, [x], self.core.layout)

    def _batch(self, weights: Tensor) -> Tensor:
        """(b, p), from a module's `forward` on (b, n) weights."""
        values = self.estimator(self.core.x.clone(), weights.clone())
        layout = self.core.layout
        expected = {name: (len(weights), *shape) for name, shape in layout.shapes.items()}
        is_dict = isinstance(values, dict)
        found = {name: tuple(value.shape) for name, value in values.items()} if is_dict else values
        if not is_dict or found != expected:
            raise ValueError(
                "estimator(x, weights) must return a dict with a batch of values for each of the "
                f"core's parameters, of shapes {expected}; got {found}."
            )
        return layout.flatten(values).detach()


class CoreScheme:
    """The statistic n·U = Σ_{i≠j} hᵢⱼ/(n − 1) at θ̂, and replicates that each rest on a refit."""

    uses_derivatives = False

    def __init__(self, core: Core, refitter: Refitter) -> None:
        self.core = core
        self.refitter = refitter
        self.theta = refitter.theta
        self.n = core.n
        core.check(self.theta, derivatives=self.uses_derivatives)
        self.statistic = self._multiplied(self.theta.new_ones(1, self.n)) / (self.n - 1)

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        weights = draws.counts(part).double()
        refits = self.refitter.refit(weights, part.start)
        values = self._sums(weights, refits.thetas) / (self.n - 1)
        return Replicates.of_refits(self.statistic, values[None], refits)

    def bytes_per_replicate(self) -> int:
        return 64 * self.n

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        """(n − 1) times the replicates."""
        raise NotImplementedError

    def _multiplied(self, multipliers: Tensor) -> Tensor:
        """Σ_{i≠j} εᵢεⱼhᵢⱼ at θ̂."""
        block = partial(self.core.block, self.theta)
        strips = ((off_diagonal(block(rows), rows), rows) for rows in self.core.strips())
        return torch.stack([pair_sums(strip, multipliers, rows) for strip, rows in strips]).sum(0)


class CoreWild(CoreScheme):
    """Σ_{i≠j} εᵢεⱼhᵢⱼ/(n − 1) at θ̂, with no refit. It ignores the fit (the paper's Appendix B)."""

    def replicates(self, draws: Resamples, part: slice) -> Replicates:
        values = self._multiplied(draws.multipliers(part).double()) / (self.n - 1)
        return Replicates(self.statistic, values[None])


class CoreNaive(CoreScheme):
    """n·U*[h̃] at θ*, as in the paper's Proposition 1. A row pairs with its own copies."""

    def bytes_per_replicate(self) -> int:
        return 512 * self.n * self.core.x[0].numel() * min(self.n, 64)

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        total = thetas.new_zeros(len(thetas))
        variable = tracked(thetas) if self.uses_derivatives else thetas
        for rows in self.core.strips(len(thetas)):
            blocks = self.core.blocks(variable, rows)
            own = blocks.diagonal(rows.start, 1, 2)
            means = blocks.detach().mean(2)
            centered_own = (weights[:, rows] * (own.detach() - 2 * means) + means).sum(1)
            total += pair_sums(blocks.detach(), weights - 1, rows) - centered_own
            if self.uses_derivatives:
                resampled = pair_sums(blocks, weights, rows) - (weights[:, rows] * own).sum(1)
                total += (gradient(resampled, variable) * (thetas - self.theta)).sum(1)
        return total


class CorePublished(CoreNaive):
    """n·U*[h̃] + n·Δᵀ(U*[∇h at θ*] − U[∇h at θ̂]), as printed in the paper's Theorem 3."""

    uses_derivatives = True

    def __init__(self, core: Core, refitter: Refitter) -> None:
        super().__init__(core, refitter)
        self.slope, _ = core.derivatives(self.theta, second=False)

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        return super()._sums(weights, thetas) - (thetas - self.theta) @ self.slope


class CoreTaylor(CoreScheme):
    """The paper's Theorem 3 with both corrections. All is at θ̂, and sums are over i ≠ j:

    (n − 1)·T = Σ (wᵢ − 1)(wⱼ − 1)·h̃ᵢⱼ + Δᵀ Σ (wᵢwⱼ − 1)·∇hᵢⱼ + ½·Δᵀ (Σ ∇²hᵢⱼ) Δ
    """

    uses_derivatives = True

    def __init__(self, core: Core, refitter: Refitter) -> None:
        super().__init__(core, refitter)
        self.slope, self.hessian = core.derivatives(self.theta, second=True)
        means = torch.cat([core.block(self.theta, rows).mean(1) for rows in core.strips()])
        self.centering = 2 * means - means.mean()  # what centring adds, as Σ(w − 1) = 0

    def _sums(self, weights: Tensor, thetas: Tensor) -> Tensor:
        changes = thetas - self.theta
        v = weights - 1
        slopes = -self.slope
        for rows in self.core.strips(2):
            blocks = (off_diagonal(block, rows) for block in self.core.slopes(self.theta, rows))
            slopes = slopes + torch.stack([pair_sums(block, weights, rows) for block in blocks], 1)
        estimation = (changes * (slopes + changes @ self.hessian / 2)).sum(1)
        return self._multiplied(v) + v.square() @ self.centering + estimation


SCHEMES: dict[str, type[CoreScheme]] = {
    "taylor": CoreTaylor,
    "published": CorePublished,
    "naive": CoreNaive,
    "wild": CoreWild,
}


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
        draws = Resamples.of(sample, self.n_resamples, seed, indices)
        core = Core(self.core, sample.x[:, None] if sample.x.ndim == 1 else sample.x, workspace)
        workspace.advise(many_parameters(len(core.initial), n, core.x[0].numel()))
        check_data(Observed(sample, seed, series=flatten_rows(sample.x)), workspace.log)
        refitter = Refitter(core, self.estimator, seed)
        scheme = SCHEMES[self.bootstrap](core, refitter)
        replicates = join_replicates(replicate(scheme, draws, slice(0, draws.total), workspace))
        fitted = core.copy_at(refitter.theta, sample.dtype)
        parameters = {name: p.detach().clone() for name, p in fitted.named_parameters()}
        tested = Described(f"U-statistic test of {type(self.core).__name__}", fitted, parameters)
        return report(judge(replicates, self.alpha), sample, workspace, tested, self.bootstrap)
