"""A test's real level and power, by simulation."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from .._ksd.kernel_choice import whitens
from .._ksd.result import TestResult
from .._runtime.errors import Advice, FitError, ReliabilityWarning, positive_int, warn
from .._runtime.modules import eval_mode, plain_autograd
from .._runtime.objects import device_of
from .._runtime.seeds import Rng, derive, draw_seed, seeded
from .._runtime.workspace import Progress
from ..composite import CompositeKSDTest, SteinTest, plan_of, run_of
from ..estimators._base import can_refit
from ..families._automatic import as_family
from ..kernels import GaussianKernel, Kernel

Sampler = Callable[[], Any]  # gives one simulated sample
_NO_LEVEL = "Every candidate's level is above alpha, so the nearest was chosen. Use a larger n."


@dataclass(frozen=True)
class RejectionRate:
    """A share of simulated samples rejected, with its exact 95% interval.

    `n_runs` counts the samples that were tested, and `n_failed` those whose fit was refused.

    >>> print(RejectionRate(0.05, 0.024, 0.09, n_runs=200, n_failed=0))
    0.050 (95% interval 0.024 to 0.090; 200 runs)
    """

    rate: float
    low: float
    high: float
    n_runs: int
    n_failed: int

    def __str__(self) -> str:
        failed = f", {self.n_failed} more failed" if self.n_failed else ""
        interval = f"95% interval {self.low:.3f} to {self.high:.3f}"
        return f"{self.rate:.3f} ({interval}; {self.n_runs} runs{failed})"


@dataclass(frozen=True)
class ScaleChoice:
    """The chosen c, with the level and (given an alternative) the power of each candidate.

    >>> from torchksd.families import Gaussian
    >>> choice = select_scale(Gaussian(1), 50, scales=(0.3, 0.5), n_runs=5, n_resamples=99, rng=0)
    >>> list(choice.level), choice.power
    ([0.3, 0.5], {})
    """

    scale: float
    level: dict[float, RejectionRate]
    power: dict[float, RejectionRate]


def simulate_level(
    test: Callable[..., TestResult],
    x: Any,
    *,
    n_runs: int = 200,
    rng: Rng = None,
    context: Any = None,
) -> RejectionRate:
    """How often `test` rejects samples the size of x that are drawn from its own fit to x.

    >>> from torchksd.families import Gaussian
    >>> test = CompositeKSDTest(Gaussian(1), n_resamples=99)
    >>> level = simulate_level(test, Gaussian(1).sample(50, rng=0), n_runs=40, rng=0)
    >>> level.low < 0.05 < level.high
    True
    """
    chosen = require_stein_test(test)
    seed = draw_seed(rng)
    estimator = plan_of(chosen).estimator
    if estimator is not None and not can_refit(estimator):
        raise ValueError(
            "Each simulated sample needs its own fit, which Prefitted() cannot make. Pass your "
            "training function as the estimator, with bootstrap='projected'."
        )
    fit = run_of(chosen, x, context, seed).scheme.fit
    sample = fit.model.sample

    def draw() -> torch.Tensor:
        with plain_autograd():
            draws = fit.model.draw(fit.theta, 1, draw_seed(None))[0]
        return sample.returned(sample.record(draws).reshape(sample.x.shape))

    extra = {} if sample.context is None else {"context": sample.context}
    if sample.chain_starts is not None:
        raise ValueError(
            "simulate_level draws independent rows, so it cannot imitate chains. Run the test on "
            "chains from a sampler that you trust."
        )
    results = _simulate(chosen, draw, n_runs, seed, sample.home, **extra)
    return _rate([result.reject for result in results], n_runs)


def select_scale(
    family: Any,
    n: int,
    alternative: Any = None,
    *,
    scales: Sequence[float] = (0.15, 0.2, 0.3, 0.5, 1.0),
    kernel: Callable[[float], Kernel] | None = None,
    n_runs: int = 200,
    rng: Rng = None,
    **options: Any,
) -> ScaleChoice:
    """Choose c in ℓ = c·√d on simulated data, as the paper does, so that your data stay unseen.

    Without an alternative, it takes the c whose level is nearest to alpha. With one, it takes the
    most powerful c among those whose level is not shown to be above alpha.

    Args:
        family: the null samples come from it, at its current parameters.
        n: the size of a sample.
        alternative: a model that can sample, or a function from n to a sample.
        kernel: maps c to a kernel. The default is the test's own with `scale=c`; the paper's is
            `lambda c: GaussianKernel(c * d**0.5)`.
        **options: passed to `CompositeKSDTest`.

    >>> from torchksd.families import Gaussian
    >>> choice = select_scale(Gaussian(1), 100, torch.rand, n_runs=20, n_resamples=99, rng=0)
    >>> choice.power[choice.scale].rate > 0.8
    True
    """
    model = as_family(family)
    seed = draw_seed(rng)
    n = positive_int("n", n)
    whiten = whitens(model, fitted=True)
    kernels = [kernel(c) if kernel else GaussianKernel(scale=c, whiten=whiten) for c in scales]
    test = CompositeKSDTest(model, kernel=kernels, **options)
    device = device_of(model)

    def rates(source: Any, stream: str) -> dict[float, RejectionRate]:
        draw = partial(_draw, source, n)
        results = _simulate(test, draw, n_runs, derive(seed, stream), device)
        pvalues = [list(result.kernel_pvalues.values()) for result in results]
        rejections = [[run[index] <= test.alpha for run in pvalues] for index in range(len(scales))]
        return {c: _rate(each, n_runs) for c, each in zip(scales, rejections, strict=True)}

    level = rates(model, "level")
    nearest = min(level, key=lambda c: abs(level[c].rate - test.alpha))
    if alternative is None:
        return ScaleChoice(nearest, level, {})
    power = rates(alternative, "power")
    valid = [c for c in scales if level[c].low <= test.alpha]
    if not valid:
        warn(Advice("no level", _NO_LEVEL))
    return ScaleChoice(max(valid or [nearest], key=lambda c: power[c].rate), level, power)


def require_stein_test(test: Any) -> SteinTest:
    if not isinstance(test, SteinTest):
        raise TypeError(
            f"Pass the test itself, a CompositeKSDTest or a KSDTest; got {type(test).__name__}."
        )
    return test


def _draw(source: Any, n: int) -> Any:
    """From a model, or from a function of n."""
    if not (isinstance(source, torch.nn.Module) or hasattr(source, "log_prob")):
        return source(n)
    model = as_family(source)
    try:
        with eval_mode(model):
            return model.sample(n)
    except NotImplementedError as error:
        raise ValueError(f"A simulation needs draws from the model. {error}") from error


def _simulate(
    test: SteinTest, draw: Sampler, n_runs: int, seed: int, device: torch.device, **extra: Any
) -> Iterator[TestResult]:
    """The results of the runs whose fit was not refused."""
    progress = Progress(test.progress, "Runs")
    quiet = copy.copy(test)
    quiet.progress = False
    quiet.process_group = None
    progress.begin(slice(0, positive_int("n_runs", n_runs)), n_runs)
    with closing(progress):
        for run in range(n_runs):
            with seeded(derive(seed, "run", run), device), warnings.catch_warnings():
                warnings.simplefilter("ignore", ReliabilityWarning)  # the rate is the answer
                try:
                    result = quiet(draw(), **extra)
                except FitError:
                    continue
            progress.reach((run + 1) / n_runs)
            yield result


def _rate(rejections: list[bool], n_runs: int) -> RejectionRate:
    from scipy.stats import binomtest  # slow to import

    if not rejections:
        raise FitError("The fit failed on every simulated sample. Use a larger n.")
    count, runs = sum(rejections), len(rejections)
    low, high = binomtest(count, runs).proportion_ci()
    return RejectionRate(count / runs, float(low), float(high), runs, n_runs - runs)
