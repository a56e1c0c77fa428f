"""Stored draws as a source: a row's companions are its own draws, each used once."""

import numpy as np
import torch
from torch import Tensor

from ...._base import length, split
from ...._data import Sample, flatten_rows
from ...pool.censoring import ONE_COLUMN, first_beyond, just_beyond, unmet_limits
from ...pool.points import Pool
from ..request import Request
from ..source import MOST_NUMBERS
from .source import StoredSource, extra_axis_first, shape_given

# Draws that are not companions tell each law's centre and spread, if there are enough of them.
_FEWEST_SPARE = 20
_MOST_SPARE = 100
_MOST_ASIDE = 1000


class EnsembleSource(StoredSource):
    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        draws = request.model.draws
        if sample is None:
            sample = request.read(draws.device if isinstance(draws, Tensor) else None)
        super().__init__(request, sample)
        dim = request.model.dim
        if isinstance(draws, list):
            draws = self._stacked(draws)
        self.draws = extra_axis_first(draws, dim, sample, "draws", "Ensemble(draws, dim={})")
        if len(self.draws) == shape_given(sample)[0]:
            self.notes.append(f"There are as many draws as rows; dim={dim} was read as the draws.")

    def pool(self) -> Pool:
        data = flatten_rows(self.sample.x)
        n, d = data.shape
        # Of censored rows, some draws are set aside, and the first beyond the limit completes it.
        aside = 0 if self.sample.censored is None else min(3 * len(self.draws) // 4, _MOST_ASIDE)
        if self.sample.censored is not None and (d > 1 or aside < 4):
            raise ValueError(
                ONE_COLUMN if d > 1 else "censored= needs 6 or more draws for each row."
            )
        count = min(len(self.draws) - aside, self.count_companions(n, d))
        spare = min(len(self.draws) - aside - count, _MOST_SPARE)
        spare = spare if spare >= _FEWEST_SPARE else 0
        x = data.new_empty(n, 1 + count, d)
        x[:, 0] = data
        predicted = data.new_empty(n, 2, d) if spare else None
        places = self.sample.of_kept_rows(torch.arange(self.draws.shape[1], device=x.device))
        source, unmet = self.generator("draws"), 0
        for rows in split(n, MOST_NUMBERS // max((count + spare) * d, len(self.draws))):
            # Each row picks its own, in its own order, since stored draws may have been sorted.
            size = (length(rows), len(self.draws))
            chosen = (
                torch.rand(size, generator=source, device=x.device)
                .topk(aside + count + spare)
                .indices
            )
            further, values = self._read(chosen, places[rows, None]).tensor_split([aside], 1)
            if self.sample.censored is not None:
                sides = flatten_rows(self.sample.censored)[rows].to(x)
                found = first_beyond(data[rows], sides, further)
                unmet += int((found.isnan() & (sides != 0)).sum())
                found = found.where(~found.isnan(), just_beyond(data[rows], sides, further, source))
                x[rows, 0] = found.where(sides != 0, data[rows])
            x[rows, 1:] = values[:, :count]
            if predicted is not None:
                predicted[rows] = _centre_and_spread(values[:, count:])
        self.workspace.advise(unmet_limits(unmet, n, aside))
        kept = self.usable(x[:, 1:], "The draws", self.sample.mask)
        pool = self.recorded_pool(x, self.draws, conditional=True, predicted=predicted)
        return pool if kept.all() else pool.subset(kept)

    def _read(self, chosen: Tensor, rows: Tensor) -> Tensor:
        """(rows, count, d). Only these few are ever converted to float64."""
        if isinstance(self.draws, np.ndarray):
            values = self.draws[chosen.cpu().numpy(), rows.cpu().numpy()]
        else:
            values = self.draws[chosen.to(self.draws.device), rows.to(self.draws.device)]
        values = values.reshape(-1, *self.sample.x.shape[1:])
        if not isinstance(self.request.model.draws, list):  # tables are in the data's codes already
            values = self.codebook.read(values)
        return values.reshape(*chosen.shape, -1)

    def _stacked(self, tables: list[object]) -> Tensor:
        parts = [self.codebook.read(table) for table in tables]
        n = shape_given(self.sample)[0]
        if any(len(part) != n for part in parts):
            raise ValueError(
                f"Each table of an Ensemble needs one row for each of the {n:,} rows of x. For "
                "rows that are not paired with those, pass Generated(rows)."
            )
        return torch.stack(parts)


def _centre_and_spread(draws: Tensor) -> Tensor:
    """(rows, 2, d), from those of (rows, k, d) draws that are finite."""
    draws = draws.where(draws.isfinite(), torch.nan)
    centres = draws.nanmean(1, keepdim=True)
    spreads = (draws - centres).square().nanmean(1, keepdim=True).sqrt()
    return torch.cat([centres, spreads], 1).nan_to_num(0.0)
