"""A goodness-of-fit assertion for your own test suite."""

from typing import Any

from ._criticism.criticize import criticize as run_criticize
from ._criticism.report import Criticism, could_not_fail
from ._ksd.result import TestResult
from ._runtime.seeds import Rng
from .composite import CompositeKSDTest, KSDTest, run_of

__all__ = ["assert_fits"]


def assert_fits(
    model: Any,
    x: Any,
    *,
    composite: bool = False,
    criticize: bool = False,
    alpha: float = 0.01,
    rng: Rng = 0,
    context: Any = None,
    weights: Any = None,
    **options: Any,
) -> TestResult | Criticism:
    """Raise `AssertionError`, with the report as its message, if the test rejects.

    A correct model fails with probability `alpha`, so seed whatever draws x. From five columns
    on, the kernel is "aggregate" unless you pass one, so that a fault in one column cannot hide.

    Args:
        composite: False tests the model as it stands (`KSDTest`); True tests its whole family
            (`CompositeKSDTest`).
        criticize: whether to run `torchksd.criticize` in place of the KSD test alone. It sees
            more faults, and says what they are. Its `fit=` is `composite`, unless you pass it.
        **options: passed to the test, such as `kernel=`; or to `criticize`, such as `features=`,
            `checks=`, `censored=` and `tolerance=`, which imply `criticize=True`. With a tolerance,
            it passes only if a whole search finds no larger misfit, whatever the p-value.

    >>> from torchksd.families import Gaussian
    >>> x = Gaussian(2).sample(200, rng=0)
    >>> assert_fits(Gaussian(2), x).reject, assert_fits(Gaussian(2), x, criticize=True).reject
    (False, False)
    """
    __tracebackhide__ = True
    result: TestResult | Criticism
    if criticize or options.keys() & {"features", "checks", "tolerance", "censored"}:
        options = {"fit": bool(composite), "weights": weights} | options
        result = run_criticize(model, x, alpha=alpha, rng=rng, context=context, **options)
        has_tolerance = result.tolerance is not None
        fails = not result.within_tolerance if has_tolerance else result.reject
        powerless = not has_tolerance and could_not_fail(result)
    else:
        test = (CompositeKSDTest if composite else KSDTest)(model, alpha=alpha, **options)
        run = run_of(test, x, context, rng, weights=weights, may_aggregate="kernel" not in options)
        result = run.result
        fails, powerless = run.result.reject, run.result.critical_value == float("inf")
    if powerless:
        raise ValueError(f"The assertion could never fail at alpha={alpha:g}: raise n_resamples.")
    if fails:
        raise AssertionError(str(result))
    return result
