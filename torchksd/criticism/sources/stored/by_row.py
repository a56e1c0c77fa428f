"""A law with one member for each row as a source. It is a model whose context says which row."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...._adapters import as_distribution
from ...._advice import Records, row_keys
from ...._base import derive, device_of, seeded
from ...._data import Sample
from ....families import (
    Ensemble,
    Family,
    as_family,
    by_row,
    can_take_by_row,
    describe,
    draws_of,
    law_means,
    law_of_rows,
)
from ...pool.points import Pool
from ..model import ModelSource
from ..model.censoring import has_independent_cells
from ..request import Request
from ..source import FEWEST_COMPANIONS, MOST_COMPANIONS, MOST_NUMBERS, Source
from .ensemble import EnsembleSource
from .source import beside_outputs, with_given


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
    return _ByRow(request, sample, law)


class _AlreadyRead(ModelSource):
    def __init__(self, request: Request, sample: Sample) -> None:
        self.given = sample
        super().__init__(request)

    def read(self, request: Request) -> tuple[Family, Sample]:
        return by_row(as_family(request.model), self.given)


class _ByRow(_AlreadyRead):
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
