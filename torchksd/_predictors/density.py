"""A model at one θ: its density and its draws, wherever they are wanted."""

import gc
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from .._data.tables import flatten_rows
from .._model.model import Model
from .._runtime.errors import Skip, raise_if_out_of_memory
from .._runtime.modules import gradient, tracked
from .._runtime.seeds import derive, generator
from .._runtime.workspace import length, split
from ..families._base import own_log_prob

_NUMBERS_PER_CALL = 2**22  # that a sampler is taken to hold
_MOST_LABELS = 2**20  # more whole numbers are a count


@contextmanager
def _away_from_the_data() -> Iterator[None]:
    """A model that checks its input may refuse a point that we chose, outside its true support."""
    try:
        yield
    except (ValueError, IndexError, RuntimeError) as error:
        raise_if_out_of_memory(error)
        raise Skip(
            f"the model raised {type(error).__name__} at a point near the data; say where it "
            "lives with its wrapper's support="
        ) from error


@dataclass(frozen=True)
class Density:
    """`rows` below are the numbers of the data's rows whose context the points share."""

    model: Model
    theta: Tensor  # empty for a model taken as it stands
    was_censored: bool = False  # then θ was fitted before the rows were completed

    @cached_property
    def x(self) -> Tensor:
        """The data as recorded, (n, D)."""
        return flatten_rows(self.model.sample.x)

    @cached_property
    def all_rows(self) -> Tensor:
        return torch.arange(self.model.n, device=self.x.device)

    @cached_property
    def has_density(self) -> bool:
        traits = self.model.traits
        if traits.inherits_density:  # a subclass's score may have left it behind
            return self.model.has_score_of(own_log_prob, self.theta)
        return traits.has_density

    @cached_property
    def can_sample(self) -> bool:
        return self.model.can_sample(self.theta)

    def draws(self, rows: Tensor, count: int, seed: int, out: Tensor | None = None) -> Tensor:
        """(rows, count, D) real values, which are not yet rounded."""
        model, progress = self.model, self.model.workspace.progress
        out = self.x.new_empty(len(rows), count, self.x.shape[1]) if out is None else out
        # A sampler's stream depends on how it is cut, so only the model's sizes have a say.
        per_call = max(1, _NUMBERS_PER_CALL // model.numbers_per_draw)
        source = generator(derive(seed, "shuffle"), out.device)
        parts = itertools.product(split(len(rows), per_call // count), split(count, per_call))
        for index, (part, slots) in enumerate(parts):
            progress.begin(part, len(rows))
            if index:
                gc.collect(1)  # a transform and its inverse refer to each other, and hold tensors
            there = model.with_rows(rows[part])
            draws = there.draw(self.theta, length(slots), derive(seed, "companions", index))
            if model.context is None:  # some samplers sort their draws
                flat = draws.flatten(0, 1)
                order = torch.randperm(len(flat), generator=source, device=flat.device)
                draws = flat[order].view(draws.shape)
            out[part, slots] = draws.transpose(0, 1)
            progress.reach(1.0)
        return out

    def context(self, rows: Tensor) -> Tensor | None:
        return None if self.model.context is None else self.model.context[rows]

    def passes(self, count: int, copies: int = 1) -> list[slice]:
        return self.model.workspace.slices_per_pass(count, copies * self.model.bytes_per_row)

    def passes_without_grad(self, count: int, copies: int = 1) -> list[slice]:
        return self.model.workspace.slices_per_pass(count, copies * self.model.bytes_without_grad)

    @torch.no_grad()
    def log_prob(self, x: Tensor, rows: Tensor) -> Tensor:
        """Of (m, D) rows in the data's units; −∞ where it is not a number."""
        values = x.new_empty(len(x))
        for part in self.passes_without_grad(len(x)):
            values[part] = self.model.log_prob(self.theta, x[part], self.context(rows[part]))
        return values.nan_to_num_(-torch.inf, torch.inf, -torch.inf)

    @torch.no_grad()
    def log_density(self, points: Tensor, rows: Tensor) -> Tensor:
        """Of (m, d) points in the model's own space; −∞ outside its support."""
        with _away_from_the_data():
            if self.model.domain.no_score is not None:
                return self.log_prob(points, rows)
            passes = self.passes(len(points))
            return torch.cat([self._log_density(points[part], rows[part]) for part in passes])

    def log_density_and_score(self, points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The score is 0 for a model that has none."""
        if self.model.no_score is not None:
            return self.log_density(points, rows), torch.zeros_like(points)
        values, scores = [], []
        for part in self.passes(len(points), copies=2):
            u = tracked(points[part])
            with _away_from_the_data():
                log_density = self._log_density(u, rows[part])
            scores.append(gradient(log_density, u))
            values.append(log_density.detach())
        return torch.cat(values), torch.cat(scores)

    def distribution(self, rows: Tensor | slice) -> Distribution | None:
        """The model's own law for these rows, if it has one. It is on the model's device."""
        with torch.no_grad():
            return self.model.distribution(self.theta, self.context(self.all_rows[rows]))

    def labels(self) -> Tensor | None:
        """(K, D): every value that a row can take, if it is one label."""
        lattice = self.model.discrete
        if lattice is None or not lattice.is_whole.all():
            return None
        if lattice.is_coupled:
            is_one_hot = lattice.is_binary.all() and self.model.sample.x.ndim == 2
            is_one_hot = is_one_hot and (self.x.sum(1) == 1).all()
            return torch.ones_like(self.x[0]).diag() if is_one_hot else None
        if self.x.shape[1] > 1 or not lattice.upper - lattice.lower < _MOST_LABELS:
            return None
        if lattice.is_binary:
            return torch.stack([lattice.lower, lattice.upper])
        limits = self.model.domain.limits
        if not lattice.is_label and (limits is None or limits.certain):  # known to be a count
            return None
        ends = float(lattice.lower), float(lattice.upper) + 1
        return torch.arange(*ends, dtype=self.x.dtype, device=self.x.device)[:, None]

    def why_points_cannot_move(self) -> str | None:
        """Why `shrunk` is of no use for this model."""
        lattice, domain = self.model.discrete, self.model.domain
        if lattice is None:
            if domain.no_score is None:
                return None
            if domain.has_point_masses:
                return "the model puts mass on single values"
            if self.model.sample.grid is not None:  # a recorded value may lie outside the support
                return "the values are rounded, and the model states no one range for all rows"
            # A density on the line needs no map: it is 0 wherever a point leaves the support.
            is_plain = has_independent_cells(self.distribution(slice(0, 2)))
            return None if is_plain else "a row that is moved may leave the model's support"
        if lattice.is_binary.all():
            return "each column has only two values"
        return "the model does not say which values it can take" if lattice.is_guessed else None

    def shrunk(self, points: Tensor, centres: Tensor, factor: float) -> tuple[Tensor, Tensor]:
        """Points moved towards their centres, and the log of each column's change of volume."""
        moved = centres + factor * (points - centres)
        log_volumes = torch.full_like(points[0], math.log(factor))
        lattice = self.model.discrete
        if lattice is None:
            return moved, log_volumes
        # At most ⌈1 / factor⌉ whole numbers land on one. A bit stays as it is.
        moved = torch.where(lattice.is_whole, moved.round(), moved)
        log_volumes[lattice.is_whole] = -math.log(math.ceil(1 / factor))
        return points.where(lattice.is_binary, moved), log_volumes.masked_fill(lattice.is_binary, 0)

    def to_x(self, points: Tensor) -> Tensor:
        """Points, with any leading axes, in the data's units."""
        support = self.model.support
        return points if support is None else support.constrain(points)[0]

    def _log_density(self, points: Tensor, rows: Tensor) -> Tensor:
        if self.model.support is None:
            return self.model.log_prob(self.theta, points, self.context(rows))
        x, log_jacobian = self.model.support.constrain(points)
        return self.model.log_prob(self.theta, x, self.context(rows)) + log_jacobian


def law_of_cells(law: Any) -> Any:
    """The law inside any `Independent`."""
    return law_of_cells(law.base_dist) if isinstance(law, Independent) else law


def has_independent_cells(law: Distribution | None) -> bool:
    return law is not None and not law_of_cells(law).event_shape
