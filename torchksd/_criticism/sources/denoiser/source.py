"""A diffusion or flow-matching network as a source: its residuals, and its draws if it has any."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import torch

from ...._data.checks import few_groups
from ...._data.reading import read_groups
from ...._data.sample import Sample, join_samples
from ...._predictors.base import Batches, DoesNotApply, Request
from ...._predictors.noising import Network, Noising
from ...._report.numbers import number
from ...._runtime.errors import Advice
from ...._runtime.objects import input_device
from ....families import Denoiser, Sampler
from ....families._denoiser import read_schedule
from ...checks.denoising import DenoisingInput, LevelProducts
from ...findings.fault import Fault, name_times
from ...findings.search import Case, find_faults
from ...findings.views import View
from ...pool.points import Pool
from ..model import ModelSource
from ..source import Offers, Source
from .finding import excess_by_level, excess_view, network_faults
from .layout import ChannelGrid
from .residuals import Excess, Residuals, excess_loss

_FEWEST_ROWS = 8  # with fewer, the signs have too few patterns to reject
_FEWEST_RARE = 5
_NO_SAMPLER = DoesNotApply("the Denoiser has no sample=")
_VISIBLE_SIGNAL = 0.3  # in standard deviations of the noise


class DenoiserSource(Source):
    runs_apart = True
    refuses: ClassVar[dict[str, str]] = {
        "fit": "A Denoiser cannot be fitted here, nor its fit allowed for. Criticize it on rows "
        "that it was not trained on, and leave fit= out.",
        "mask": "A Denoiser sees whole rows, so it takes no mask=. Pass complete rows.",
        **dict.fromkeys(
            ("weights", "censored"),
            "A Denoiser takes no weights= or censored=. Pass its sampler as a Sampler, which does.",
        ),
    }

    def __init__(self, request: Request) -> None:
        model: Denoiser = request.model
        if request.resolution is not None and model.sample is None:
            raise ValueError(
                "resolution= rounds a model's draws, and this Denoiser has no sample=. Leave it "
                "out, and pass the rows as the network saw them in training."
            )
        sample, own = _read(request, input_device(model.module) or torch.device("cpu"))
        super().__init__(request, sample, f"{model!r}, taken as it stands")
        groups = None
        if request.groups is not None:
            groups = read_groups(request.groups, sample, self.workspace.advise)
        _refuse_rows(sample, len(sample) if groups is None else int(groups.max()) + 1)
        self.workspace.advise(few_groups(groups))
        self.workspace.advise(_few_differ(sample))
        network = Network(model, sample.x.device, sample.dtype, self.workspace)
        schedule = read_schedule(model.schedule, model.times, network.dtype)
        noising = Noising(
            network, schedule, model.prediction, sample.x, sample.context, request.seed
        )
        layout = ChannelGrid(sample)
        self.residuals = Residuals(
            noising, layout, groups, own, request.processes, request.progress
        )
        self._excess: Excess | None = None
        if request.checks is None or "denoising" in request.checks:
            self._excess = excess_loss(self.residuals)
            self.excess_loss, self.excess_loss_error = self._excess.total, self._excess.error
            self.notes += _notes_on_levels(noising)
        self._draws: ModelSource | None = None
        # Drawing beside all the rows in every process would undo the sharing of the work.
        if model.sample is not None and request.processes.size == 1:
            self._draws = _source_of_draws(request)
            self._draws.workspace = self.workspace
        self.skips = {"stein": DoesNotApply("the denoising check runs the KSD on the noised rows")}
        if self._draws is None:
            self.skips |= dict.fromkeys(("confidence", "outliers"), _NO_SAMPLER)

    def pool(self) -> Pool:
        if self._draws is None:
            raise DoesNotApply(*_NO_SAMPLER.args)
        return self._draws.pool()

    def offers(self, pool: Pool | None) -> Offers:
        usual = {} if self._draws is None else self._draws.offers(pool)
        return {**usual, DenoisingInput: self._noise_levels}

    def faults(self, case: Case) -> list[Fault]:
        faults = []
        if self._excess is not None and "denoising" in case.failed:
            faults += network_faults(self.residuals, self._excess, case.alpha)
        return faults + (find_faults(case) if case.failed.keys() - {"denoising"} else [])

    def _noise_levels(self) -> DenoisingInput:
        noising, request = self.residuals.noising, self.request
        levels = [
            LevelProducts(
                [*(kind.field for kind in sums.products), "stein"],
                torch.stack([*sums.products.values(), sums.stein]),
                bool(
                    noising.schedule.log_noise[noising.middle_of(index)] > math.log(noising.spread)
                ),
            )
            for index, sums in enumerate(self.residuals.levels)
        ]
        return DenoisingInput(levels, len(noising.x), request.seed, request.n_resamples)

    def overview(self) -> list[View] | None:
        return [excess_view(self.residuals.noising, self._excess)] if self._excess else None

    def remarks(self, failed: Sequence[str]) -> list[str]:
        remarks = []
        if self._excess is not None and "denoising" in failed:
            remarks.append(excess_by_level(self.residuals.noising, self._excess))
            if self._draws is not None:
                draws = "The sampler may add to that: see whether more steps lower the misfit."
                if len(failed) == 1:
                    draws = "No other check sees a fault in its draws."
                remarks.append(f"The network is at fault, since it fails without sampling. {draws}")
        elif self._excess is not None and failed:
            remarks.append(
                "The network passes and its draws do not, so the sampler is the likely fault. Try "
                "more steps, no clipping and no guidance."
            )
        elif self._draws is None:
            remarks.append("Only the network was tested. Pass sample= to check its draws too.")
        return remarks


def _read(request: Request, device: torch.device) -> tuple[Sample, slice]:
    """The rows of all the processes, and which of them are this one's."""
    if not isinstance(request.x, Batches):
        return request.read(device), slice(None)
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
    if not isinstance(request.x, Batches):
        return request
    rows, contexts = zip(*request.x, strict=True)
    if not isinstance(rows[0], torch.Tensor):
        raise TypeError(
            "A Denoiser needs each batch as x or (x, context). Pick them out with batch=, as in "
            "CriticismCallback(..., batch=lambda batch: batch['images'])."
        )
    context = None if contexts[0] is None else torch.cat(contexts)
    return replace(request, x=torch.cat(rows), context=context)


