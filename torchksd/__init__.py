"""Could any member of this model family have produced my data?

>>> import torchksd
>>> x = torchksd.datasets.load_faithful()
>>> torchksd.CompositeKSDTest(torchksd.families.Gaussian(2))(x, rng=0).reject
True
"""

from . import (
    _compat,  # noqa: F401
    baselines,
    datasets,
    diagnostics,
    estimators,
    families,
    kernels,
    testing,
    ustat,
)
from ._base.errors import FitError, ReliabilityWarning
from .gof import (
    CompositeKSDTest,
    KSDTest,
    LimitDraws,
    LimitLaw,
    TestResult,
    ksd,
    ksd_gradient,
    ksd_hessian,
    limit_law,
    stein_matrix,
)

__version__ = "0.1.0"

__all__ = [
    "CompositeKSDTest",
    "FitError",
    "KSDTest",
    "LimitDraws",
    "LimitLaw",
    "ReliabilityWarning",
    "TestResult",
    "baselines",
    "datasets",
    "diagnostics",
    "estimators",
    "families",
    "kernels",
    "ksd",
    "ksd_gradient",
    "ksd_hessian",
    "limit_law",
    "stein_matrix",
    "testing",
    "ustat",
]
