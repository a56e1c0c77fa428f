"""Companions for a model that cannot be sampled, from reversible Markov chains.

Each row stands at a uniformly random place in its own chain, which runs outwards both ways
(Besag and Clifford, Biometrika, 1989). Under the model, the row and its companions are then
exchangeable however badly the chain mixes, so poor mixing costs power and not level.

The steps are Metropolis–Hastings steps, with one of three proposals: `Langevin`, `LatticeMove`
for discrete rows, and `ModeJump` for rows that fall into clusters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.blind_spots import find_clusters
from .._runtime.tensors import ceil_div, cholesky, diagonal, invert_lower, median, thin
from .._support.constraints import Lattice
from .density import Density

_STEPS_APART = 5
_MOST_FLIPS_APART = 32
_PILOT_ROWS = 512
_PILOT_STEPS = 10  # before the preconditioner is set for good, and as many after
_ACCEPTANCE = 0.6
_ACCEPTANCE_WITHOUT_SCORE = 0.35
_MOST_CORRELATED_COLUMNS = 64
_FEWEST_POINTS_IN_A_FRAME = 64
_FRAME_STEPS = 8


class ChainState(NamedTuple):
    """Where each of n chains stands."""

    points: Tensor  # (n, d)
    log_density: Tensor  # (n,)
    scores: Tensor  # (n, d)

    def replace_where(self, chosen: Tensor, other: "ChainState") -> "ChainState":
        return ChainState(
            torch.where(chosen[:, None], other.points, self.points),
            torch.where(chosen, other.log_density, self.log_density),
            torch.where(chosen[:, None], other.scores, self.scores),
        )


# log q(back) − log q(forth), given the proposed state
HastingsRatio = Callable[[ChainState], Tensor | float]
Proposal = Callable[[ChainState, torch.Generator], tuple[Tensor, HastingsRatio]]


@dataclass(frozen=True)
class Langevin:
    """The preconditioned Langevin proposal of MALA (Roberts and Tweedie, Bernoulli, 1996).

        x′ = x + h·L(h/2·Lᵀ∇log p(x) + ξ),  with ξ standard normal.

    LLᵀ is about the model's covariance, and the step h is jittered. With no score, it is a
    random walk.
    """

    factor: Tensor  # L: (d, d), or its diagonal
    step: Tensor  # h, for all the chains or as (n, 1)

    def __call__(self, state: ChainState, source: torch.Generator) -> tuple[Tensor, HastingsRatio]:
        noise = torch.empty_like(state.points).normal_(generator=source)
        # Mostly near the tuned step; the few much shorter ones get into narrow places.
        jitter = torch.empty_like(noise[:, :1]).exponential_(generator=source)
        step = self.step * torch.exp(0.5 - 0.7 * jitter)
        move = self._drift(state.scores, step) + noise

        def correction(proposed: ChainState) -> Tensor:
            back = move + self._drift(proposed.scores, step)
            return (noise.square().sum(1) - back.square().sum(1)) / 2

        return state.points + step * self._times(move, self.factor.t()), correction

    def _drift(self, scores: Tensor, step: Tensor) -> Tensor:
        """Capped, or a row far out in a steep tail would overshoot at every step."""
        drift = step / 2 * self._times(scores, self.factor)
        cap = 1 + math.sqrt(scores.shape[1])
        return drift / (drift.norm(dim=1, keepdim=True) / cap).clamp_min(1)

    @staticmethod
    def _times(rows: Tensor, factor: Tensor) -> Tensor:
        return rows * factor if factor.ndim == 1 else rows @ factor


@dataclass(frozen=True)
class LatticeMove:
    """One column changes: a bit flips, a label is drawn afresh, or a number moves up or down."""

    lattice: Lattice
    reach: Tensor  # (d,), the scale of a number's moves

    def __call__(self, state: ChainState, source: torch.Generator) -> tuple[Tensor, HastingsRatio]:
        lattice = self.lattice
        n, d = state.points.shape
        columns, others = torch.randint(d, (2, n, 1), generator=source, device=state.points.device)
        old = state.points.gather(1, columns)
        noise = torch.empty_like(old).normal_(generator=source)
        lower, upper = lattice.lower[columns], lattice.upper[columns]
        step = noise * self.reach[columns]
        new = old + torch.where(lattice.is_whole[columns], step.sign() * step.abs().ceil(), step)
        any_label = lower + (torch.special.ndtr(noise) * (upper - lower + 1)).floor()
        new = torch.where(lattice.is_label[columns], any_label, new)
        # A chain that always flipped would be periodic under a flat density.
        flipped = torch.where(noise < 1.3, lower + upper - old, old)
        new = torch.where(lattice.is_binary[columns], flipped, new)
        points = state.points.scatter(1, columns, new)
        if lattice.is_coupled:  # half of the moves keep the sum, by the opposite change elsewhere
            keeps_sum = torch.empty_like(old).bernoulli_(0.5, generator=source).bool()
            keeps_sum &= lattice.is_whole[columns] & lattice.is_whole[others]
            keeps_sum &= lattice.is_binary[columns] == lattice.is_binary[others]
            points.scatter_add_(1, others, (old - new) * (keeps_sum & (others != columns)))
        return points, lambda proposed: 0.0


@dataclass(frozen=True)
class Frames:
    """A centre μ and a factor L for each of some clusters. Any will do; good ones are accepted."""

    centres: Tensor  # (k, d)
    factors: Tensor  # (k, d, d), lower triangular; or (k, d), their diagonals

    def nearest(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's likeliest frame, and its standardised place there."""
        places = _times(points - self.centres[:, None], self._inverses)
        chosen = (places.square().sum(-1) / 2 + self._log_volumes[:, None]).argmin(0)
        return chosen, _picked(places, chosen)

    def jump(self, points: Tensor, source: torch.Generator) -> tuple[Tensor, Tensor]:
        """Points in another frame, and the log-Jacobian; −∞ if there is no way back.

        A point keeps its standardised place, y = μ_b + L_b L_a⁻¹(x − μ_a), and must land nearest
        to b, so that the same jump leads back (compare Liu, Duncan and Gandy, arXiv 2304.14762).
        """
        count = len(self.centres)
        start, places = self.nearest(points)
        turn = torch.randint(max(1, count - 1), start.shape, generator=source, device=start.device)
        end = (start + 1 + turn) % count
        moved = self.centres[end] + _picked(_times(places, self.factors), end)
        log_jacobian = self._log_volumes[end] - self._log_volumes[start]
        is_reversible = (self.nearest(moved)[0] == end) & (end != start)
        moved = moved.where(is_reversible[:, None], points)
        return moved, log_jacobian.where(is_reversible, -torch.inf)

    @cached_property
    def _inverses(self) -> Tensor:
        return 1 / self.factors if self.factors.ndim == 2 else invert_lower(self.factors)

    @cached_property
    def _log_volumes(self) -> Tensor:
        return (self.factors if self.factors.ndim == 2 else diagonal(self.factors)).log().sum(1)


