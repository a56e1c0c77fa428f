"""Spreading values that were recorded on a grid over their cells, as the model would."""

import numpy as np
import torch
from torch import Tensor

from .._base import Advice, derive, generator
from .domain import cells_in_support
from .model import Model

_CANDIDATES = 8
_MOST_SWEEPS = 30
_POWER = 4  # a density may be unbounded at a boundary, so proposals crowd towards it
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)


class Cells:
    """Each row's cell, as the image of the unit cube. A place in it is a `fraction` (n, D).

    With `crowding`, fractions crowd towards the support's boundary in the cells that meet it.
    """

    def __init__(self, model: Model, lower: Tensor, upper: Tensor, crowding: bool = True) -> None:
        self.model = model
        self.lower = lower
        self.upper = upper
        support = model.support if crowding else None
        never = torch.zeros_like(lower, dtype=torch.bool)
        self.at_floor = never if support is None else lower <= support.floor
        self.at_ceiling = never if support is None else (upper >= support.ceiling) & ~self.at_floor

    def rows(self, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """The rows at (..., n, D) fractions, and the log-Jacobian of that map up to a constant."""
        crowded = self.at_floor | self.at_ceiling
        reach = (self.upper - self.lower) * torch.where(crowded, fractions**_POWER, fractions)
        x = torch.where(self.at_ceiling, self.upper - reach, self.lower + reach)
        log_jacobian = torch.where(crowded, (_POWER - 1) * fractions.log(), 0.0)
        if self.model.support is None:
            return x, log_jacobian.sum(-1)
        # On the simplex the largest part follows from the others, and must stay in its cell.
        x, implied = self.model.support.completed(x, self.upper)
        strayed = (x < self.lower - 1e-12) | (x > self.upper + 1e-12)
        return x, torch.where(implied, -30.0 * strayed, log_jacobian).sum(-1)

    def log_weights(self, theta: Tensor, fractions: Tensor) -> Tensor:
        """The model's log density of (m, n, D) fractions, up to a constant for each row."""
        x, log_jacobian = self.rows(fractions)
        log_density = self._log_density if self.model.traits.has_density else self._by_scores
        values = log_density(theta, x) + log_jacobian
        if self.model.support is not None:
            values = torch.where(self.model.support.contains(x), values, torch.nan)
        return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        model = self.model
        parts = []
        for rows in model.row_batches(len(x)):
            context = model.context_of(rows)
            context = None if context is None else torch.cat([context] * len(x))
            values = model.log_prob(theta, x[:, rows].flatten(0, 1), context)
            parts.append(values.detach().unflatten(0, (len(x), -1)))
        return torch.cat(parts, 1)

    def _by_scores(self, theta: Tensor, x: Tensor) -> Tensor:
        """∫ s·du along the line from each row's first point, by Gauss–Legendre quadrature."""
        model = self.model
        u = model.to_points(x)
        start = u[0]
        totals = torch.zeros_like(u[..., 0])
        for total, path in zip(totals[1:], u[1:] - start, strict=True):
            for node, weight in zip(_NODES.tolist(), _NODE_WEIGHTS.tolist(), strict=True):
                scores = model.with_points(start + path * (node + 1) / 2).scores(theta[None])[0]
                total += weight / 2 * (scores * path).sum(1)
        return totals if model.support is None else totals - model.support.constrain(u)[1]


class Spreader:
    """A Markov chain on each row's place in its cell, whose limit is the model there.

    A sweep picks among the present place and fresh uniform ones, in proportion to the density
    (iterated sampling importance resampling).
    """

    def __init__(self, model: Model, seed: int) -> None:
        self.cells = Cells(model, *cells_in_support(model.sample, model.support))
        self.source = generator(derive(seed, "cells"), model.points.device)
        crowded = self.cells.at_floor | self.cells.at_ceiling
        # Evenly spread, and clear of the boundary.
        fractions = self._uniform(1)[0]
        self.fractions = torch.where(crowded, (0.01 + 0.99 * fractions) ** (1 / _POWER), fractions)

    def points(self) -> Tensor:
        return self.cells.model.to_points(self.cells.rows(self.fractions)[0])

    def sweep(self, theta: Tensor) -> Tensor:
        """Returns which rows moved."""
        candidates = torch.cat([self.fractions[None], self._uniform(_CANDIDATES)])
        log_weights = self.cells.log_weights(theta, candidates)
        gumbel = -(-self._uniform(len(candidates), 1)[..., 0].log()).log()
        chosen = (log_weights + gumbel).argmax(0)
        self.fractions = candidates.take_along_dim(chosen[None, :, None], 0)[0]
        return chosen > 0

    def settle(self, theta: Tensor) -> None:
        """Sweep until nearly every row has moved twice, and so forgotten its start."""
        moves = torch.zeros_like(self.fractions[:, 0])
        for _ in range(_MOST_SWEEPS):
            moves += self.sweep(theta)
            if (moves < 2).double().mean() < 0.01:
                return
        if (moves == 0).double().mean() > 0.05:
            self.cells.model.workspace.advise(
                Advice(
                    "grid cells",
                    "The model's density varies too much within a cell of the grid for the values "
                    "to be spread as it would spread them, so the p-value may be too small. Use "
                    "criticize(model, x, resolution=...), whose other checks need no spreading.",
                )
            )

    def _uniform(self, count: int, width: int | None = None) -> Tensor:
        lower = self.cells.lower
        uniform = lower.new_empty(count, len(lower), width or lower.shape[1])
        return uniform.uniform_(1e-7, 1 - 1e-7, generator=self.source)
