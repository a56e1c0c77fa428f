"""Values that stand for an interval: their likelihood, and draws to put in their place."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._model.intervals import Quadrature, has_ranges
from .._runtime.errors import Advice
from .._runtime.modules import cast_copy, gradient, tracked
from .._runtime.seeds import derive, generator
from .._runtime.tensors import running_sum
from .._runtime.workspace import split
from ..families._base import depth
from .base import MOST_NUMBERS
from .density import Density, has_independent_cells, law_of_cells

_LEAST_BY_CDF = 1e-6  # a smaller difference of two cdfs has lost too many digits
_NEGLIGIBLE = 30.0  # nats below the sum so far
_COUNTS_PER_BLOCK = 64
_MOST_COUNTS = 2**18  # that are summed on each side of a limit
_ENOUGH_NODES = 4096  # in a box; a line may have four times as many
_SETTLED = 2e-3  # an error in a row's log mass
_HARMLESS = 5e-3  # the same, in the mean of all rows
ONE_COLUMN = (
    "A censored cell needs a draw given the rest of its row, so censored= takes one column, or a "
    "law whose cells are independent. Criticize each column by itself."
)
_MANY_UNMET = 0.02  # of the rows
_TRIES = (4, 32, 256, 2048)  # draws for each row that still has none beyond its limit

_LogMasses = tuple[Tensor, Tensor]  # for each row: the value, and its error


# --------------------------------------------------------------------------------------------------
# The likelihood of a row as it was recorded.
#
# An exact value has its density p(x). Any other stands for an interval, and has P(a < X < b), from
# the law's cdf if it has one, and else from a sum over counts or over nodes.
# --------------------------------------------------------------------------------------------------


def log_likelihood(
    density: Density, sample: Sample, rows: Tensor, law: Distribution | None
) -> Tensor:
    """Of these rows. `law` is the model's own, if all rows share one."""
    model = density.model
    if sample.grid is not None and model.discrete is not None:  # a count is its own cell
        steps = sample.grid.step.masked_fill(model.discrete.is_whole, 0)
        sample = replace(sample, grid=replace(sample.grid, step=steps))
    lower, upper = sample.intervals()
    is_wide = lower < upper
    is_exact = ~is_wide[rows].any(1)
    values = lower.new_full((len(lower),), -math.inf)
    exact, wide = rows[is_exact], rows[~is_exact]
    values[exact] = log_density_within(density, lower[exact], exact)
    if model.support is not None:
        lower, upper = lower.maximum(model.support.floor), upper.minimum(model.support.ceiling)
        wide = wide[torch.where(is_wide, lower < upper, lower == upper).all(1)[wide]]
    errors = torch.zeros_like(values)
    if len(wide) and model.discrete is not None and lower.shape[1] == 1:
        for part in density.passes_without_grad(len(wide), copies=8 * _COUNTS_PER_BLOCK):
            own = wide[part]
            values[own], errors[own] = _by_counting(density, lower[own], upper[own], own)
    elif len(wide):
        values[wide] = _by_cdf(density, lower[wide], upper[wide], wide, law)
        rest = wide[values[wide].isnan()]
        if len(rest):
            values[rest], errors[rest] = _by_quadrature(density, lower, upper, rest)
    if errors.sum() > _HARMLESS * len(rows):
        model.workspace.advise(
            Advice(
                "rough likelihood",
                "A model's mass beyond the limits could not be summed precisely, so its score may "
                "be off. Check that its density is normalised, or pass a Distribution with a cdf.",
            )
        )
    return values[rows]


def can_be_censored(density: Density, sample: Sample) -> bool:
    model = density.model
    if model.discrete is None:
        return has_ranges(model) or (model.support is None and density.x.shape[1] == 1)
    # Beside a rounded density, a count's limit would mean another cell.
    return density.x.shape[1] == 1 and bool(model.discrete.is_whole) and sample.grid is None


def log_density_within(density: Density, x: Tensor, rows: Tensor) -> Tensor:
    """−∞ outside the support, where the model may raise."""
    support = density.model.support
    if support is None:
        return density.log_prob(x, rows)
    values = torch.full_like(x[:, 0], -torch.inf)
    inside = support.contains(x)
    if inside.any():
        values[inside] = density.log_prob(x[inside], rows[inside])
    on_boundary = support.touches(x) & ~inside
    if on_boundary.any():
        try:
            values[on_boundary] = density.log_prob(x[on_boundary], rows[on_boundary])
        except ValueError:  # the support is open there
            return values
    return values


