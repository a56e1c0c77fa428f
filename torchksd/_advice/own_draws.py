"""Stein's identity on a model's own draws: s·f + div f has mean 0 for any smooth, bounded f."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base import derive, pseudo_inverse
from .._model import Model

# What a model may raise at a point outside its support.
INPUT_ERRORS = (ValueError, RuntimeError, AssertionError, IndexError)


@dataclass(frozen=True)
class OwnDraws:
    model: Model  # whose points are the draws that it can score
    theta: Tensor
    scores: Tensor
    centers: Tensor  # given a context, each draw's is the mean of a few others with that context
    share_lost: float  # of draws that it cannot

    @classmethod
    def of(cls, model: Model, theta: Tensor, seed: int) -> "OwnDraws | None":
        """Many more draws than rows, so that a fault which could sway the test stands out."""
        affordable = 2**26 // model.bytes_per_row
        wanted = min(max(30 * model.n, 3000), max(affordable, 1000), 100_000)
        rows = slice(0, min(model.n, wanted))
        few = model.with_points(model.points[rows], model.context_of(rows))
        count = -(-wanted // few.n)
        try:
            x = few.draw(theta, count, seed).flatten(0, 1)
            context = None if few.context is None else torch.cat([few.context] * count)
            drawn = model.with_points(model.to_points(x), context)
            scores = drawn.scores(theta[None])[0]
            centers = torch.zeros_like(scores)
            if context is not None:
                others = few.draw(theta, 8, derive(seed, "centers"))
                centers = model.to_points(others).nanmean(0).repeat(count, 1)
        except (TypeError, *INPUT_ERRORS):
            return None  # the test itself needs no sampler, so a missing or broken one is no fault
        sound = scores.isfinite().all(1) & drawn.points.isfinite().all(1)
        if model.support is not None:
            sound &= model.support.touches(x)
        kept = model.with_points(drawn.points[sound], None if context is None else context[sound])
        return cls(kept, theta, scores[sound], centers[sound], 1 - float(sound.double().mean()))

    def fail(self) -> bool:
        return self.share_lost > 0.01 or _largest_wave(self.model.points, self.scores) > 5.5

    def fail_only_at_the_ends(self) -> bool:
        return self.share_lost <= 0.01 and inside_pvalue(self.model.points, self.scores) > 0.001

    def fill_an_interval(self) -> bool:
        """In one column with no context, and with no hole, a boundary can only be at the ends."""
        if self.model.dim > 1 or self.model.context is not None:
            return False
        gaps = self.model.points[:, 0].sort().values.diff().unfold(0, 21, 1)
        return bool((gaps[:, 10] <= 0.9 * gaps.sum(1)).all())

    def meet_a_jump(self) -> bool:
        """Along lines through draws, a smooth log density changes by the integral of its score."""
        model = self.model
        if self.share_lost > 0.01:
            return True
        if not model.traits.has_density or model.traits.inherits_density:
            return False
        lines, stops = 16, 256
        along = torch.linspace(-0.5, 1.5, stops, dtype=self.scores.dtype, device=self.scores.device)
        ends = model.points[:lines, None], model.points[-lines:, None]
        path = torch.lerp(*ends, along[:, None])
        context = model.context_of(slice(0, lines))
        context = None if context is None else context.repeat_interleave(stops, 0)
        on_path = model.with_points(path.flatten(0, 1), context)
        try:
            parts = [on_path.log_density(self.theta[None], r)[0] for r in on_path.row_batches(1)]
            scores = on_path.scores(self.theta[None]).view(path.shape)
        except INPUT_ERRORS:
            return True
        rises = torch.cat(parts).detach().view(lines, stops).diff()
        before = (scores[:, :-1] * path.diff(dim=1)).sum(-1)
        after = (scores[:, 1:] * path.diff(dim=1)).sum(-1)
        return not ((rises - (before + after) / 2).abs() < 0.05 + (after - before).abs()).all()

    def pass_with_an_affine_correction(self) -> bool:
        """Adding Ax + b to the score mends a wrong mean or covariance, but not an edge."""
        gaps = self.model.points - self.centers
        gaps = gaps - gaps.mean(0)
        n, d = gaps.shape
        directions = gaps @ pseudo_inverse(gaps.T @ gaps / n, rtol=1e-11)
        pull = self.scores.mean(0)
        scores = self.scores - pull - directions @ (gaps.T @ self.scores / n) - directions
        # A flat edge lies across the mean score, and a round one shows in the distances.
        across = gaps @ pull, scores @ pull / (pull @ pull)
        squares = (gaps * directions).sum(1) / d
        outward = ((scores * gaps).sum(1) + d) * (squares - 1) + 2 * squares
        waves = _largest_wave(
            torch.column_stack([gaps, across[0]]), torch.column_stack([scores, across[1]])
        )
        return max(waves, _largest_t(outward[:, None])) < 4


def inside_pvalue(points: Tensor, scores: Tensor) -> float:
    """Of the identity for functions that vanish at each column's ends, as a boundary allows."""
    low, high = points.aminmax(dim=0)
    largest = 0.0
    for half_waves in range(1, 5):
        frequency = half_waves * math.pi / (high - low)
        angles = frequency * (points - low)
        largest = max(largest, _largest_t(scores * angles.sin() + frequency * angles.cos()))
    return 4 * points.shape[1] * math.erfc(largest / math.sqrt(2))


def _largest_wave(points: Tensor, scores: Tensor) -> float:
    """The worst failure of the identity among sines and cosines of each column."""
    spread = points.quantile(points.new_tensor([0.16, 0.84]), 0).diff(dim=0) / 2
    largest = 0.0
    for frequency in (0.0, 0.5, 1.0, 2.0, 4.0):  # per standard deviation
        for phase in (0.0, math.pi / 2) if frequency else (0.0,):
            angles = frequency * points / spread + phase
            terms = scores * angles.cos() - frequency / spread * angles.sin()
            largest = max(largest, _largest_t(terms))
    return largest


def _largest_t(terms: Tensor) -> float:
    return float((terms.sum(0).abs() / terms.norm(dim=0)).nan_to_num(0.0).max())
