"""Could any member of this model family have produced my data?

>>> import torchksd
>>> x = torchksd.datasets.load_faithful()
>>> torchksd.CompositeKSDTest(torchksd.families.Gaussian(2))(x, rng=0).reject
True
>>> torchksd.criticize(torchksd.families.Gaussian(2), x, rng=0).findings[0].check
'column'
"""

from . import (
    _compat,
    baselines,
    datasets,
    diagnostics,
    estimators,
    families,
    kernels,
    testing,
    ustat,
)
from ._comparison.compare import compare
from ._comparison.result import Comparison
from ._criticism.criticize import criticize
from ._criticism.report import Criticism, Finding
from ._ksd.discrepancy import ksd, ksd_gradient, ksd_hessian, stein_matrix
from ._ksd.limit import LimitDraws, LimitLaw
from ._ksd.result import TestResult
from ._monitoring.look import Look
from ._monitoring.monitor import Monitor
from ._report.numbers import Estimate
from ._runtime.errors import FitError, ReliabilityWarning
from .composite import CompositeKSDTest, KSDTest, limit_law

__version__ = "0.5.0"

__all__ = [
    "Comparison",
    "CompositeKSDTest",
    "Criticism",
    "Estimate",
    "Finding",
    "FitError",
    "KSDTest",
    "LimitDraws",
    "LimitLaw",
    "Look",
    "Monitor",
    "ReliabilityWarning",
    "TestResult",
    "baselines",
    "compare",
    "criticize",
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

_compat.install(__all__)
