"""Giving each row companions that are exchangeable with it, if the model is right."""

import torch
from torch import Tensor

from ...._base import cholesky, derive, generator, invert_lower, split
from ..._source import MOST_NUMBERS
from .chains import run_chains
from .rounding import middles, recorded, snapped
from .subject import Subject
from .tangents import is_free_gaussian

_BYTES_PER_DRAW_CALL = 2**25  # fixed, so that the memory budget does not change the draws
_FEWEST_DRAWS_PER_CALL = 4096
_MOST_LOST = 0.1


def with_companions(subject: Subject, count: int, seed: int) -> Tensor:
    """(n, 1 + count, d): each row, and then its companions."""
    model = subject.model
    n, d = subject.x.shape
    x = subject.x.new_empty(n, 1 + count, d)
    x[:, 0] = snapped(model, subject.x)
    companions = x[:, 1:]
    if subject.can_sample:
        _fill_from_sampler(companions, subject, seed)
    else:
        _fill_from_chains(companions, subject, derive(seed, "chains"))
    if is_free_gaussian(subject):
        match_moments(companions, model.points)
    for slot in companions.unbind(1):
        slot.copy_(recorded(model, slot))
    return x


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


def _fill_from_sampler(companions: Tensor, subject: Subject, seed: int) -> None:
    model = subject.model
    n, count, d = companions.shape
    per_call = max(_FEWEST_DRAWS_PER_CALL, _BYTES_PER_DRAW_CALL // model.bytes_per_row)
    source = generator(derive(seed, "shuffle"), companions.device)
    for index, rows in enumerate(split(n, per_call // count)):
        part = model.with_points(model.points[rows], model.context_of(rows))
        with torch.no_grad():
            draws = part.draw(subject.theta, count, derive(seed, "companions", index))
        if draws.shape[-1] != d:
            raise ValueError(f"The model's draws have {draws.shape[-1]} columns, and x has {d}.")
        if model.context is None:  # some samplers sort their draws
            flat = draws.flatten(0, 1)
            order = torch.randperm(len(flat), generator=source, device=flat.device)
            draws = flat[order].view(draws.shape)
        companions[rows] = draws.transpose(0, 1)
    _replace_lost(companions, subject)


def _replace_lost(companions: Tensor, subject: Subject) -> None:
    """A draw that overflowed gives way to a copy of its row, which is evidence of nothing."""
    lost = torch.stack([~slot.isfinite().all(1) for slot in companions.unbind(1)], 1)
    if not lost.any():
        return
    message = f"{int(lost.sum()):,} of the model's {lost.numel():,} draws are not finite."
    if lost.double().mean() > _MOST_LOST:
        raise ValueError(f"{message} Check its parameters: training may have diverged.")
    subject.model.workspace.warn(f"{message} They were left out; check the model's sampler.")
    companions[lost] = middles(subject.model, subject.x)[:, None].expand_as(companions)[lost]


def _fill_from_chains(companions: Tensor, subject: Subject, seed: int) -> None:
    points = run_chains(subject, companions.shape[1], generator(seed, companions.device))
    stuck = (points == subject.model.points[:, None]).all(-1, keepdim=True)
    # The map to ℝᵈ and back must not make a copy differ from its row.
    copies = stuck & (subject.model.sample.grid is None)
    companions.copy_(torch.where(copies, subject.x[:, None], subject.to_x(points)))
    if subject.model.discrete is None and stuck.all(1).double().mean() > 0.5:
        subject.model.workspace.warn(
            "Most of the chains that stand in for a sampler never moved, so the checks that need "
            "them have little power. Pass sample= to the model's wrapper."
        )


def log_densities_of(subject: Subject, x: Tensor) -> Tensor:
    n, slots, d = x.shape
    values = x.new_empty(n, slots)
    for rows in subject.passes(n, copies=slots):
        flat = middles(subject.model, x[rows]).reshape(-1, d)
        numbers = subject.all_rows[rows].repeat_interleave(slots)
        values[rows] = subject.log_prob(flat, numbers).view(-1, slots)
    return values.clamp_(-1e100, 1e100)
