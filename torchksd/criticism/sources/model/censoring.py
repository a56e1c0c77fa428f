"""A model's draws in place of the censored values."""

import torch
from torch import Tensor
from torch.distributions import Independent

from ...._base import derive, generator, split
from ...._data import flatten_rows
from ...pool.censoring import ONE_COLUMN, first_beyond, just_beyond, unmet_limits
from ...pool.subject import Subject
from ..source import MOST_NUMBERS
from .companions import _fill_from_sampler

_TRIES = (4, 32, 256, 2048)  # draws for each row that still has none beyond its limit


def completed_rows(subject: Subject, seed: int) -> tuple[Tensor, Tensor]:
    """The (n, D) rows, and which of them have a limit that no draw passed."""
    sample = subject.model.sample
    assert sample.censored is not None
    if not subject.can_sample:
        raise ValueError("censored= needs the model's draws. Pass sample= to its wrapper.")
    if subject.x.shape[1] > 1 and not has_independent_cells(subject.distribution(slice(0, 1))):
        raise ValueError(ONE_COLUMN)
    sides = flatten_rows(sample.censored).to(subject.x)
    x = subject.x.masked_fill(sides != 0, torch.nan)
    source, unmet = generator(derive(seed, "beyond"), x.device), torch.zeros_like(x[:, 0]).bool()
    for count in _TRIES:
        waiting = (x.isnan() & (sides != 0)).any(1).nonzero()[:, 0]
        for part in (
            split(len(waiting), MOST_NUMBERS // (count * x.shape[1])) if len(waiting) else ()
        ):
            rows = waiting[part]
            draws = x.new_empty(len(rows), count, x.shape[1])
            _fill_from_sampler(draws, subject, derive(seed, f"beyond {count}", part.start), rows)
            recorded = draws if sample.grid is None else sample.grid.record(draws)
            found = first_beyond(subject.x[rows], sides[rows], recorded)
            is_open = x[rows].isnan() & (sides[rows] != 0)
            if count == _TRIES[-1]:
                unmet[rows] = (is_open & found.isnan()).any(1)
                stand_ins = just_beyond(subject.x[rows], sides[rows], recorded, source)
                found = found.where(~found.isnan(), stand_ins)
            x[rows] = found.where(is_open, x[rows])
    subject.model.workspace.advise(unmet_limits(int(unmet.sum()), len(x), sum(_TRIES)))
    return x, unmet


def has_independent_cells(law: torch.distributions.Distribution | None) -> bool:
    while isinstance(law, Independent):
        law = law.base_dist
    return law is not None and not law.event_shape
