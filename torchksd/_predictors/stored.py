"""A model's stored outputs: an `Ensemble`, `Quantiles` or `Generated` rows. Nothing is called."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._data.checks import Records, copied_rows
from .._data.ranks import nan_moments
from .._data.sample import Sample
from .._data.tables import as_rows, check_indexes, flatten_rows, long_axes
from .._model.suitability import require_rows
from .._runtime.devices import like
from .._runtime.errors import Advice
from .._runtime.tensors import nan_last
from .._runtime.workspace import length, split
from ..families._stored import indexes_of
from .base import (
    MOST_COMPANIONS,
    MOST_NUMBERS,
    Companions,
    Parts,
    Predictor,
    Request,
    UnavailableError,
)
from .recorded import ONE_COLUMN, first_beyond, just_beyond, unmet_limits

# Draws that are not companions tell each law's centre and spread, if there are enough of them.
_FEWEST_SPARE = 20
_MOST_SPARE = 100
_MOST_ASIDE = 1000
_MOST_SORTED = 2**20
_CANNOT_FIT = (
    "A model's outputs cannot be fitted, nor a fit allowed for. Criticize them on rows that the "
    "model was not trained on, and leave fit= out."
)


class StoredPredictor(Predictor):
    holds_outputs = True
    refuses: ClassVar[Mapping[str, str]] = {"fit": _CANNOT_FIT}
    is_paired: ClassVar[bool] = True  # each output belongs to one row

    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        super().__init__(request, sample)
        self.method = repr(request.model)
        require_rows(len(self.sample), 2)
        require_same_rows(request, self.sample)

    @staticmethod
    def device_for(request: Request) -> torch.device | None:
        tensors = [part for part in vars(request.model).values() if isinstance(part, Tensor)]
        return tensors[0].device if tensors else None

    def levels(self) -> set[float] | None:
        return None

    def usable(
        self, values: Tensor, name: str, mask: Tensor | None = None, fault: str = "NaN or infinite"
    ) -> Tensor:
        """Which of some (rows, k, d) values remain under `nan_policy`. It may raise instead."""
        policy = self.request.nan_policy
        bad = (values.isinf() if policy == "keep" else ~values.isfinite()).any(1)
        bad = bad if mask is None else bad & flatten_rows(mask)
        if policy != "omit" and bad.any():
            keep = ", or nan_policy='keep' to compare the missing cells too"
            column = self.sample.x_columns[int(bad.any(0).nonzero()[0])].name
            raise ValueError(
                f"{name} are {fault} in {int(bad.any(1).sum()):,} of {len(bad):,} rows, "
                f"first in the column {column!r}. Check the model, or pass nan_policy='omit' to "
                f"leave those out{keep if policy == 'raise' else ''}. If infinity stands for an "
                "event that never comes, omit nothing: pass an Ensemble, and censored=."
            )
        kept = ~bad.any(1)
        require_rows(int(kept.sum()), 2, " with usable outputs")
        if not kept.all():
            count = int((~kept).sum())
            self.n_left_out = count if self.is_paired else 0
            self.notes.append(f"{name} are {fault} in {count:,} rows, which were left out.")
        return kept

    def _as_coarse_as(self, stored: Any, x: Tensor) -> Tensor:
        """(n, slots, d) points, with the data in 16 bits if the outputs have only those."""
        name = str(getattr(stored, "dtype", "")).removeprefix("torch.")
        if name in ("float16", "bfloat16"):
            x.copy_(x.to(getattr(torch, name)).nan_to_num(torch.nan))  # it stays finite
        return x


class EnsemblePredictor(StoredPredictor):
    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        super().__init__(request, sample)
        draws, dim = request.model.draws, request.model.dim
        if isinstance(draws, list):
            draws = self._stacked(draws)
        self.stored = extra_axis_first(draws, dim, self.sample, "draws", "Ensemble(draws, dim={})")
        if len(self.stored) == self.sample.n_given:
            self.notes.append(f"There are as many draws as rows; dim={dim} was read as the draws.")

    def require_draws(self) -> None:
        if len(self.stored) < 2:
            raise UnavailableError("has only one draw a row")

    def draws(self, count: int = 0) -> Parts:
        """All that it has."""
        places = self.sample.places()
        for rows in self.parts_of(len(self.stored)):
            values = self._coded(_of_rows(self.stored, places[rows]))
            yield rows, values.reshape(len(self.stored), len(rows), -1).transpose(0, 1)

    def companions(self) -> Companions:
        data = flatten_rows(self.sample.x)
        n, d = data.shape
        present = self._present() if self.request.nan_policy == "omit" else None
        size = len(self.stored) if present is None else _usual_size(present.sum(1))
        # Of censored rows, some draws are set aside, and the first beyond the limit completes it.
        aside = 0 if self.sample.censored is None else min(3 * size // 4, _MOST_ASIDE)
        if self.sample.censored is not None and (d > 1 or aside < 4):
            raise ValueError(
                ONE_COLUMN if d > 1 else "censored= needs 6 or more draws for each row."
            )
        count = min(size - aside, self.request.count_companions(n, d))
        spare = min(size - aside - count, _MOST_SPARE)
        if present is not None and present.any():  # every row that is used needs them
            spare = min(spare, int(present.sum(1)[present.any(1)].min()) - aside - count)
        spare = spare if spare >= _FEWEST_SPARE else 0
        x = data.new_empty(n, 1 + count, d)
        x[:, 0] = data
        predicted = data.new_empty(n, 2, d) if spare else None
        source, places, unmet = self.generator("draws"), self.sample.places(), 0
        for rows in split(n, MOST_NUMBERS // max((count + spare) * d, len(self.stored))):
            # Each row picks its own, in its own order, since stored draws may have been sorted.
            order = torch.rand((length(rows), len(self.stored)), generator=source, device=x.device)
            order = order if present is None else order + 2 * present[rows]
            chosen = order.topk(aside + count + spare).indices
            further, values = self._read(chosen, places[rows, None]).tensor_split([aside], 1)
            if self.sample.censored is not None:
                sides = flatten_rows(self.sample.censored)[rows].to(x)
                found = first_beyond(data[rows], sides, further)
                unmet += int((found.isnan() & (sides != 0)).sum())
                found = found.where(~found.isnan(), just_beyond(data[rows], sides, further, source))
                x[rows, 0] = self.sample.record(found).where(sides != 0, data[rows])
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
        return Companions(self._as_coarse_as(self.stored, x), True, predicted, kept)

    def records(self) -> Records:
        n, d = flatten_rows(self.sample.x).shape
        first = torch.arange(min(len(self.stored), 1 + 32 // d), device=self.sample.x.device)
        draws = self._read(first.expand(n, -1), self.sample.places()[:, None])
        return Records.of(self.sample, draws)

    def _present(self) -> Tensor | None:
        """(n, S): which draws are finite in all the cells that count. None if all are."""
        holes = flatten_rows(self.sample.x).isnan()
        parts = [(draws.isfinite() | holes[rows, None]).all(2) for rows, draws in self.draws()]
        present = torch.cat(parts)
        return None if present.all() else present

    def _read(self, chosen: Tensor, rows: Tensor) -> Tensor:
        """(rows, count, d). Only these few are ever converted to float64."""
        values = self.stored[_as_index(chosen, self.stored), _as_index(rows, self.stored)]
        return self._coded(values).reshape(*chosen.shape, -1)

    def _coded(self, values: Any) -> Tensor:
        rows = values.reshape(-1, *self.sample.x.shape[1:])
        are_tables = isinstance(self.request.model.draws, list)  # which are in the codes already
        rows = rows if are_tables else self.codebook.read(rows)
        return self.sample.made_finite(flatten_rows(rows))

    def _stacked(self, tables: list[object]) -> Tensor:
        parts = [self.codebook.read(table) for table in tables]
        n = self.sample.n_given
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
    centres, variances = nan_moments(draws.where(draws.isfinite(), torch.nan), 1)
    return torch.cat([centres, variances.sqrt()], 1).nan_to_num(0.0)


class QuantilePredictor(StoredPredictor):
    refuses: ClassVar[Mapping[str, str]] = {
        "fit": _CANNOT_FIT,
        "censored": "Quantiles take no censored=, since each limit needs a draw beyond it. Pass "
        "the law for each row, or its draws as Ensemble(draws).",
    }

    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        super().__init__(request, sample)
        model, call = request.model, "Quantiles(values, levels, dim={})"
        self.stored = extra_axis_first(model.values, model.dim, self.sample, "values", call)

    def levels(self) -> set[float]:
        return set(self.request.model.levels)

    def as_given(self) -> Parts:
        """In the order of their levels, though they may cross."""
        order = np.argsort(self.request.model.levels).tolist()
        places = self.sample.places()
        for rows in self.parts_of(len(order)):
            values = as_rows(_of_rows(self.stored, places[rows]), "The quantiles")[0][order]
            values = like(values, self.sample.x)
            yield rows, values.reshape(len(order), len(rows), -1).transpose(0, 1)

    def quantiles(self, levels: Tensor) -> Parts:
        wanted = [sorted(self.levels()).index(level) for level in levels.tolist()]
        for rows, values in self.as_given():
            lost = values.isnan().any(1, keepdim=True)
            yield rows, values.sort(1).values[:, wanted].masked_fill(lost, torch.nan)


class GeneratedPredictor(StoredPredictor):
    is_paired = False
    refuses: ClassVar[Mapping[str, str]] = {
        "fit": _CANNOT_FIT,
        "context": "Generated rows are not paired with the data's, so they take no context=. Put "
        "the context's columns in both tables; or, for draws that were made for each row, pass "
        "Ensemble(draws).",
        "censored": "Generated rows take no censored=, since each limit needs draws of its own. "
        "Pass the generator as a Sampler, or draws for each row as Ensemble(draws).",
    }

    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        super().__init__(request, sample)
        made = flatten_rows(self.codebook.read(request.model.rows, "the generated rows"))
        self.stored, self.order = made, self._shuffled(len(made), "generated rows")
        real = flatten_rows(self.sample.x)
        if advice := copied_rows(real, made[self.order[: MOST_COMPANIONS * len(real)]]):
            owner = "" if request.name is None else f"{request.name}: "
            self.workspace.advise(advice._replace(text=owner + advice.text))

    def require_draws(self) -> None:
        if len(self.stored) < 3:
            raise UnavailableError("has fewer than three rows")
        if self.sample.mask is not None:
            raise UnavailableError("has whole rows, and mask= leaves out some cells of a row")

    def shared_draws(self) -> Tensor:
        return self.stored[self.order]

    def quantiles(self, levels: Tensor) -> Parts:
        rows = self.stored[self.order[:_MOST_SORTED]]
        # A median of N draws has a variance near 1.6 σ²/N, and the loss a slope of at most ½.
        variance = (rows - rows.nanmean(0)).square().nan_to_num(torch.nan, torch.nan).nanmean()
        self.noise_of_quantiles = 0.4 * float(variance.nan_to_num()) / len(rows)
        if self.request.nan_policy == "raise":
            rows = rows.masked_fill(~rows.isfinite().all(0), torch.nan)
        values = quantiles_of(rows[None], levels)
        return ((part, values) for part in self.parts_of(len(levels)))

    def companions(self) -> Companions:
        data = flatten_rows(self.sample.x)
        n, d = data.shape
        usable = self.order[self.usable(self.stored[:, None], "The generated values")[self.order]]
        count = max(1, min(len(usable) // n, self.request.count_companions(n, d)))
        dealt = self.stored[usable[: n * count]]
        # With too few to go round, a random part of the real rows gets one each.
        served = self._shuffled(n, "real rows")[: len(dealt)].sort().values
        x = data[:, None].repeat(1, 1 + count, 1)
        x[served, 1:] = dealt.view(-1, count, d)
        if len(served) < n:
            self.notes.append(
                f"There are only {len(served):,} generated rows, so {len(served):,} of the {n:,} "
                "real rows were used, chosen at random. Generate more to use them all."
            )
        x = self._as_coarse_as(self.request.model.rows, x)
        return Companions(x, conditional=False, kept=served)

    def _shuffled(self, count: int, stream: str) -> Tensor:
        return torch.randperm(count, generator=self.generator(stream), device=self.sample.x.device)


def require_same_rows(request: Request, sample: Sample) -> None:
    """Raise or warn if an index says that the model's outputs are for other rows."""
    found: list[Advice] = []
    indexes = [index for index in indexes_of(request.model) if index is not None]
    first, name = sample.row_index, "x"
    if first is None and indexes:
        first, name = indexes[0], "the first output"
    for index in indexes:
        check_indexes(first, name, index, "the model's outputs", found.append)
    request.log.advise(next(iter(found), None))


