"""A diffusion or flow-matching network as a source: its residuals, and its draws if it has any."""

import math
from collections.abc import Sequence

import torch

from ...._data.sample import Sample
from ...._predictors.denoiser import DenoiserPredictor
from ...._predictors.noising import Noising
from ...._report.numbers import number
from ...._runtime.errors import Advice, DoesNotApply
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

_FEWEST_RARE = 5
_NO_SAMPLER = DoesNotApply("the Denoiser has no sample=")
_VISIBLE_SIGNAL = 0.3  # in standard deviations of the noise


class DenoiserSource(Source):
    def __init__(self, predictor: DenoiserPredictor) -> None:
        super().__init__(predictor)
        request, sample = self.request, self.sample
        if request.resolution is not None and request.model.sample is None:
            raise ValueError(
                "resolution= rounds a model's draws, and this Denoiser has no sample=. Leave it "
                "out, and pass the rows as the network saw them in training."
            )
        noising = predictor.noising()
        self.workspace.advise(_few_differ(sample))
        layout, own = ChannelGrid(sample), predictor.own_rows
        processes, progress = request.processes, request.progress
        self.residuals = Residuals(noising, layout, sample.groups, own, processes, progress)
        self._excess: Excess | None = None
        if request.checks is None or "denoising" in request.checks:
            self._excess = excess_loss(self.residuals)
            self.excess_loss, self.excess_loss_error = self._excess.total, self._excess.error
            self.notes += _notes_on_levels(noising)
        self._draws = None if predictor.sampler is None else ModelSource(predictor.sampler)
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
        levels = []
        for index, sums in enumerate(self.residuals.levels):
            fields = [*(kind.field for kind in sums.products), "stein"]
            products = torch.stack([*sums.products.values(), sums.stein])
            log_noise = noising.schedule.log_noise[noising.middle_of(index)]
            is_high = bool(log_noise > math.log(noising.spread))
            levels.append(LevelProducts(fields, products, is_high))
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


def _few_differ(sample: Sample) -> Advice | None:
    """A warning if nearly all the rows are the same."""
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
    """Which times were tested, and whether the schedule ends in too little noise."""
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