def _by_cdf(
    density: Density, lower: Tensor, upper: Tensor, rows: Tensor, law: Distribution | None
) -> Tensor:
    """log(F(b) − F(a)) for (k, 1) ends. It is NaN with no cdf, or where that is not precise."""
    unknown = torch.full_like(lower[:, 0], math.nan)
    support, inside = density.model.support, density.to_x(density.model.points[rows])
    is_line = lower.shape[1] == 1 and (support is None or support.window is None)
    law = law_of_cells(density.distribution(rows) or law) if is_line else None
    # A subclass that changes the density may inherit a cdf which is no longer its own.
    if law is None or depth(type(law), "cdf") > depth(type(law), "log_prob"):
        return unknown
    floor, ceiling = (-math.inf, math.inf) if support is None else (support.floor, support.ceiling)
    is_end = torch.stack([lower <= floor, upper >= ceiling])
    ends = torch.stack([lower, upper]).where(~is_end, inside)
    try:
        law = cast_copy(law, ends.device, torch.float64)
        shares = law.cdf(ends if len(law.batch_shape) == 2 else ends[..., 0]).view_as(ends)
    except (NotImplementedError, ValueError, TypeError):
        return unknown
    below, up_to = shares.detach().clamp(0, 1)
    masses = (up_to.masked_fill(is_end[1], 1) - below.masked_fill(is_end[0], 0))[:, 0]
    return masses.log().where(masses > _LEAST_BY_CDF, unknown)


def _by_counting(density: Density, lower: Tensor, upper: Tensor, rows: Tensor) -> _LogMasses:
    """The log mass of the counts beyond each limit, and its error.

    Both sides of the limit are summed outwards, until they add up to 1 and no longer grow.
    """
    lattice, is_above = density.model.discrete, upper.isinf()
    assert lattice is not None
    first = torch.where(is_above, lower.floor() + 1, upper.ceil() - 1)
    first = first.clamp(lattice.lower - 1, lattice.upper + 1)
    side = 2 * is_above.double() - 1
    starts, directions = torch.cat([first, first - side], 1), torch.cat([side, -side], 1)
    sums = torch.full_like(starts, -math.inf)
    going = torch.arange(len(rows), device=rows.device)
    for block in range(0, _MOST_COUNTS, _COUNTS_PER_BLOCK):
        steps = torch.arange(block, block + _COUNTS_PER_BLOCK, device=rows.device)
        counts = starts[going, :, None] + directions[going, :, None] * steps
        terms = density.log_prob(counts.view(-1, 1), rows[going].repeat_interleave(2 * len(steps)))
        more = terms.view_as(counts).logsumexp(2)
        sums[going] = sums[going].logaddexp(more)
        is_short = sums[going].logsumexp(1, keepdim=True) < -_SETTLED
        going = going[(more > (sums[going] - _NEGLIGIBLE).masked_fill(is_short, -math.inf)).any(1)]
        if not len(going):
            break
    total = sums.logsumexp(1)
    return (sums[:, 0] - total).nan_to_num(-math.inf, neginf=-math.inf), total.abs()


@torch.no_grad()
def _by_quadrature(density: Density, lower: Tensor, upper: Tensor, rows: Tensor) -> _LogMasses:
    """The log mass in these rows' boxes, and its error. Boxes with an open end get finer nodes."""
    values, errors = lower.new_zeros(2, len(rows))
    is_open = (upper - lower)[rows].isinf().any(1)
    going = torch.arange(len(rows), device=rows.device)
    for fineness in itertools.count():
        quadrature = Quadrature(density.model, lower, upper, fineness)
        for part in density.passes_without_grad(len(going), 4 * quadrature.points_per_row):
            own = going[part]
            found, gaps = (v[0] for v in quadrature.log_masses(density.theta[None], rows[own]))
            changes = (found - values[own]).abs().nan_to_num(0.0, 1.0)
            values[own], errors[own] = found, (changes + gaps).where(is_open[own], 0.0)
        going = going[errors[going] > _SETTLED]
        count, dimension = quadrature.fractions.shape
        if not len(going) or count >= _ENOUGH_NODES * (4 if dimension == 1 else 1):
            break
    if quadrature.is_mapped and (support := density.model.support) is not None:
        # The exact columns' density is in the model's own coordinates so far.
        is_exact = lower[rows] == upper[rows]
        with torch.enable_grad():
            points = tracked(quadrature.lower[rows].where(is_exact, 0.0))
            slopes = gradient(support.constrain(points)[0], points)
        values -= slopes.abs().log().where(is_exact, 0.0).sum(1)
    return values, errors


