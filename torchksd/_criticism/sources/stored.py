"""Stored."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._adapters import as_distribution
from ..._data.codebook import Codebook
from ..._data.recording import stated_grid
from ..._data.repeats import Records, copied_rows, row_keys
from ..._data.sample import Sample
from ..._data.tables import check_indexes, flatten_rows
from ..._predictors.base import FEWEST_COMPANIONS, MOST_COMPANIONS, MOST_NUMBERS, Request
from ..._runtime.errors import Advice, warn
from ..._runtime.memory import length, split
from ..._runtime.objects import device_of
from ..._runtime.seeds import derive, generator, seeded
from ...families import Ensemble, Family
from ...families._automatic import as_family, describe
from ...families._base import draws_of
from ...families._by_row import by_row, can_take_by_row, law_means, law_of_rows
from ...families._stored import indexes_of
from ..pool.censoring import ONE_COLUMN, first_beyond, just_beyond, unmet_limits
from ..pool.points import Pool
from ..pool.sides import record_alike
from .model import ModelSource, has_independent_cells
from .source import Source

# Draws that are not companions tell each law's centre and spread, if there are enough of them.
_FEWEST_SPARE = 20
_MOST_SPARE = 100
_MOST_ASIDE = 1000


class StoredSource(Source):
    """There is nothing to fit or to call."""

    holds_outputs = True
    is_paired: ClassVar[bool] = True  # each output belongs to one row
    refuses: ClassVar[dict[str, str]] = {
        "fit": "A model's outputs cannot be fitted, nor a fit allowed for. Criticize them on rows "
        "that the model was not trained on, and leave fit= out."
    }

    def __init__(self, request: Request, sample: Sample) -> None:
        _require_rows(len(sample))
        sample = beside_outputs(request.model, sample)
        super().__init__(request, sample, repr(request.model))
        x, advise = flatten_rows(sample.x), self.workspace.advise
        grid = stated_grid(x, request.resolution, request.rounding, sample.columns, advise)
        self.sample = replace(sample, grid=grid)
        self.codebook = Codebook(self.sample)

    def generator(self, stream: str) -> torch.Generator:
        return generator(derive(self.request.seed, stream), self.sample.x.device)

    def usable(
        self, values: Tensor, name: str, mask: Tensor | None = None, fault: str = "NaN or infinite"
    ) -> Tensor:
        """Which of some (rows, k, d) values remain under `nan_policy`. It may raise instead."""
        policy = self.request.nan_policy
        bad = (values.isinf() if policy == "keep" else ~values.isfinite()).any(1)
        bad = bad if mask is None else bad & flatten_rows(mask)
        if policy != "omit" and bad.any():
            keep = ", or nan_policy='keep' to compare the missing cells too"
            column = self.sample.x_columns()[int(bad.any(0).nonzero()[0])].name
            raise ValueError(
                f"{name} are {fault} in {int(bad.any(1).sum()):,} of {len(bad):,} rows, "
                f"first in the column {column!r}. Check the model, or pass nan_policy='omit' to "
                f"leave those out{keep if policy == 'raise' else ''}."
            )
        kept = ~bad.any(1)
        _require_rows(int(kept.sum()))
        if not kept.all():
            count = int((~kept).sum())
            self.n_left_out = count if self.is_paired else 0
            self.notes.append(f"{name} are {fault} in {count:,} rows, which were left out.")
        return kept

    def recorded_pool(self, x: Tensor, stored: Any, **own: Any) -> Pool:
        """`pool_of`, with both sides equally coarse, and with any labels that the draws add."""
        if (half := half_precision(stored)) is not None:
            x[:, 0] = x[:, 0].to(half).nan_to_num(torch.nan)  # too large a value stays finite
        record_alike(x, self.sample.grid)
        return self.pool_of(x, columns=self.codebook.columns(), **own)


def beside_outputs(model: Any, sample: Sample) -> Sample:
    """The sample, once no index says that the model's outputs are for other rows."""
    found: list[Advice] = []
    indexes = [index for index in indexes_of(model) if index is not None]
    first, name = sample.row_index, "x"
    if first is None and indexes:
        first, name = indexes[0], "the first output"
    for index in indexes:
        check_indexes(first, name, index, "the model's outputs", found.append)
    for advice in found[:1]:
        warn(advice)
    return replace(sample, advice=(*sample.advice, *found[:1]))


