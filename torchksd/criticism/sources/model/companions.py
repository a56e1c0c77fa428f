"""Giving each row companions that are exchangeable with it, if the model is right."""

import gc
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ...._advice import seldom_crossed
from ...._base import Advice, cholesky, derive, generator, invert_lower, length, split
from ...pool.sides import record_alike
from ...pool.subject import Subject
from ..source import MOST_NUMBERS
from .chains import run_chains
from .rounding import middles
from .tangents import is_free_gaussian

_BYTES_PER_DRAW_CALL = 2**26
_LEAST_BYTES_PER_DRAW_CALL = 2**24
_FEWEST_DRAWS_PER_CALL = 4096
_MOST_LOST = 0.1
_MOST_REDRAWS = 50


class Accompanied(NamedTuple):
    x: Tensor  # (n, 1 + count, d): each row, and then its companions
    clusters: Tensor | None  # (n, 1 + count): each point's, if chains jumped between several


def with_companions(subject: Subject, count: int, seed: int, nan_policy: str) -> Accompanied:
    model = subject.model
    n, d = subject.x.shape
    x = subject.x.new_empty(n, 1 + count, d)
    x[:, 0] = subject.x
    companions = x[:, 1:]
    clusters = None
    if subject.can_sample:
        _fill_from_sampler(companions, subject, seed)
        if nan_policy == "omit" and not subject.has_density:
            _redraw_incomplete(companions, subject, seed)
        _replace_lost(companions, subject, nan_policy)
    else:
        clusters = _fill_from_chains(companions, subject, derive(seed, "chains"))
    if is_free_gaussian(subject):
        match_moments(companions, model.points)
    return Accompanied(record_alike(x, model.sample.grid), clusters)


def match_moments(companions: Tensor, data: Tensor) -> None:
    """Give each slot of Gaussian draws the data's own mean and covariance, in place.

    Those are sufficient, so each slot then has the law of the data given them. Without this, rows
    sit closer to their own fit than new draws do, by enough to matter once d² nears n.
    """
    gaps = data - data.mean(0)
    factor = cholesky(gaps.T @ gaps)
    for slots in split(companions.shape[1], MOST_NUMBERS // data.numel()):
        draws = companions[:, slots].transpose(0, 1)  # (slots, n, d)
        gaps = draws - draws.mean(1, keepdim=True)
        whitening = invert_lower(cholesky(gaps.mT @ gaps))
        matched = data.mean(0) + gaps @ (factor @ whitening).mT
        draws.copy_(torch.where(matched.isfinite(), matched, draws))


def _fill_from_sampler(
    companions: Tensor, subject: Subject, seed: int, numbers: Tensor | None = None
) -> None:
    """`numbers` are the rows that the companions are for, if not all of them in order."""
    model = subject.model
    n, count, _ = companions.shape
    per_call = _draws_per_call(subject)
    source = generator(derive(seed, "shuffle"), companions.device)
    parts = itertools.product(split(n, per_call // count), split(count, per_call))
    for index, (rows, slots) in enumerate(parts):
        model.workspace.progress.begin(rows, n)
        if index:
            gc.collect(1)  # a transform and its inverse refer to each other, and hold tensors
        chosen = (subject.all_rows if numbers is None else numbers)[rows]
        part = model.with_points(model.points[chosen], subject.context(chosen))
        draws = part.draw(subject.theta, length(slots), derive(seed, "companions", index))
        if model.context is None:  # some samplers sort their draws
            flat = draws.flatten(0, 1)
            order = torch.randperm(len(flat), generator=source, device=flat.device)
            draws = flat[order].view(draws.shape)
        companions[rows, slots] = draws.transpose(0, 1)
        model.workspace.progress.reach(1.0)


def _draws_per_call(subject: Subject) -> int:
    """A sampler's stream depends on how it is cut, so the budget has a say only if it must."""
    size = subject.bytes_per_draw or 1
    allowed = max(subject.model.workspace.max_memory // 2, _LEAST_BYTES_PER_DRAW_CALL)
    return min(max(_FEWEST_DRAWS_PER_CALL, _BYTES_PER_DRAW_CALL // size), max(1, allowed // size))


def _redraw_incomplete(companions: Tensor, subject: Subject, seed: int) -> None:
    """The data's incomplete rows were omitted, so the rest stand beside complete draws."""
    for attempt in range(_MOST_REDRAWS):
        rows, slots = companions.isnan().any(2).nonzero().unbind(1)
        if not len(rows):
            return
        fresh = companions.new_empty(len(rows), 1, companions.shape[2])
        _fill_from_sampler(fresh, subject, derive(seed, "redraw", attempt), rows)
        companions[rows, slots] = fresh[:, 0]


def _replace_lost(companions: Tensor, subject: Subject, nan_policy: str) -> None:
    """A draw that overflowed gives way to a copy of its row, which is evidence of nothing."""
    missing = companions.isnan().any(2)
    if nan_policy == "keep" and not subject.has_density:
        missing.fill_(False)
    lost = missing | companions.isinf().any(2)
    if not lost.any():
        return
    message = f"{int(lost.sum()):,} of the model's {lost.numel():,} draws are not finite."
    may_be_meant = bool(missing.any()) and nan_policy == "raise" and not subject.has_density
    if may_be_meant:
        message = (
            f"{int(missing.sum()):,} of the model's {lost.numel():,} draws have missing cells "
            "(NaN). Pass nan_policy='keep' to compare those with the data's, or nan_policy='omit' "
            "to leave such rows out on both sides."
        )
    is_table = subject.model.sample.columns is not None
    if lost.double().mean() > _MOST_LOST or (may_be_meant and is_table):
        cause = "If it should have none, check" if may_be_meant else "Check"
        raise ValueError(f"{message} {cause} the model's parameters.")
    subject.model.workspace.advise(
        Advice("lost draws", f"{message} These draws were left out; check the model's sampler.")
    )
    companions[lost] = middles(subject.model, subject.x)[:, None].expand_as(companions)[lost]


def _fill_from_chains(companions: Tensor, subject: Subject, seed: int) -> Tensor | None:
    """Returns each point's cluster, if there are several."""
    points, clusters = run_chains(subject, companions.shape[1], generator(seed, companions.device))
    stuck = (points == subject.model.points[:, None]).all(-1, keepdim=True)
    # The map to ℝᵈ and back must not make a copy differ from its row.
    copies = stuck & (subject.model.sample.grid is None)
    companions.copy_(torch.where(copies, subject.x[:, None], subject.to_x(points)))
    lattice = subject.model.discrete
    # A bit that the model is sure of stays put too, and that is no fault of the chain's.
    if (lattice is None or not lattice.is_whole.all()) and stuck.all(1).double().mean() > 0.5:
        subject.model.workspace.advise(
            Advice(
                "stuck chains",
                "Most of the chains that stand in for a sampler never moved, so the checks that "
                "need them have little power. Pass sample= to the model's wrapper.",
            )
        )
    subject.model.workspace.advise(None if clusters is None else seldom_crossed(clusters))
    return clusters


def log_densities_of(subject: Subject, x: Tensor) -> Tensor:
    n, slots, d = x.shape
    values = x.new_empty(n, slots)
    for rows in subject.passes_without_grad(n, copies=slots):
        flat = middles(subject.model, x[rows]).reshape(-1, d)
        numbers = subject.all_rows[rows].repeat_interleave(slots)
        values[rows] = subject.log_prob(flat, numbers).view(-1, slots)
    return values.clamp_(-1e100, 1e100)