# --------------------------------------------------------------------------------------------------
# Completing censored values with the model's own draws beyond their limits.
#
# If the model is right, and the censoring says nothing more of a value given its context, the
# completed rows are exact draws. So every check holds as it is.
# --------------------------------------------------------------------------------------------------


def completed_rows(density: Density, seed: int) -> tuple[Tensor, Tensor]:
    """The (n, D) rows, not yet rounded, and which of them have a limit that no draw passed."""
    sample, limits = density.model.sample, density.x
    assert sample.censored is not None
    if not density.can_sample:
        raise ValueError("censored= needs the model's draws. Pass sample= to its wrapper.")
    if limits.shape[1] > 1 and not has_independent_cells(density.distribution(slice(0, 1))):
        raise ValueError(ONE_COLUMN)
    sides = flatten_rows(sample.censored).to(limits)
    x = limits.masked_fill(sides != 0, torch.nan)
    source, unmet = generator(derive(seed, "beyond"), x.device), torch.zeros_like(x[:, 0]).bool()
    for count in _TRIES:
        waiting = (x.isnan() & (sides != 0)).any(1).nonzero()[:, 0]
        for part in split(len(waiting), MOST_NUMBERS // (count * x.shape[1])):
            rows = waiting[part]
            draws = density.draws(rows, count, derive(seed, f"beyond {count}", part.start))
            found = first_beyond(limits[rows], sides[rows], draws)
            is_open = x[rows].isnan() & (sides[rows] != 0)
            if count == _TRIES[-1]:
                unmet[rows] = (is_open & found.isnan()).any(1)
                stand_ins = just_beyond(limits[rows], sides[rows], draws, source)
                found = found.where(~found.isnan(), stand_ins)
            x[rows] = found.where(is_open, x[rows])
    density.model.workspace.advise(unmet_limits(int(unmet.sum()), len(x), sum(_TRIES)))
    return x, unmet


def first_beyond(limits: Tensor, sides: Tensor, draws: Tensor) -> Tensor:
    """For (n, d) cells: the first of their (n, k, d) draws that lies beyond, or else NaN."""
    is_beyond = (draws - limits[:, None]) * sides[:, None] > 0
    first = draws.gather(1, is_beyond.byte().argmax(1, keepdim=True))[:, 0]
    return first.where(is_beyond.any(1), torch.nan)


def just_beyond(limits: Tensor, sides: Tensor, draws: Tensor, source: torch.Generator) -> Tensor:
    """For a limit that no draw passes: a value in a tail like that of the furthest draws."""
    outwards = (draws * sides[:, None]).nan_to_num(-torch.inf)
    furthest = outwards.topk(min(4, draws.shape[1]), 1).values
    scales = (furthest[:, :-1] - furthest[:, -1:]).mean(1).nan_to_num(0.0, 0.0, 0.0)
    steps = scales * torch.empty_like(scales).exponential_(generator=source)
    are_whole = (draws.frac().nan_to_num() == 0).all(1)
    return limits + sides * torch.where(are_whole, steps.floor() + 1, steps)


def unmet_limits(unmet: int, n: int, n_draws: int) -> Advice | None:
    if unmet <= _MANY_UNMET * n:
        return None
    return Advice(
        "unmet limits",
        f"For {unmet:,} censored values, none of {n_draws:,} draws lay beyond the limit, so a "
        "value just beyond it stood in. Either the model has too little mass there, or it needs "
        "more draws for each row.",
    )


def kaplan_meier(x: Tensor, is_exact: Tensor, weights: Tensor, at: Tensor) -> Tensor:
    """The share of the values above each point of `at`. The inexact ones lie above their x."""
    values, places = x.unique(return_inverse=True)
    ends = values.new_zeros(len(values)).index_add_(0, places, weights)
    events = values.new_zeros(len(values)).index_add_(0, places, weights * is_exact)
    at_risk = running_sum(ends.flip(0)).flip(0)
    survival = torch.nn.functional.pad((1 - events / at_risk).cumprod(0), (1, 0), value=1.0)
    return survival[torch.searchsorted(values, at.contiguous(), right=True)]
