"""A model's outputs as entrants."""

from typing import Any

import torch
from torch import Tensor

from .._base import derive, generator
from .._data import as_rows, flatten_rows
from ..criticism import EnsembleSource, StoredSource, copied_rows, extra_axis_first, source_for
from ._entrant import Entrant, LackError, Parts, quantiles_of
from ._rows import Rows, SharedRequest

_MOST_SORTED = 2**20


class EnsembleEntrant(Entrant):
    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        super().__init__(name, request, rows)
        source = source_for(request)  # or that of a law which can only be drawn from
        assert isinstance(source, EnsembleSource)
        self.source, self.notes = source, source.notes

    def require_draws(self) -> None:
        if len(self.source.draws) < 2:
            raise LackError("has only one draw a row")

    def draws(self, count: int | None = None) -> Parts:
        stored, positions = self.source.draws, _places(self)
        for rows in self.parts_of(None, len(stored)):
            values = _pick(stored, positions[rows]).reshape(-1, *self.sample.x.shape[1:])
            if not isinstance(self.source.request.model.draws, list):  # tables are coded already
                values = self.source.codebook.read(values)
            yield rows, values.reshape(len(stored), len(rows), -1).transpose(0, 1)

    def levels(self) -> None:
        return None

    def quantiles(self, levels: Tensor) -> Parts:
        keeps_rows = self.request.nan_policy != "raise"
        for rows, draws in self.draws():
            lost = ~draws.isfinite()
            lost = lost if keeps_rows else lost.any(1, keepdim=True)
            yield rows, quantiles_of(draws.masked_fill(lost, torch.nan), levels)


class QuantileEntrant(Entrant):
    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        super().__init__(name, request, rows)
        model, call = request.model, "Quantiles(values, levels, dim={})"
        self.values = extra_axis_first(model.values, model.dim, self.sample, "values", call)

    def levels(self) -> set[float]:
        return set(self.request.model.levels)

    def quantiles(self, levels: Tensor) -> Parts:
        own, positions = sorted(self.request.model.levels), _places(self)
        wanted = [own.index(level) for level in levels.tolist()]
        for rows in self.parts_of(None, len(own)):
            values = as_rows(_pick(self.values, positions[rows]), "The quantiles")[0].to(levels)
            values = values.reshape(len(own), len(rows), -1).transpose(0, 1)
            lost = values.isnan().any(1, keepdim=True)
            yield rows, values.sort(1).values[:, wanted].masked_fill(lost, torch.nan)


class GeneratedEntrant(Entrant):
    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        super().__init__(name, request, rows)
        codebook = StoredSource(request, self.sample).codebook
        made = flatten_rows(codebook.read(request.model.rows, "the generated rows"))
        source = generator(derive(request.seed, "generated rows"), made.device)
        self.generated = made[torch.randperm(len(made), generator=source, device=made.device)]
        # A median of N draws has a variance near 1.6 σ²/N, and the loss a slope of at most ½.
        some = self.generated[:_MOST_SORTED]
        variance = (some - some.nanmean(0)).square().nan_to_num(torch.nan, torch.nan).nanmean()
        self.noise_of_quantiles = 0.4 * float(variance.nan_to_num()) / len(some)
        real = flatten_rows(self.sample.x)
        if advice := copied_rows(real, self.generated[: 20 * len(real)]):
            request.shared.advise(advice._replace(text=f"{name}: {advice.text}"))

    def require_draws(self) -> None:
        if len(self.generated) < 3:
            raise LackError("has fewer than three rows")
        if self.sample.mask is not None:
            raise LackError("has whole rows, and mask= leaves out some cells of a row")

    def shared_draws(self) -> Tensor:
        return self.generated

    def levels(self) -> None:
        return None

    def quantiles(self, levels: Tensor) -> Parts:
        rows = self.generated[:_MOST_SORTED]
        if self.request.nan_policy == "raise":
            rows = rows.masked_fill(~rows.isfinite().all(0), torch.nan)
        values = quantiles_of(rows[None], levels)
        return ((part, values) for part in self.parts_of(None, len(levels)))


def _places(entrant: Entrant) -> Tensor:
    """Of the sample's rows, among those that the user gave."""
    sample = entrant.sample
    return sample.of_kept_rows(torch.arange(len(sample) + sample.n_omitted, device=sample.x.device))


def _pick(stored: Any, rows: Tensor) -> Any:
    return stored[:, rows.to(stored.device) if isinstance(stored, Tensor) else rows.cpu().numpy()]
