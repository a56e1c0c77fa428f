"""The likelihood of a censored row: the model's mass in a cell that is open at one end.

It is a sum over fixed nodes, so it needs no cdf, and is as smooth in θ as the density is. The
nodes lie in ℝᵈ, where a support has no ends.
"""

import math

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._base import median
from .._data import flatten_rows
from .model import Model

_NODES_ON_A_LINE = 96
_NODES_IN_A_BOX = 256
_NEGLIGIBLE = 50.0  # a node's log mass below the largest one's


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