def with_given(records: Records, keys: Tensor) -> Records:
    """With a key for each row's prediction, beside that for its context."""
    return records._replace(given=keys if records.given is None else keys + 3 * records.given)


def half_precision(stored: Any) -> torch.dtype | None:
    """The dtype of an array that has only 16 bits a number."""
    name = str(getattr(stored, "dtype", "")).removeprefix("torch.")
    return {"float16": torch.float16, "bfloat16": torch.bfloat16}.get(name)


def precision_of(dtype: Any) -> float:
    """The relative step of a NumPy or torch dtype. What is not a float is read as float64."""
    name = str(dtype).removeprefix("torch.")
    is_narrow = name in ("float16", "bfloat16", "float32")
    return torch.finfo(getattr(torch, name) if is_narrow else torch.float64).eps


def shape_given(sample: Sample) -> tuple[int, ...]:
    """The shape of the user's x, before any row was left out."""
    return (len(sample) + sample.n_omitted, *sample.x.shape[1:])


def extra_axis_first(array: Any, dim: int, sample: Sample, name: str, call: str) -> Any:
    """A view of an array that has x's shape and the axis `dim`. `call` has a place for it."""
    wanted = shape_given(sample)
    shape = tuple(array.shape)

    def fits(axis: int) -> bool:
        return _long_axes(np.delete(shape, axis).tolist()) == _long_axes(wanted)

    if fits(dim):
        moved = array.movedim(dim, 0) if isinstance(array, Tensor) else np.moveaxis(array, dim, 0)
        return moved.reshape(len(moved), *wanted)  # Pyro, for one, adds axes of length 1
    axis = next(filter(fits, range(len(shape))), None)
    remedy = "They need the axes of x, in the same order, and one more."
    if axis is not None:
        remedy = f"Pass {call.format(axis)}."
    elif _long_axes(shape) == _long_axes(wanted):
        remedy += f" If there is just one for each row, pass {name}[None] with dim=0."
    elif _long_axes(shape[2:]) == _long_axes(wanted):
        remedy += f" To join chains, pass {name}.reshape(-1, {', '.join(map(str, shape[2:]))})."
    raise ValueError(
        f"The {name} have shape {shape}, which without dim={dim} is not the shape of x, {wanted}. "
        f"{remedy}"
    )


def _long_axes(shape: Any) -> list[int]:
    return [size for size in shape if size != 1]


def _require_rows(count: int) -> None:
    if count < 2:
        raise ValueError(f"criticize needs at least 2 rows; got {count} that can be used.")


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


