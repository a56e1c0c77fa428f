"""Reversible jumps between clusters, by which a chain sees the weights of far modes.

A point keeps its standardised place, y = μ_b + L_b L_a⁻¹(x − μ_a), and must land nearest to b, so
that the same jump leads back (compare Liu, Duncan and Gandy, arXiv 2304.14762).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...._base import diagonal, invert_lower


@dataclass(frozen=True)
class Frames:
    """A centre μ and a factor L for each of some clusters. Any will do; good ones are accepted."""

    centres: Tensor  # (k, d)
    factors: Tensor  # (k, d, d), lower triangular; or (k, d), their diagonals

    @classmethod
    def of(cls, shapes: Sequence[tuple[Tensor, Tensor]]) -> "Frames":
        return cls(*map(torch.stack, zip(*shapes, strict=True)))

    def nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's likeliest frame, and its standardised place there."""
        places = _times(points - self.centres[:, None], self._inverses)
        chosen = (places.square().sum(-1) / 2 + self._log_volumes[:, None]).argmin(0)
        return chosen, _picked(places, chosen)

    def jump(self, points: Tensor, source: torch.Generator) -> tuple[Tensor, Tensor]:
        """Points in another frame, and the log-Jacobian; −∞ if there is no way back."""
        count = len(self.centres)
        start, places = self.nearest(points)
        turn = torch.randint(max(1, count - 1), start.shape, generator=source, device=start.device)
        end = (start + 1 + turn) % count
        moved = self.centres[end] + _picked(_times(places, self.factors), end)
        log_jacobian = self._log_volumes[end] - self._log_volumes[start]
        is_reversible = (self.nearest(moved)[0] == end) & (end != start)
        return moved.where(is_reversible[:, None], points), log_jacobian.where(
            is_reversible, -torch.inf
        )

    @cached_property
    def _inverses(self) -> Tensor:
        return 1 / self.factors if self.factors.ndim == 2 else invert_lower(self.factors)

    @cached_property
    def _log_volumes(self) -> Tensor:
        return (self.factors if self.factors.ndim == 2 else diagonal(self.factors)).log().sum(1)


@dataclass(frozen=True)
class Jumps:
    """Each half of the rows jumps by frames from the other half, so that none favours its own."""

    halves: tuple[Tensor, ...]  # the rows' numbers
    frames: tuple[Frames, ...]

    def propose(self, points: Tensor, source: torch.Generator) -> tuple[Tensor, Tensor]:
        moved, log_jacobian = torch.empty_like(points), torch.empty_like(points[:, 0])
        for rows, frames in zip(self.halves, self.frames, strict=True):
            moved[rows], log_jacobian[rows] = frames.jump(points[rows], source)
        return moved, log_jacobian


def _times(rows: Tensor, factors: Tensor) -> Tensor:
    """(m, d) or (k, m, d) rows through each of k factors: (k, m, d)."""
    return rows * factors[:, None] if factors.ndim == 2 else rows @ factors.mT


def _picked(by_frame: Tensor, chosen: Tensor) -> Tensor:
    return by_frame[chosen, torch.arange(len(chosen), device=chosen.device)]
