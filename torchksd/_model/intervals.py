"""A model within the interval that a recorded value stands for: its draws there, and its mass.

It is a sum over fixed nodes, so it needs no cdf, and is as smooth in θ as the density is. The
nodes lie in ℝᵈ, where a support has no ends.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._data.tables import flatten_rows
from .._runtime.errors import Advice
from .._runtime.seeds import derive, generator
from .._runtime.tensors import median
from .domain import cells_in_support
from .model import Model

_CANDIDATES = 8
_MOST_SWEEPS = 30
_POWER = 4  # a density may be unbounded at a boundary, so proposals crowd towards it
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES_ON_A_LINE = 96
_NODES_IN_A_BOX = 256
_NEGLIGIBLE = 50.0  # a node's log mass below the largest one's


class GridCells:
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


class Dequantizer:
    """A Markov chain on each row's place in its cell, whose limit is the model there.

    A sweep picks among the present place and fresh uniform ones, in proportion to the density
    (iterated sampling importance resampling).
    """

    def __init__(self, model: Model, seed: int) -> None:
        self.cells = GridCells(model, *cells_in_support(model.sample, model.support))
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


class OpenCells:
    """The cells of a model's censored rows. Each step of `fineness` halves the nodes' spacing."""

    def __init__(self, model: Model, fineness: int = 0) -> None:
        self.model = model
        self.limits = model.domain.points
        self.sides = _sides_in_model_space(model)
        self.is_open = self.sides.any(1)
        spread = (self.limits - median(self.limits, 0)).abs().mean(0)
        self.spread = torch.where(spread > 0, spread, 1.0)
        if (self.sides.count_nonzero(1) > 1).any():
            nodes = _in_a_box(_NODES_IN_A_BOX * 4**fineness, model.dim)
        else:
            nodes = _on_a_line(_NODES_ON_A_LINE * 2**fineness)
        distances, log_widths, self.log_share = nodes
        self.offsets = distances.to(spread) * self.spread  # (m, d)
        self.log_widths = log_widths.to(spread) + self.spread.log()
        self.points_per_row = 1 + 2 * len(self.offsets)

    def log_likelihood(self, thetas: Tensor, rows: slice, *, at: Tensor | None = None) -> Tensor:
        """`Model.log_density`, but integrated over each row's censored values: (b, rows)."""
        points = self.model.points[..., rows, :] if at is None else at
        values = self.model.log_density(thetas, rows, at=points)
        places = self.is_open[rows].nonzero()[:, 0]
        if not len(places):
            return values
        sides = self.sides[rows][places]
        corners = torch.where(sides != 0, self.limits[rows][places], points[..., places, :])
        context = self.model.context_of(rows)
        context = None if context is None else context[places]
        beyond = self._log_mass(thetas, corners, sides, context)
        if self.model.dim == 1:
            # Nodes may straddle a narrow peak far from the limit, but its share is then near 1.
            within = self._log_mass(thetas, corners, -sides, context)
            beyond = torch.nn.functional.logsigmoid(beyond - within)
        return values.index_copy(1, places, beyond)

    def filled(self) -> Tensor:
        """The points, with the censored values scattered beyond their limits, to start a fit."""
        places = torch.arange(self.limits.numel(), device=self.limits.device).view_as(self.limits)
        return self.model.points + self.sides * self.spread * (places * 0.618 % 1)

    def _log_mass(
        self, thetas: Tensor, corners: Tensor, sides: Tensor, context: Tensor | None
    ) -> Tensor:
        """From (..., k, d) corners outwards on the given `sides`: (b, k)."""
        count = len(self.offsets)
        corners = corners[..., None, :]
        nodes = corners + sides[:, None] * self.offsets
        log_widths = (sides[:, None].abs() * self.log_widths).sum(-1) + self.log_share
        context = None if context is None else context.repeat_interleave(count, 0)

        def log_masses(used: Tensor) -> Tensor:
            points = torch.where(used[..., None], nodes, corners).flatten(-3, -2)
            values = self.model.with_points(points, context).log_density(thetas, slice(None))
            return torch.where(used, values.unflatten(1, (-1, count)) + log_widths, -torch.inf)

        # Far out a density overflows, and its gradient would be NaN even with a weight of 0.
        with torch.no_grad():
            rough = log_masses(self._can_hold(nodes)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return log_masses(rough > rough.amax(-1, keepdim=True) - _NEGLIGIBLE).logsumexp(-1)

    def _can_hold(self, nodes: Tensor) -> Tensor:
        """Which nodes the model's dtype does not round onto the end of its support."""
        support = self.model.support
        if support is None:
            return nodes.isfinite().all(-1)
        return support.contains(support.constrain(nodes)[0].to(self.model.dtype))


def _sides_in_model_space(model: Model) -> Tensor:
    """The map to ℝᵈ turns a column round if it has only an upper bound."""
    assert model.sample.censored is not None
    sides = flatten_rows(model.sample.censored).to(model.points)
    support = model.support
    is_box = model.dim == sides.shape[1] and (support is None or support.window is None)
    if model.domain.no_score is not None or not is_box:
        reason = model.domain.no_score or "it lives on a simplex or a circle"
        raise ValueError(
            f"The censored likelihood needs a density with a range for each column, and this "
            f"model has none: {reason}. Fit it yourself, and use Prefitted() or held-out rows."
        )
    if support is None:
        return sides
    origin = torch.zeros_like(model.domain.points[:1])
    return sides * (support.constrain(origin + 1)[0] - support.constrain(origin)[0]).sign()


def _on_a_line(count: int) -> tuple[Tensor, Tensor, float]:
    """Distances in (0, ∞), the logarithms of their slopes in t, and that of the step in t.

    This is the trapezoidal rule after a double exponential map (Takahasi and Mori, 1974). The
    distances run from e⁻¹⁵ to e²⁰, and are densest near the data's spread.
    """
    t = torch.linspace(-7.8, 9.6, count, dtype=torch.float64, device="cpu")[:, None]
    log_distances = 4 * (t / 4).sinh() - 1.5
    return log_distances.exp(), log_distances + (t / 4).cosh().log(), math.log(t[1] - t[0])


def _in_a_box(count: int, dim: int) -> tuple[Tensor, Tensor, float]:
    """The same for several censored values in a row, by a Sobol sequence."""
    with torch.device("cpu"):
        fractions = SobolEngine(dim).draw(count, dtype=torch.float64) + 0.5 / count
    return fractions / (1 - fractions), -2 * (1 - fractions).log(), -math.log(count)


def middles(model: Model, x: Tensor) -> Tensor:
    """Where to evaluate the density for recorded values: inside the support, even at its edge."""
    if model.sample.grid is None or model.discrete is not None:
        return x
    lower, upper = model.sample.grid.cells(x)
    if model.support is None:
        return (lower + upper) / 2
    inner = (lower.maximum(model.support.floor) + upper.minimum(model.support.ceiling)) / 2
    return model.support.completed(inner, upper)[0]