def extra_axis_first(array: Any, dim: int, sample: Sample, name: str, call: str) -> Any:
    """A view of an array that has x's shape and the axis `dim`. `call` has a place for it."""
    wanted = (sample.n_given, *sample.x.shape[1:])
    shape = tuple(array.shape)

    def fits(axis: int) -> bool:
        return long_axes(np.delete(shape, axis).tolist()) == long_axes(wanted)

    if fits(dim):
        moved = array.movedim(dim, 0) if isinstance(array, Tensor) else np.moveaxis(array, dim, 0)
        return moved.reshape(len(moved), *wanted)  # Pyro, for one, adds axes of length 1
    axis = next(filter(fits, range(len(shape))), None)
    remedy = "They need the axes of x, in the same order, and one more."
    if axis is not None:
        remedy = f"Pass {call.format(axis)}."
    elif long_axes(shape) == long_axes(wanted):
        remedy += f" If there is just one for each row, pass {name}[None] with dim=0."
    elif long_axes(shape[2:]) == long_axes(wanted):
        remedy += f" To join chains, pass {name}.reshape(-1, {', '.join(map(str, shape[2:]))})."
    raise ValueError(
        f"The {name} have shape {shape}, which without dim={dim} is not the shape of x, {wanted}. "
        f"{remedy}"
    )


def quantiles_of(draws: Tensor, levels: Tensor) -> Tensor:
    """(k, S, d) to (k, Q, d), interpolated as NumPy does. Draws that are NaN are left out."""
    return nan_last(draws).nanquantile(levels, 1).movedim(0, 1)


def _of_rows(stored: Any, rows: Tensor) -> Any:
    return stored[:, _as_index(rows, stored)]


def _as_index(numbers: Tensor, stored: Any) -> Any:
    return numbers.to(stored.device) if isinstance(stored, Tensor) else numbers.cpu().numpy()
