"""What is known of other libraries' models. None of those libraries is imported from here.

nflows, normflows and zuko's flows follow the usual conventions, so they need no adapter.
"""

from typing import Any

from torch import nn
from torch.distributions import Categorical, Distribution

from .._runtime.objects import ask_libraries, widened_law
from . import pomegranate, sbi, scipy, sklearn, torch_models
from .adapter import Adapter

_LIBRARIES = {
    "pomegranate": pomegranate.adapter,
    "sbi": sbi.adapter,
    "scipy": scipy.adapter,
    "sklearn": sklearn.adapter,
    "torchebm": torch_models.adapter,
    "torchflows": torch_models.adapter,
}


def adapter_for(model: Any) -> Adapter | None:
    """The adapter of the first class, in the model's ancestry, that a library's file knows."""
    return ask_libraries(_LIBRARIES, model)


def as_distribution(built: Any) -> Distribution | None:
    """What a model's call returned, if it is a distribution of torch or of SciPy."""
    if isinstance(built, Distribution):
        # Labels are not blurred, and a copy of a vocabulary's logits would be dear.
        return built if type(built) is Categorical else widened_law(built)
    adapter = adapter_for(built)
    return scipy.Law(adapter) if isinstance(adapter, scipy.Univariate) else None


def drop_caches(copy: nn.Module) -> None:
    """nflows' layers may cache their weights, and a copy to be fitted must not keep those."""
    for part in copy.modules():
        cache = vars(part).get("cache")
        if cache is not None and type(cache).__module__.partition(".")[0] == "nflows":
            cache.invalidate()