class GeneratedSource(StoredSource):
    is_paired = False
    refuses = StoredSource.refuses | {
        "context": "Generated rows are not paired with the data's, so they take no context=. Put "
        "the context's columns in both tables; or, for draws that were made for each row, pass "
        "Ensemble(draws).",
        "censored": "Generated rows take no censored=, since each limit needs draws of its own. "
        "Pass the generator as a Sampler, or draws for each row as Ensemble(draws).",
    }

    def __init__(self, request: Request) -> None:
        rows = request.model.rows
        super().__init__(request, request.read(rows.device if isinstance(rows, Tensor) else None))

    def pool(self) -> Pool:
        data = flatten_rows(self.sample.x)
        n, d = data.shape
        rows = flatten_rows(self.codebook.read(self.request.model.rows, "the generated rows"))
        usable = self.usable(rows[:, None], "The generated values").nonzero()[:, 0]
        count = max(1, min(len(usable) // n, self.count_companions(n, d)))
        dealt = rows[usable[self._shuffled(len(usable), "generated rows")[: n * count]]]
        self.workspace.advise(copied_rows(data, dealt))
        # With too few to go round, a random part of the real rows gets one each.
        served = self._shuffled(n, "real rows")[: len(dealt)].sort().values
        x = data[:, None].repeat(1, 1 + count, 1)
        x[served, 1:] = dealt.view(-1, count, d)
        pool = self.recorded_pool(x, self.request.model.rows)
        if len(served) == n:
            return pool
        self.notes.append(
            f"There are only {len(served):,} generated rows, so {len(served):,} of the {n:,} real "
            "rows were used, chosen at random. Generate more to use them all."
        )
        return pool.subset(served)

    def _shuffled(self, count: int, stream: str) -> Tensor:
        return torch.randperm(count, generator=self.generator(stream), device=self.sample.x.device)


def has_members(model: Any) -> bool:
    law = as_distribution(model)
    return law is not None and len(law.batch_shape) > 0


def source_of_members(request: Request) -> Source:
    """Only the data's shape tells whether the members are for its rows or for its columns."""
    sample = request.read(device_of(request.model))
    law = law_of_rows(request.model, sample)
    if law is None:
        return _AlreadyRead(request, sample)
    sample = beside_outputs(request.model, sample)
    holes = sample.x.isnan()
    are_masked = not (holes if sample.mask is None else holes & sample.mask).any()
    can_be_filled = not holes.any() or (are_masked and has_independent_cells(law))
    if not (can_be_filled and can_take_by_row(request.model)):
        _ByDraws.refuse_options(request)
        return _ByDraws(request, sample, law)
    if holes.any():
        # A density needs whole rows. The law's own draws fill them, and are evidence of nothing.
        draw = sample.of_kept_rows(_draws(law, 1, request.seed)[0].to(sample.x))
        sample = replace(sample, x=torch.where(holes, draw.view_as(sample.x), sample.x))
    return _RowSource(request, sample, law)


class _AlreadyRead(ModelSource):
    def __init__(self, request: Request, sample: Sample) -> None:
        self.given = sample
        super().__init__(request)

    def read(self, request: Request) -> tuple[Family, Sample]:
        return by_row(as_family(request.model), self.given)


class _RowSource(_AlreadyRead):
    holds_outputs = True

    def __init__(self, request: Request, sample: Sample, law: Distribution) -> None:
        super().__init__(request, sample)
        self.law = law
        self.method = _method(request.model)
        self.sample = replace(
            self.sample,
            context=sample.context,
            context_names=sample.context_names,
            context_codings=sample.context_codings,
        )

    def records(self) -> Records:
        given = self.sample.of_kept_rows(row_keys(law_means(self.law)).to(self.sample.x.device))
        return with_given(super().records(), given)

    def pool_of(self, x: Tensor, **own: Any) -> Pool:
        return super().pool_of(x, **own | {"conditional": True})


class _ByDraws(EnsembleSource):
    def __init__(self, request: Request, sample: Sample, law: Distribution) -> None:
        count = max(FEWEST_COMPANIONS, min(MOST_COMPANIONS, MOST_NUMBERS // sample.x.numel()))
        draws = _draws(law, count, request.seed)
        draws = draws.reshape(*draws.shape[:2], *sample.x.shape[1:])
        super().__init__(replace(request, model=Ensemble(draws)), sample)
        self.model = request.model
        self.method = _method(request.model)
        self.notes = ["The law's density could not be used on these rows, so only its draws were."]


def _method(model: Any) -> str:
    return f"{describe(as_family(model))} for each row"


def _draws(law: Distribution, count: int, seed: int) -> Tensor:
    with seeded(derive(seed, "members"), device_of(law)), torch.no_grad():
        return draws_of(law, (count,))
