"""Could any member of this model family have produced my data?

>>> import torchksd
>>> x = torchksd.datasets.load_faithful()
>>> torchksd.CompositeKSDTest(torchksd.families.Gaussian(2))(x, rng=0).reject
True
>>> torchksd.criticize(torchksd.families.Gaussian(2), x, rng=0).findings[0].check
'column'
"""

from . import _compat as _compat
from . import baselines, datasets, diagnostics, estimators, families, kernels, testing, ustat
from ._base import FitError, ReliabilityWarning
from .comparison import Comparison, compare
from .criticism import Criticism, Estimate, Finding, criticize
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

__version__ = "0.4.0"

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
