"""A goodness-of-fit assertion for your own test suite."""

from typing import Any

from ._base.random import Rng
from .gof import CompositeKSDTest, KSDTest, TestResult

__all__ = ["assert_fits"]


def assert_fits(
    model: Any,
    x: Any,
    *,
    composite: bool = False,
    alpha: float = 0.01,
    rng: Rng = 0,
    context: Any = None,
    **options: Any,
) -> TestResult:
    """Raise `AssertionError`, with the report as its message, if the test rejects.

    A correct model fails with probability `alpha`, so seed whatever draws x.

    Args:
        composite: False tests the model as it stands (`KSDTest`); True tests its whole family
            (`CompositeKSDTest`).
        **options: passed to that test, such as `kernel=` or `flip_probability=`.

    >>> from torchksd.families import Gaussian
    >>> assert_fits(Gaussian(2), Gaussian(2).sample(200, rng=0)).reject
    False
    """
    __tracebackhide__ = True
    test = (CompositeKSDTest if composite else KSDTest)(model, alpha=alpha, **options)
    result: TestResult = test(x, rng=rng, context=context)
    if result.critical_value == float("inf"):
        raise ValueError(f"The assertion could never fail at alpha={alpha:g}: raise n_resamples.")
    if result.reject:
        raise AssertionError(str(result))
    return result
