"""A `Denoiser`: a diffusion or flow-matching network, with its sampler if it has one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from .._data.sample import Sample, join_samples
from .._runtime.objects import input_device
from ..families import Sampler
from ..families._denoiser import read_schedule
from .base import Batches, Parts, Predictor, Request, UnavailableError
from .model import ModelPredictor
from .noising import Network, Noising

_FEWEST_ROWS = 8  # with fewer, the signs have too few patterns to reject


class DenoiserPredictor(Predictor):
    runs_apart = True
    refuses: ClassVar[Mapping[str, str]] = {
        "fit": "A Denoiser cannot be fitted here, nor its fit allowed for. Criticize it on rows "
        "that it was not trained on, and leave fit= out.",
        "mask": "A Denoiser sees whole rows, so it takes no mask=. Pass complete rows.",
        **dict.fromkeys(
            ("weights", "censored"),
            "A Denoiser takes no weights= or censored=. Pass its sampler as a Sampler, which does.",
        ),
    }

    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        model = request.model
        self.own_rows = slice(None)  # on which this process runs the network
        if isinstance(request.x, Batches) and sample is None:
            sample, self.own_rows = _gathered(request, self.device_for(request))
        super().__init__(request, sample)
        self.method = f"{model!r}, taken as it stands"
        self.sampler: ModelPredictor | None = None
        # Drawing beside all the rows in every process would undo the sharing of the work.
        if model.sample is not None and request.processes.size == 1:
            drawn = replace(request, model=Sampler(model.module, model.sample), fit=False)
            self.sampler = ModelPredictor(drawn, self.sample)

    @staticmethod
    def device_for(request: Request) -> torch.device:
        return input_device(request.model.module) or torch.device("cpu")

    def require_draws(self) -> None:
        if self.sampler is None or self.request.monitoring:  # sampling is slow
            raise UnavailableError("has no sample=")

    def draws(self, count: int) -> Parts:
        assert self.sampler is not None
        return self.sampler.draws(count)

    def shared_draws(self) -> Tensor | None:
        assert self.sampler is not None
        return self.sampler.shared_draws()

    def noising(self) -> Noising:
        model, sample = self.request.model, self.sample
        if sample.mask is not None:
            raise UnavailableError("sees whole rows, and mask= leaves out some cells of a row")
        _refuse_rows(sample)
        network = Network(model, sample.home, sample.dtype, self.workspace)
        schedule = read_schedule(model.schedule, model.times, network.dtype)
        x, context = sample.x, sample.context
        return Noising(network, schedule, model.prediction, x, context, self.request.seed)


def _gathered(request: Request, device: torch.device) -> tuple[Sample, slice]:
    """The rows of all the processes, and which of them are this one's."""
    shards = request.processes.gather(
        lambda: [_joined(request).read(device)] if request.x else [], device
    )
    if not any(shards):
        raise ValueError("There are no batches to check.")
    lengths = [sum(map(len, shard)) for shard in shards]
    start = sum(lengths[: request.processes.rank])
    sample = join_samples([sample for shard in shards for sample in shard])
    return sample, slice(start, start + lengths[request.processes.rank])


def _joined(request: Request) -> Request:
    rows, contexts = zip(*request.x, strict=True)
    if not isinstance(rows[0], torch.Tensor):
        raise TypeError(
            "A Denoiser needs each batch as x or (x, context). Pick them out with batch=, as in "
            "CriticismCallback(..., batch=lambda batch: batch['images'])."
        )
    context = None if contexts[0] is None else torch.cat(contexts)
    return replace(request, x=torch.cat(rows), context=context)


def _refuse_rows(sample: Sample) -> None:
    n_independent = len(sample) if sample.groups is None else int(sample.groups.max()) + 1
    if n_independent < _FEWEST_ROWS:
        unit = "rows" if n_independent == len(sample) else "groups"
        raise ValueError(f"A Denoiser needs at least {_FEWEST_ROWS} {unit}; got {n_independent}.")
    if any(part is not None and part.sum().isnan() for part in (sample.x, sample.context)):
        raise ValueError(
            "A Denoiser sees whole rows, so it cannot keep missing cells. Use nan_policy='omit'."
        )
    if sample.x_codings:
        for column in sample.x_columns:
            if column.kind in ("label", "date") and column.labels != ("False", "True"):
                raise TypeError(
                    f"Noise cannot be added to {column.name}, which holds {column.kind}s. Pass the "
                    "rows as numbers, encoded as they were in training."
                )
