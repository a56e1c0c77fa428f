"""Giving each row companions that are exchangeable with it, if the model is right."""

import torch
from torch import Tensor

from .._base import cholesky, derive, generator, invert_lower, split
from .._data import flatten_rows
from ._chains import run_chains
from ._check import Skip
from ._labels import Labels
from ._pool import Pool
from ._rounding import middles, recorded, snapped
from ._subject import Subject
from ._tangents import is_free_gaussian, tangents_of

MOST_COMPANIONS = 20
FEWEST_COMPANIONS = 4
_POINTS = 2**18  # above this many in all, or this many numbers, rows get fewer companions
_NUMBERS = 2**21
_BYTES_PER_DRAW_CALL = 2**25  # fixed, so that the memory budget does not change the draws
_FEWEST_DRAWS_PER_CALL = 4096
_MOST_LOST = 0.1


def companion_count(n: int, d: int, most: int) -> int:
    """m companions keep the share m / (m + 1) of the information in the rows."""
    return max(FEWEST_COMPANIONS, min(most, _POINTS // n - 1, _NUMBERS // (n * d) - 1))


def build_pool(subject: Subject, labels: Labels, most: int, seed: int) -> Pool:
    model = subject.model
    if not (subject.can_sample or subject.has_density):
        raise Skip("the model gives only a score; pass sample= to its wrapper")
    if len(subject.theta) and not subject.has_density:
        raise Skip("allowing for the fit needs a density; use held-out rows and fit=False")
    n, d = subject.x.shape
    x = subject.x.new_empty(n, 1 + companion_count(n, d, most), d)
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
    context = model.sample.context
    return Pool(
        x=x,
        log_density=log_densities_of(subject, x) if subject.has_density else None,
        context=None if context is None else flatten_rows(context).double(),
        tangents_at=tangents_of(subject, seed),
        numbers=subject.all_rows,
        event_shape=tuple(model.sample.x.shape[1:]) or (1,),
        labels=labels,
        seed=seed,
        workspace=model.workspace,
    )


def match_moments(companions: Tensor, data: Tensor) -> None:
    """Give each slot of Gaussian draws the data's own mean and covariance, in place.

    Those are sufficient, so each slot then has the law of the data given them. Without this, rows
    sit closer to their own fit than new draws do, by enough to matter once d² nears n.
    """
    gaps = data - data.mean(0)
    factor = cholesky(gaps.T @ gaps)
    for slots in split(companions.shape[1], _NUMBERS // data.numel()):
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