def _source_of_draws(request: Request) -> ModelSource:
    sampler = Sampler(request.model.module, request.model.sample)
    return ModelSource(replace(_joined(request), model=sampler, fit=False))


def _refuse_rows(sample: Sample, n_independent: int) -> None:
    if n_independent < _FEWEST_ROWS:
        unit = "rows" if n_independent == len(sample) else "groups"
        raise ValueError(f"A Denoiser needs at least {_FEWEST_ROWS} {unit}; got {n_independent}.")
    if any(part is not None and part.sum().isnan() for part in (sample.x, sample.context)):
        raise ValueError(
            "A Denoiser sees whole rows, so it cannot keep missing cells. Use nan_policy='omit'."
        )
    if sample.x_codings:
        for column in sample.x_columns():
            if column.kind in ("label", "date") and column.labels != ("False", "True"):
                raise TypeError(
                    f"Noise cannot be added to {column.name}, which holds {column.kind}s. Pass the "
                    "rows as numbers, encoded as they were in training."
                )


def _few_differ(sample: Sample) -> Advice | None:
    rows = sample.x.reshape(len(sample), -1)
    if len(rows) <= 2 * _FEWEST_RARE:
        return None
    count = int((rows != rows[: 2 * _FEWEST_RARE + 1].sort(0).values[_FEWEST_RARE]).any(1).sum())
    if count >= _FEWEST_RARE:
        return None
    return Advice(
        "rare values",
        f"All but {count} of the rows are the same. So few cannot stand for the rare values that "
        "the network allows for, and a true one may be rejected. Pass more rows.",
    )


def _notes_on_levels(noising: Noising) -> list[str]:
    span = name_times(*noising.times_of(0, len(noising.levels) - 1))
    notes = [f"The network was tested at {span}."]
    if noising.schedule.endless:
        notes[0] += " If it was trained on a narrower range, pass that as times=."
    # Sampling starts from noise of mean 0, so the data's mean is signal too.
    size = math.hypot(noising.widest_spread, float(noising.flat.mean(0).norm()))
    signal = noising.schedule.last_signal * size
    if signal > _VISIBLE_SIGNAL:
        notes.append(
            f"The schedule's last level still holds much of the data: {number(signal)} times the "
            "noise, along their main direction. Sampling from pure noise then starts wrong, even "
            "with a perfect network. Train with a schedule that ends in more noise."
        )
    return notes
