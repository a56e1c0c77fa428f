"""One predictor for each kind of model. `criticize` and `compare` both get theirs from here."""

from typing import Any

from torch.distributions import Distribution

from .._adapters import as_distribution
from .._data.sample import Sample
from .._runtime.objects import device_of
from ..families import Autoregressive, Denoiser, Ensemble, Generated, Quantiles
from ..families._by_row import can_take_by_row, law_of_rows
from .base import Predictor, Request
from .denoiser import DenoiserPredictor
from .density import has_independent_cells
from .model import ModelPredictor, RowLawPredictor, cellwise_support
from .sequences.predictor import SequencePredictor
from .stored import DrawnLawPredictor, EnsemblePredictor, GeneratedPredictor, QuantilePredictor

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
            is_usable = _has_usable_density(request, law, sample)
            kind = RowLawPredictor if is_usable else DrawnLawPredictor
    for option, message in kind.refuses.items():
        if request.has(option) and not request.scoring:
            raise ValueError(message)
    return kind(request, sample)


def _has_usable_density(request: Request, law: Distribution, sample: Sample) -> bool:
    """Of a law with one member for each row."""
    if request.scoring and cellwise_support(law) is not None:
        return True
    can_be_filled = has_independent_cells(law) and not sample.has_missing_cells
    return (can_be_filled or not sample.x.isnan().any()) and can_take_by_row(request.model)
