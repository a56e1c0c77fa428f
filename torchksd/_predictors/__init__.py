"""One predictor for each kind of model. `criticize` and `compare` both get theirs from here."""

from typing import Any

from .._adapters import as_distribution
from .._data.sample import Sample
from .._runtime.objects import device_of
from ..families import Autoregressive, Denoiser, Ensemble, Generated, Quantiles
from ..families._by_row import law_of_rows
from .base import Predictor, Request
from .denoiser import DenoiserPredictor
from .model import DrawnLawPredictor, ModelPredictor, RowLawPredictor
from .sequences.predictor import SequencePredictor
from .stored import EnsemblePredictor, GeneratedPredictor, QuantilePredictor

PREDICTORS: dict[type, type[Predictor]] = {
    Autoregressive: SequencePredictor,
    Denoiser: DenoiserPredictor,
    Ensemble: EnsemblePredictor,
    Generated: GeneratedPredictor,
    Quantiles: QuantilePredictor,
}


def kind_of(model: Any) -> type[Predictor]:
    """As far as the model's class tells."""
    return next((own for cls, own in PREDICTORS.items() if isinstance(model, cls)), ModelPredictor)


def predictor_for(request: Request, sample: Sample | None = None) -> Predictor:
    kind, law = kind_of(request.model), as_distribution(request.model)
    if law is not None and law.batch_shape:
        # Only the data's shape tells whether its members are for the rows or for the columns.
        sample = request.read(device_of(request.model)) if sample is None else sample
        if law_of_rows(request.model, sample) is not None:
            if (by_row := RowLawPredictor(request, sample)).has_usable_density():
                return by_row
            kind = DrawnLawPredictor
    for option, message in kind.refuses.items():
        if request.has(option) and not request.scoring:
            raise ValueError(message)
    return kind(request, sample)
