"""The kinds of predictor that have checks or faults of their own."""

from ..._data.sample import Sample
from ..._predictors import predictor_for
from ..._predictors.base import Predictor, Request
from ..._predictors.denoiser import DenoiserPredictor
from ..._predictors.model import ModelPredictor
from ..._predictors.sequences.predictor import SequencePredictor
from ..._predictors.stored import QuantilePredictor
from .denoiser.source import DenoiserSource
from .model import ModelSource
from .quantiles import QuantileSource
from .sequences import SequenceSource
from .source import Source

_SOURCES: dict[type[Predictor], type[Source]] = {
    DenoiserPredictor: DenoiserSource,
    ModelPredictor: ModelSource,
    QuantilePredictor: QuantileSource,
    SequencePredictor: SequenceSource,
}


def source_for(request: Request, sample: Sample | None = None) -> Source:
    predictor = predictor_for(request, sample)
    kind = next((own for cls, own in _SOURCES.items() if isinstance(predictor, cls)), Source)
    return kind(predictor)
