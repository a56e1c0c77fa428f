"""The model under criticism, at one θ: its density, wherever a check wants it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...._base import gradient, tracked
from ...._data import flatten_rows
from ...._model import Model
from ....families import own_log_prob


@dataclass(frozen=True)
class Subject:
    """`rows` below are the numbers of the data's rows whose context the points share."""

    model: Model
    theta: Tensor  # empty for a model taken as it stands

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

    def context(self, rows: Tensor) -> Tensor | None:
        return None if self.model.context is None else self.model.context[rows]

    def passes(self, count: int, copies: int = 1) -> list[slice]:
        return self.model.workspace.slices_per_pass(count, copies * self.model.bytes_per_row)

    @torch.no_grad()
    def log_prob(self, x: Tensor, rows: Tensor) -> Tensor:
        """Of (m, D) rows in the data's units; −∞ where it is not a number."""
        values = x.new_empty(len(x))
        for part in self.passes(len(x)):
            values[part] = self.model.log_prob(self.theta, x[part], self.context(rows[part]))
        return values.nan_to_num_(-torch.inf, torch.inf, -torch.inf)

    @torch.no_grad()
    def log_density(self, points: Tensor, rows: Tensor) -> Tensor:
        """Of (m, d) points in the model's own space; −∞ outside a discrete support."""
        if self.model.discrete is not None:
            inside = self._inside(points)
            stand_ins = torch.where(inside[:, None], points, self.model.points[rows])
            return torch.where(inside, self.log_prob(stand_ins, rows), -torch.inf)
        passes = self.passes(len(points))
        return torch.cat([self._log_density(points[part], rows[part]) for part in passes])

    def log_density_and_score(self, points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The score is 0 for a model that has none."""
        if self.model.no_score is not None:
            return self.log_density(points, rows), torch.zeros_like(points)
        values = []
        scores = []
        for part in self.passes(len(points), copies=2):
            u = tracked(points[part])
            log_density = self._log_density(u, rows[part])
            scores.append(gradient(log_density, u))
            values.append(log_density.detach())
        return torch.cat(values), torch.cat(scores)

    def to_x(self, points: Tensor) -> Tensor:
        """Points, with any leading axes, in the data's units."""
        support = self.model.support
        return points if support is None else support.constrain(points)[0]

    def _log_density(self, points: Tensor, rows: Tensor) -> Tensor:
        if self.model.support is None:
            return self.model.log_prob(self.theta, points, self.context(rows))
        x, log_jacobian = self.model.support.constrain(points)
        return self.model.log_prob(self.theta, x, self.context(rows)) + log_jacobian

    def _inside(self, points: Tensor) -> Tensor:
        assert self.model.discrete is not None
        shaped = points.reshape(len(points), *self.model.sample.x.shape[1:])
        return flatten_rows(self.model.discrete.check(shaped)).all(1)
