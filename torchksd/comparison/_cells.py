"""The probability of what was recorded: a value, or the cell of a grid that holds it."""

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._data import Grid
from ..criticism import Subject

_NODES = 64


def log_prob_of_cells(subject: Subject, x: Tensor, rows: Tensor, grid: Grid | None) -> Tensor:
    """For the (k, d) values of these rows. A column that was not rounded keeps its density."""
    if grid is None or not grid.step.any():
        return _log_prob(subject, x, rows)
    lower, upper = grid.cells(x)
    if (support := subject.model.support) is not None:
        lower, upper = lower.maximum(support.floor), upper.minimum(support.ceiling)
    is_rounded = grid.step > 0
    widths = (upper - lower).clamp_min(0)
    total = torch.full_like(x[:, 0], -torch.inf)
    for node, weight in zip(*_rule(int(is_rounded.sum()), x), strict=True):
        points = x.clone()
        points[:, is_rounded] = lower[:, is_rounded] + node * widths[:, is_rounded]
        total = total.logaddexp(_log_prob(subject, points, rows) + weight.log())
    return total + widths[:, is_rounded].log().sum(1)


def gauss_legendre(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights for an integral from 0 to 1."""
    nodes, weights = map(like.new_tensor, roots_sh_legendre(count))
    return nodes, weights


def _log_prob(subject: Subject, x: Tensor, rows: Tensor) -> Tensor:
    support = subject.model.support
    if support is None:
        return subject.log_prob(x, rows)
    values = torch.full_like(x[:, 0], -torch.inf)
    inside = support.contains(x)
    if inside.any():
        values[inside] = subject.log_prob(x[inside], rows[inside])
    on_boundary = support.touches(x) & ~inside
    if on_boundary.any():
        try:
            values[on_boundary] = subject.log_prob(x[on_boundary], rows[on_boundary])
        except ValueError:  # the support is open there
            return values
    return values


def _rule(dimension: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes in the unit cube and their weights: Gauss and Legendre's on a line, else Sobol's."""
    if dimension == 1:
        nodes, weights = gauss_legendre(_NODES, like)
        return nodes[:, None], weights
    with torch.device("cpu"):
        nodes = SobolEngine(dimension).draw(_NODES).to(like) + 0.5 / _NODES
    return nodes, like.new_full((_NODES,), 1 / _NODES)