def _times(rows: Tensor, factors: Tensor) -> Tensor:
    """(m, d) or (k, m, d) rows through each of k factors: (k, m, d)."""
    return rows * factors[:, None] if factors.ndim == 2 else rows @ factors.mT


def _picked(by_frame: Tensor, chosen: Tensor) -> Tensor:
    """From (k, m, d) to (m, d): each point in its own chosen frame."""
    return by_frame[chosen, torch.arange(len(chosen), device=chosen.device)]


@dataclass(frozen=True)
class ModeJump:
    """Each half of the rows jumps by frames from the other half, so that none favours its own."""

    halves: tuple[Tensor, ...]  # the rows' numbers
    frames: tuple[Frames, ...]

    def __call__(self, state: ChainState, source: torch.Generator) -> tuple[Tensor, HastingsRatio]:
        moved, log_jacobian = torch.empty_like(state.points), torch.empty_like(state.points[:, 0])
        for rows, frames in zip(self.halves, self.frames, strict=True):
            moved[rows], log_jacobian[rows] = frames.jump(state.points[rows], source)
        return moved, lambda proposed: log_jacobian


def run_chains(
    density: Density, count: int, source: torch.Generator
) -> tuple[Tensor, Tensor | None]:
    """`count` companions of each row, as (n, count, d) points in random order.

    If the rows fall into clusters, also the (n, 1 + count) cluster of each row and companion.
    """
    points = density.model.points
    n, d = points.shape
    chains = _Chains(density, source)
    moves: list[Proposal]  # between companions; the same backwards, or it would not be reversible
    clusters = None
    if density.model.discrete is None:
        local = chains.tuned_langevin()
        moves = [local] * _STEPS_APART
        scores = chains.start.scores if chains.has_score else None
        clusters = find_clusters(density.model, density.theta, scores)
        if clusters is not None:
            moves[_STEPS_APART // 2] = chains.mode_jump(clusters.of(points), local)
    else:
        lattice = density.model.discrete
        change = LatticeMove(lattice, 2 * _spread(points).clamp_min(0.5 * lattice.is_whole))
        only_flips = lattice.is_binary.all() and not lattice.is_coupled
        moves = [change] * min(max(_STEPS_APART, d if only_flips else 3 * d), _MOST_FLIPS_APART)
    place = torch.randint(count + 1, (n,), generator=source, device=points.device)
    order = points.new_empty(n, count).uniform_(generator=source).argsort(1)
    companions = points.new_empty(n, count, d)
    state = chains.start
    for index in range(count):
        # After `place` companions to one side, go back to the row and run to the other.
        state = state.replace_where(place == index, chains.start)
        for proposal in moves:
            state, _ = chains.advance(state, density.all_rows, proposal)
        companions[density.all_rows, order[:, index]] = state.points
        density.model.workspace.progress.begin(slice(0, count), count)
        density.model.workspace.progress.reach((index + 1) / count)
    if clusters is None:
        return companions, None
    return companions, torch.stack([clusters.of(x) for x in (points, *companions.unbind(1))], 1)


class _Chains:
    """Steps under one density. The proposals are tuned on pilot chains, which are thrown away."""

    def __init__(self, density: Density, source: torch.Generator) -> None:
        self._density = density
        self._source = source
        self.has_score = density.model.no_score is None
        self.start = self._state_at(density.model.points, density.all_rows)

    def advance(
        self, state: ChainState, rows: Tensor, proposal: Proposal
    ) -> tuple[ChainState, Tensor]:
        """One Metropolis–Hastings step, and which chains took it. `rows` give their contexts."""
        points, correction = proposal(state, self._source)
        proposed = self._state_at(points, rows)
        log_ratio = proposed.log_density - state.log_density + correction(proposed)
        threshold = -torch.empty_like(log_ratio).exponential_(generator=self._source)
        accepted = (log_ratio > threshold) & proposed.log_density.isfinite()
        return state.replace_where(accepted, proposed), accepted

    def tuned_langevin(self) -> Langevin:
        n, d = self.start.points.shape
        rows = thin(self._density.all_rows, _PILOT_ROWS).repeat(max(1, _PILOT_ROWS // 2 // n))
        state = ChainState(*(part[rows] for part in self.start))
        step = state.points.new_full((1, 1), 1.3 * d ** (-1 / 6))
        for gain in (3.0, 1.5):
            factor = _preconditioner(state) if self.has_score else _spread(state.points)
            state, step = self._adapt(state, rows, Langevin(factor, step), gain, _PILOT_STEPS)
        return Langevin(factor, step)

    def mode_jump(self, labels: Tensor, local: Langevin) -> ModeJump:
        """Pilot chains from each half's rows of a cluster show its shape, however few they are."""
        n, d = self.start.points.shape
        shuffled = torch.randperm(n, generator=self._source, device=labels.device)
        ordered = shuffled[labels[shuffled].argsort(stable=True)]  # so each cluster is halved too
        halves = ordered[0::2], ordered[1::2]
        groups = [half[labels[half] == label] for half in halves for label in labels[half].unique()]
        size = max(_FEWEST_POINTS_IN_A_FRAME, 4 * d if d <= _MOST_CORRELATED_COLUMNS else 0)
        rows = torch.cat([each.repeat(ceil_div(size, len(each)))[:size] for each in groups])
        state = ChainState(*(part[rows] for part in self.start))
        by_group = Langevin(local.factor, local.step.expand(len(groups), 1))
        state, _ = self._adapt(state, rows, by_group, 2.0, _FRAME_STEPS)
        pilots = zip(*(part.split(size) for part in state), strict=True)
        shapes = [self._shape(ChainState(*pilot)) for pilot in pilots]
        centres, factors = map(torch.stack, zip(*shapes, strict=True))
        k = len(labels[halves[0]].unique())
        first, second = Frames(centres[:k], factors[:k]), Frames(centres[k:], factors[k:])
        return ModeJump(halves, (second, first))

    def _state_at(self, points: Tensor, rows: Tensor) -> ChainState:
        return ChainState(points, *self._density.log_density_and_score(points, rows))

    def _adapt(
        self, state: ChainState, rows: Tensor, first: Langevin, gain: float, count: int
    ) -> tuple[ChainState, Tensor]:
        """Stochastic approximation of the step: log h += gain·(share accepted − target).

        The chains come in g groups of one size, and `first` has a (g, 1) step for each group.
        """
        target = _ACCEPTANCE if self.has_score else _ACCEPTANCE_WITHOUT_SCORE
        steps, size = first.step, len(rows) // len(first.step)
        for _ in range(count):
            proposal = Langevin(first.factor, steps.repeat_interleave(size, 0))
            state, accepted = self.advance(state, rows, proposal)
            shares = accepted.view(-1, size).double().mean(1, keepdim=True)
            steps = steps * torch.exp(gain * (shares - target))
        return state, steps

    def _shape(self, state: ChainState) -> tuple[Tensor, Tensor]:
        """A cluster's centre and factor. With scores, both are exact for a Gaussian one."""
        points = state.points
        n, d = points.shape
        pull = state.scores.nan_to_num(0, 0, 0).mean(0)
        if d == 1 or d > min(_MOST_CORRELATED_COLUMNS, n / 4):
            scales = _preconditioner(state) if self.has_score else _spread(points)
            return points.mean(0) + scales.square() * pull, scales
        root = _preconditioner(state) if self.has_score else (points - points.mean(0)).T / n**0.5
        factor = cholesky(root @ root.T)  # a triangular one does not turn the cluster
        factor = torch.where(factor.isfinite().all(), factor, _spread(points).diag())
        return points.mean(0) + pull @ factor @ factor.T, factor


def _preconditioner(state: ChainState) -> Tensor:
    """A factor of the geometric mean of Cov(x) and Cov(score)⁻¹.

    For a Gaussian model that is its covariance, however far the data are from it.
    """
    n, d = state.points.shape
    scales = (_spread(state.points) / _spread(state.scores)).sqrt()
    if d == 1 or d > min(_MOST_CORRELATED_COLUMNS, n / 4):
        return scales
    points = (state.points - median(state.points, 0)) / scales
    scores = ((state.scores - median(state.scores, 0)) * scales).nan_to_num(0, 0, 0)
    lengths = torch.cat([points, scores], 1).norm(dim=1)
    weights = (2 * lengths.median() / lengths).clamp_max(1).nan_to_num(1)[:, None]  # for junk rows
    root = _power((weights * points).T.cov(), 0.5)
    middle = _power(root @ (weights * scores).T.cov() @ root, -0.25)
    factor = scales[:, None] * (root @ middle)
    return torch.where(factor.isfinite().all(), factor, scales.diag())


def _power(matrix: Tensor, exponent: float) -> Tensor:
    """Of a symmetric matrix, whose smallest eigenvalues are raised first."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(1e-10 * values.amax()) ** exponent) @ vectors.T


def _spread(values: Tensor) -> Tensor:
    """Each column's mean distance from its median, with the largest tenth cut back; never 0."""
    distances = (values - median(values, 0)).abs().nan_to_num(0, 0, 0).sort(0).values
    spread = 1.3 * distances.clamp_max(distances[int(0.9 * len(values))]).mean(0)
    return torch.where(spread > 0, spread, 1.0)
