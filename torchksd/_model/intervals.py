"""A model within the interval that a recorded value stands for: its draws there, and its mass.

Neither needs a cdf. `Dequantizer` draws, and `Quadrature` sums.
"""

import functools
import math

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.quasirandom import SobolEngine

from .._data.tables import flatten_rows
from .._runtime.errors import Advice
from .._runtime.seeds import derive, generator
from .._runtime.tensors import median
from .domain import intervals_in_support
from .model import Model

_CANDIDATES = 8
_MOST_SWEEPS = 30
_POWER = 4  # a density may be unbounded at a boundary, so proposals crowd towards it
_NODES_ON_A_PATH = 4
_NODES = 64  # of the coarsest quadrature
_legendre_roots = functools.cache(roots_sh_legendre)
_NEGLIGIBLE = 50.0  # a node's log mass below the largest one's


class Dequantizer:
    """A Markov chain on each row's place in its cell, whose limit is the model there.

    A sweep picks among the present place and fresh uniform ones, in proportion to the density
    (iterated sampling importance resampling).

    A cell is the image of the unit cube, so the places are (n, D) `fractions`. They crowd towards
    the support's boundary in the cells that meet it.
    """

    def __init__(self, model: Model, seed: int) -> None:
        self.model, support = model, model.support
        self.lower, self.upper = intervals_in_support(model.sample, support)
        never = torch.zeros_like(self.lower, dtype=torch.bool)
        at_floor = never if support is None else self.lower <= support.floor
        self.at_ceiling = never if support is None else (self.upper >= support.ceiling) & ~at_floor
        self.crowded = at_floor | self.at_ceiling
        self.source = generator(derive(seed, "cells"), model.points.device)
        # Evenly spread, and clear of the boundary.
        even = self._uniform(1)[0]
        self.fractions = torch.where(self.crowded, (0.01 + 0.99 * even) ** (1 / _POWER), even)

    def points(self) -> Tensor:
        return self.model.to_points(self._rows(self.fractions)[0])

    def sweep(self, theta: Tensor) -> Tensor:
        """Returns which rows moved."""
        candidates = torch.cat([self.fractions[None], self._uniform(_CANDIDATES)])
        log_weights = self._log_weights(theta, candidates)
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
            text = (
                "The model's density varies too much within a cell of the grid for the values "
                "to be spread as it would spread them, so the p-value may be too small. Use "
                "criticize(model, x, resolution=...), whose other checks need no spreading."
            )
            self.model.workspace.advise(Advice("grid cells", text))

    def _rows(self, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """The rows at (..., n, D) fractions, and the log-Jacobian of that map up to a constant."""
        reach = (self.upper - self.lower) * torch.where(self.crowded, fractions**_POWER, fractions)
        x = torch.where(self.at_ceiling, self.upper - reach, self.lower + reach)
        log_jacobian = torch.where(self.crowded, (_POWER - 1) * fractions.log(), 0.0)
        if self.model.support is None:
            return x, log_jacobian.sum(-1)
        # On the simplex the largest part follows from the others, and must stay in its cell.
        x, implied = self.model.support.completed(x, self.upper)
        strayed = (x < self.lower - 1e-12) | (x > self.upper + 1e-12)
        return x, torch.where(implied, -30.0 * strayed, log_jacobian).sum(-1)

    def _log_weights(self, theta: Tensor, fractions: Tensor) -> Tensor:
        """The model's log density of (m, n, D) fractions, up to a constant for each row."""
        x, log_jacobian = self._rows(fractions)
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
            for node, weight in zip(*gauss_legendre(_NODES_ON_A_PATH, u), strict=True):
                scores = model.with_points(start + path * node).scores(theta[None])[0]
                total += weight * (scores * path).sum(1)
        return totals if model.support is None else totals - model.support.constrain(u)[1]

    def _uniform(self, count: int, width: int | None = None) -> Tensor:
        uniform = self.lower.new_empty(count, len(self.lower), width or self.lower.shape[1])
        return uniform.uniform_(1e-7, 1 - 1e-7, generator=self.source)


class Quadrature:
    """A model's mass in the box between the (n, D) corners `lower` and `upper` of each row.

    A column whose two ends agree keeps its density. The sum is over fixed nodes, so it is as smooth
    in θ as the density is. Where it can be, it is taken in ℝᵈ, in which a support has no ends. With
    t in (0, 1), a node lies at a + t·(b − a) between two ends, and s·(t / (1 − t))ᵏ beyond one,
    where s is the data's spread. Each step of `fineness` halves the nodes' spacing.
    """

    def __init__(self, model: Model, lower: Tensor, upper: Tensor, fineness: int = 0) -> None:
        self.model = model
        self.is_wide = (lower < upper).any(1)
        self.is_mapped = has_ranges(model)
        self.points = model.domain.points
        if self.is_mapped:  # the map turns a column round if it has only an upper bound
            lower, upper = model.to_points(torch.stack([lower, upper])).aminmax(dim=0)
        else:
            self.points = flatten_rows(model.to_rows(self.points))
        self.lower, self.upper = lower, upper
        spread = (self.points - median(self.points, 0)).abs().mean(0)
        self.spread = torch.where(spread > 0, spread, 1.0)
        is_line = bool(((lower < upper).sum(1) <= 1).all())
        self.power = 2 if is_line else 1
        self.fractions, self.log_weights = _rule(1 if is_line else lower.shape[1], fineness, lower)
        self.points_per_row = 1 + 2 * len(self.fractions)

    def log_masses(self, thetas: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """(b, k) values for these rows, and as many errors, which are 0 where nothing shows one.

        Nodes may straddle a narrow peak far from a limit. So in one column the rest of the line is
        summed too, and the error is the logarithm of the two sums' total, which should be 1.
        """
        lower, upper = self.lower[rows], self.upper[rows]
        inside = self._log_sums(thetas, rows, lower, upper)
        errors = torch.zeros_like(inside)
        places = (upper - lower)[:, 0].isinf().nonzero()[:, 0]
        if lower.shape[1] > 1 or not len(places):
            return inside, errors
        lower, upper = lower[places], upper[places]
        is_below = lower.isinf()
        others = upper.where(is_below, -math.inf), lower.where(~is_below, math.inf)
        rest = self._log_sums(thetas, rows[places], *others)
        rest = rest.masked_fill((is_below & upper.isinf())[:, 0], -math.inf)
        errors[:, places] = inside[:, places].logaddexp(rest).detach().abs()
        return inside.index_copy(1, places, logsigmoid(inside[:, places] - rest)), errors

    def _log_sums(self, thetas: Tensor, rows: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        safe = self.points[rows, None]
        nodes, log_slopes = self._nodes(lower[:, None], upper[:, None], safe)
        context = self.model.context_of(rows[:, None].expand(log_slopes.shape).flatten())

        def terms(used: Tensor) -> Tensor:
            points = torch.where(used[..., None], nodes, safe).flatten(-3, -2)
            if self.is_mapped:
                values = self.model.with_points(points, context).log_density(thetas, slice(None))
            else:
                values = self.model.log_prob(thetas[0], points, context)[None]
            values = values.unflatten(1, log_slopes.shape) + log_slopes + self.log_weights
            return torch.where(used, values, -torch.inf)

        with torch.no_grad():
            found = terms(self._can_hold(nodes)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        if torch.is_grad_enabled():
            # Far out a density overflows, and its gradient would be NaN even with a weight of 0.
            found = terms(found > found.amax(-1, keepdim=True) - _NEGLIGIBLE)
        return found.logsumexp(-1)

    def _nodes(self, lower: Tensor, upper: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
        """For (k, 1, d) boxes: the (k, m, d) nodes, and the (k, m) log-Jacobians of their map."""
        t = self.fractions
        start = torch.where(lower.isfinite(), lower, torch.where(upper.isfinite(), upper, inside))
        width = (upper - lower).nan_to_num(0.0, 0.0, 0.0)
        up = upper.isinf() * self.spread * (t / (1 - t)) ** self.power
        down = lower.isinf() * self.spread * ((1 - t) / t) ** self.power
        slopes = width + (up + down) * self.power / (t * (1 - t))
        return start + t * width + up - down, slopes.where(slopes > 0, 1.0).log().sum(-1)

    def _can_hold(self, nodes: Tensor) -> Tensor:
        """Which nodes the model's dtype does not round onto the end of its support."""
        support = self.model.support
        if support is None:
            return nodes.isfinite().all(-1)
        x = support.constrain(nodes)[0] if self.is_mapped else nodes
        return support.contains(x.to(self.model.dtype))


def has_ranges(model: Model) -> bool:
    """Whether it has a density on a product of intervals, which map to ℝᵈ one by one."""
    is_box = model.dim == model.sample.x[0].numel() and model.window is None
    return is_box and model.domain.no_score is None


def gauss_legendre(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights for an integral from 0 to 1."""
    nodes, weights = map(like.new_tensor, _legendre_roots(count))
    return nodes, weights


def _rule(dimension: int, fineness: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes in the unit cube and their log weights: Gauss and Legendre's on a line, or Sobol's."""
    if dimension == 1:
        panels = 2**fineness
        nodes, weights = gauss_legendre(_NODES, like)
        starts = torch.arange(panels, device=like.device)[:, None]
        return (starts + nodes).view(-1, 1) / panels, (weights / panels).log().repeat(panels)
    count = _NODES * 4**fineness
    with torch.device("cpu"):
        nodes = SobolEngine(dimension).draw(count, dtype=torch.float64).to(like) + 0.5 / count
    return nodes, like.new_full((count,), -math.log(count))


def middles(model: Model, x: Tensor) -> Tensor:
    """Where to evaluate the density for recorded values: inside the support, even at its edge."""
    if model.sample.grid is None or model.discrete is not None:
        return x
    lower, upper = model.sample.grid.cells(x)
    if model.support is None:
        return (lower + upper) / 2
    inner = (lower.maximum(model.support.floor) + upper.minimum(model.support.ceiling)) / 2
    return model.support.completed(inner, upper)[0]
