"""The sources of companions, one for each kind of model or output."""

from typing import Any

from ..._predictors.base import Request
from ...families import Autoregressive, Denoiser, Ensemble, Generated, Quantiles
from .denoiser.source import DenoiserSource
from .model import ModelSource
from .quantiles import QuantileSource
from .sequences import SequenceSource
from .source import Source
from .stored import EnsembleSource, GeneratedSource, has_members, source_of_members

_SOURCES: dict[type, Any] = {
    Autoregressive: SequenceSource,
    Denoiser: DenoiserSource,
    Ensemble: EnsembleSource,
    Generated: GeneratedSource,
    Quantiles: QuantileSource,
}


def source_for(request: Request) -> Source:
    if has_members(request.model):
        return source_of_members(request)
    kind = _kind_of_source(request.model)
    kind.refuse_options(request)
    source: Source = kind(request)
    return source


def runs_apart(model: Any) -> bool:
    """Whether, with several processes, each runs this model on its own batches alone."""
    return bool(_kind_of_source(model).runs_apart)


def _kind_of_source(model: Any) -> Any:
    return next(
        (source for kind, source in _SOURCES.items() if isinstance(model, kind)), ModelSource
    )
