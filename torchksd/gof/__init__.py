"""The tests: check the input, fit, calibrate, and return the result."""

from ._composite import CompositeKSDTest
from ._fixed import KSDTest
from ._functions import ksd, ksd_gradient, ksd_hessian, stein_matrix
from ._limit import LimitDraws, LimitLaw, limit_law
from ._result import TestResult

__all__ = [
    "CompositeKSDTest",
    "KSDTest",
    "LimitDraws",
    "LimitLaw",
    "TestResult",
    "ksd",
    "ksd_gradient",
    "ksd_hessian",
    "limit_law",
    "stein_matrix",
]
