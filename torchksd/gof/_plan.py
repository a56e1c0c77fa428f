"""All that a KSD test is asked to do, as a value."""

from dataclasses import KW_ONLY, dataclass

from ..estimators import Estimator
from ..families import Family
from ._cost import DEFAULT_MAX_EXACT_ROWS
from ._kernels import KernelChoice
from ._options import Options


@dataclass(frozen=True)
class Plan(Options):
    """The arguments of `CompositeKSDTest` and `KSDTest`, already checked."""

    family: Family
    estimator: Estimator | None = None  # None for a fixed model
    kernel: KernelChoice = None
    _: KW_ONLY
    bootstrap: str = "wild"
    statistic: str = "u"
    max_exact_rows: int = DEFAULT_MAX_EXACT_ROWS
    flip_probability: float | str | None = None

    @property
    def has_independent_rows(self) -> bool:
        return self.flip_probability is None
