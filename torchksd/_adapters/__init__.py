"""What is known of other libraries' models, one file a library. None is imported from here.

nflows, normflows and zuko's flows follow the usual conventions, so they need no entry.
"""

from typing import Any

from torch.distributions import Distribution

from .._runtime.objects import ask_libraries
from . import pomegranate, sbi, scipy, sklearn, torchebm, torchflows
from .adapter import Adapter

_LIBRARIES = {
    "pomegranate": pomegranate.adapter,
    "sbi": sbi.adapter,
    "scipy": scipy.adapter,
    "sklearn": sklearn.adapter,
    "torchebm": torchebm.adapter,
    "torchflows": torchflows.adapter,
}


def adapter_for(model: Any) -> Adapter | None:
    """The adapter of the first class, in the model's ancestry, that a library's file knows."""
    adapter: Adapter | None = ask_libraries(_LIBRARIES, model)
    return adapter


def as_distribution(built: Any) -> Distribution | None:
    """What a model's call returned, if it is a distribution of torch or of SciPy."""
    return built if isinstance(built, Distribution) else scipy.as_law(adapter_for(built))
