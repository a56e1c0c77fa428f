"""The probability of a censored row: the model's mass beyond the recorded value."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._adapters import as_distribution
from .._base import device_of, gradient, tracked
from .._data import flatten_rows
from .._model import OpenCells
from ..criticism import Request, Subject

_NEGLIGIBLE = 30.0  # nats below the sum so far
_MOST_COUNTS = 2**18  # that are summed beyond a limit


def can_be_open(subject: Subject, request: Request) -> bool:
    model, is_one_number = subject.model, subject.x.shape[1] == 1
    if model.domain.no_score is None and model.no_score is None:
        is_box = model.dim == subject.x.shape[1] and getattr(model.support, "window", None) is None
        return is_box and (is_one_number or request.resolution is None)
    if model.discrete is not None:  # beside a rounded density, its limit would mean another cell
        return is_one_number and bool(model.discrete.is_whole) and request.resolution is None
    return is_one_number and _tails(subject, subject.x, subject.all_rows[:2], request) is not None


def log_prob_of_open_cells(subject: Subject, x: Tensor, rows: Tensor, request: Request) -> Tensor:
    """For those of the rows of x that are censored."""
    assert subject.model.sample.censored is not None
    sides = flatten_rows(subject.model.sample.censored)[rows]
    if not len(rows):
        return x.new_empty(0)
    if subject.model.discrete is not None:
        return _by_counting(subject, x[rows], sides, rows)
    if subject.model.no_score is None:
        return _by_quadrature(subject, x, rows)
    tails = _tails(subject, x, rows, request)
    assert tails is not None
    above, below = tails
    return torch.where(sides[:, 0] > 0, above, below)


@torch.no_grad()
def _by_quadrature(subject: Subject, x: Tensor, rows: Tensor) -> Tensor:
    support, x = subject.model.support, x[rows]
    inside = x.isfinite().all(1) if support is None else support.contains(x)
    points = subject.model.to_points(x).where(inside[:, None], subject.model.points[rows])
    model = subject.model.with_points(points, subject.context(rows))
    assert model.sample.censored is not None
    sides = flatten_rows(model.sample.censored)[rows]
    model.domain, model.sample = (
        replace(model.domain, points=points),
        replace(model.sample, censored=sides),
    )
    cells = OpenCells(model, fineness=1)
    passes = subject.passes(len(rows), cells.points_per_row)
    values = torch.cat([cells.log_likelihood(subject.theta[None], part)[0] for part in passes])
    if support is None:
        return values
    # The exact columns' density is in the model's own coordinates so far.
    with torch.enable_grad():
        u = tracked(points)
        slopes = gradient(support.constrain(u)[0], u)
    values = values - slopes.abs().log().where(sides == 0, 0).sum(1)
    # Beyond a limit outside the support lies all of the mass, or none.
    is_sure = torch.where(sides > 0, x <= support.floor, (sides < 0) & (x >= support.ceiling)).all(
        1
    )
    return values.where(inside, is_sure.to(values).log())


def _by_counting(subject: Subject, limits: Tensor, sides: Tensor, rows: Tensor) -> Tensor:
    """A side that holds most of the mass may reach far, so it is 1 less the rest."""
    firsts = torch.where(sides > 0, limits.floor() + 1, limits.ceil() - 1)
    beyond, within = (
        _sum_from(subject, firsts, sides, rows),
        _sum_from(subject, firsts - sides, -sides, rows),
    )
    return torch.where(beyond < within, beyond, within.exp().clamp_max(1).neg().log1p())


def _sum_from(subject: Subject, firsts: Tensor, sides: Tensor, rows: Tensor) -> Tensor:
    """Until a block of counts adds nothing."""
    totals, going = (
        torch.full_like(firsts[:, 0], -torch.inf),
        torch.arange(len(rows), device=rows.device),
    )
    for start in range(0, _MOST_COUNTS, 256):
        counts = firsts[going] + sides[going] * torch.arange(start, start + 256, device=rows.device)
        terms = subject.log_prob(counts.view(-1, 1), rows[going].repeat_interleave(256))
        more = terms.view_as(counts).logsumexp(1)
        totals[going] = totals[going].logaddexp(more)
        going = going[more > totals[going] - _NEGLIGIBLE]
        if not len(going):
            break
    return totals


def _tails(subject: Subject, x: Tensor, rows: Tensor, request: Request) -> list[Tensor] | None:
    """The log mass above each value and below it, from the law's own cdf if it has one."""
    law = subject.distribution(rows) or as_distribution(request.model)
    if law is None:
        return None
    limits = x[rows] if len(law.batch_shape) == 2 else x[rows, 0]
    frozen: Any = getattr(getattr(law, "frozen", None), "model", None)  # SciPy's
    if hasattr(frozen, "logsf"):
        tails = (frozen.logsf, frozen.logcdf)
        return [x.new_tensor(tail(limits.cpu().numpy())).flatten() for tail in tails]
    try:
        below = law.cdf(limits.to(device_of(law))).detach().flatten().to(x)
    except NotImplementedError:
        return None
    return [below.neg().log1p(), below.log()]
