"""Stored draws as a source: a row's companions are its own draws, each used once."""

import numpy as np
import torch
from torch import Tensor

from ...._advice import Records, row_keys
from ...._base import length, split
from ...._data import Sample, flatten_rows
from ...pool.censoring import ONE_COLUMN, first_beyond, just_beyond, unmet_limits
from ...pool.points import Pool
from ..request import Request
from ..source import MOST_NUMBERS
from .source import StoredSource, extra_axis_first, shape_given, with_given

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
        present = self._present() if self.request.nan_policy == "omit" else None
        size = len(self.draws) if present is None else _usual_size(present.sum(1))
        # Of censored rows, some draws are set aside, and the first beyond the limit completes it.
        aside = 0 if self.sample.censored is None else min(3 * size // 4, _MOST_ASIDE)
        if self.sample.censored is not None and (d > 1 or aside < 4):
            raise ValueError(
                ONE_COLUMN if d > 1 else "censored= needs 6 or more draws for each row."
            )
        count = min(size - aside, self.count_companions(n, d))
        spare = min(size - aside - count, _MOST_SPARE)
        if present is not None and present.any():  # every row that is used needs them
            spare = min(spare, int(present.sum(1)[present.any(1)].min()) - aside - count)
        spare = spare if spare >= _FEWEST_SPARE else 0
        x = data.new_empty(n, 1 + count, d)
        x[:, 0] = data
        predicted = data.new_empty(n, 2, d) if spare else None
        source, unmet = self.generator("draws"), 0
        for rows in split(n, MOST_NUMBERS // max((count + spare) * d, len(self.draws))):
            # Each row picks its own, in its own order, since stored draws may have been sorted.
            order = torch.rand((length(rows), len(self.draws)), generator=source, device=x.device)
            order = order if present is None else order + 2 * present[rows]
            chosen = order.topk(aside + count + spare).indices
            further, values = self._read(chosen, self.places[rows, None]).tensor_split([aside], 1)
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
        if present is not None:
            _fill_short_rows(x, present.sum(1) - aside, self.generator("short rows"))
            self.notes.append(
                f"{int((~present).sum()):,} of the {present.numel():,} draws are not finite, so "
                "each row was set beside those of its own that are."
            )
        kept = self.usable(x[:, 1:], "The draws", self.sample.mask)
        pool = self.recorded_pool(x, self.draws, conditional=True, predicted=predicted)
        return pool if kept.all() else pool.subset(kept)

    def records(self) -> Records:
        n, d = flatten_rows(self.sample.x).shape
        first = torch.arange(min(len(self.draws), 1 + 32 // d), device=self.places.device)
        keys = row_keys(self._read(first.expand(n, -1), self.places[:, None]))
        return with_given(super().records(), keys)

    @property
    def places(self) -> Tensor:
        """Of the sample's rows, among those of the draws."""
        everyone = torch.arange(self.draws.shape[1], device=self.sample.x.device)
        return self.sample.of_kept_rows(everyone)

    def _present(self) -> Tensor | None:
        """(n, S): which draws are finite in all the cells that count. None if all are."""
        data = flatten_rows(self.sample.x)
        members = torch.arange(len(self.draws), device=data.device)
        parts = []
        for rows in split(len(data), MOST_NUMBERS // (len(members) * data.shape[1])):
            values = self._read(members.expand(length(rows), -1), self.places[rows, None])
            parts.append((values.isfinite() | data[rows, None].isnan()).all(2))
        present = torch.cat(parts)
        return None if present.all() else present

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


def _usual_size(sizes: Tensor) -> int:
    """As many finite draws as three rows in four have, of those that have any."""
    ordered = sizes[sizes > 0].sort().values
    return int(ordered[len(ordered) // 4]) if len(ordered) else 1


def _fill_short_rows(x: Tensor, sizes: Tensor, source: torch.Generator) -> None:
    """A row with too few draws repeats its points, the datum included, to fill its slots.

    Which slots share a point is random, so the datum's slot is still like any other.
    """
    rows = ((sizes > 0) & (sizes < x.shape[1] - 1)).nonzero()[:, 0]
    seats = torch.rand(len(rows), x.shape[1], generator=source, device=x.device).argsort(1)
    x[rows] = x[rows[:, None], (seats - seats[:, :1]) % (1 + sizes[rows, None])]


def _centre_and_spread(draws: Tensor) -> Tensor:
    """(rows, 2, d), from those of (rows, k, d) draws that are finite."""
    draws = draws.where(draws.isfinite(), torch.nan)
    centres = draws.nanmean(1, keepdim=True)
    spreads = (draws - centres).square().nanmean(1, keepdim=True).sqrt()
    return torch.cat([centres, spreads], 1).nan_to_num(0.0)
