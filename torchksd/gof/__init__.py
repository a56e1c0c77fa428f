"""The tests: check the input, fit, calibrate, and return the result."""

from ._checks import FEWEST_ROWS, is_continuous, lack_of_spread, require_rows
from ._composite import CompositeKSDTest, default_bootstrap
from ._decision import NonFiniteStatisticError, failed_refits, judge
from ._doubts import grid_doubt, scheme_doubt
from ._driver import ReportedRun, conclude, fit_sample, require_affordable
from ._fitting import completed_fit, fit_step, fixed_fit, model_step
from ._fixed import KSDTest
from ._functions import ksd, ksd_gradient, ksd_hessian, stein_matrix
from ._kernels import whitens
from ._limit import LimitDraws, LimitLaw, limit_law
from ._options import Options, ResamplingTest, options_of, read_indices
from ._plan import Plan
from ._report import Described, describe_fit, report
from ._resampling import make_draws, make_scheme
from ._result import TestResult
from ._stein_step import Run, stein_step
from ._stein_test import SteinTest, plan_of, run_of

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
