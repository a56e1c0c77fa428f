"""All that a KSD test is asked to do, as a value."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._base import device_of
from .._data import Resolution, Sample, end_to_end, read_chains, read_sample, with_given_weights
from ..estimators import Estimator
from ..families import Family
from ..kernels import Kernel
from ._cost import DEFAULT_MAX_EXACT_ROWS
from ._kernels import KernelChoice, choose_kernels, whitens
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
    random_features: int | None = None  # how many stand in for each kernel, if any do
    chains: bool = False
    resolution: Resolution = None
    rounding: str = "nearest"
    may_simulate: bool = False  # whether a small sample gets the parametric bootstrap instead

    def read(self, x: Any, context: Any = None, weights: Any = None) -> Sample:
        """One rank's rows, so their weights are not yet scaled."""
        read = read_chains if self.chains else read_sample
        sample = read(x, context, omit=self.nan_policy == "omit", device=device_of(self.family))
        return with_given_weights(end_to_end(weights, x) if self.chains else weights, sample)

    def plain_kernels(self) -> list[Kernel]:
        """The kernels before they adapt to the scores."""
        return choose_kernels(self.kernel, whitens(self.family, self.estimator is not None))

    @property
    def adapts_kernels(self) -> bool:
        return self.kernel is None or isinstance(self.kernel, str)

    @property
    def has_independent_rows(self) -> bool:
        return self.flip_probability is None and not self.chains
