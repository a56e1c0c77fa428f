"""The `context` check: is a conditional model wrong for some contexts more than for others?"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._base import running_sum
from .._check import Check, Skip, Statistic
from .._picks import Picks
from .._pool import Pool, principal_axes
from ..findings.account import Account
from ..findings.regions import Contrast, column, raw_column
from ..findings.views import EVERYWHERE, make_view
from ..findings.words import number
from .features import SoftCells, waves

_MOST_COLUMNS = 32  # a wider context is replaced by its principal components
_COMPONENTS = 16
_CELLS = 12
_RESPONSES = (0.6,)  # the sine sees a shift, and the cosine a change of width


@dataclass(frozen=True)
class Basis:
    """Functions of the context with mean 0, (n, k): so a fault in all rows alike is left out."""

    values: Tensor
    coordinates: Tensor  # (n, c), of which they are functions
    names: tuple[str, ...]


def check_context(pool: Pool, picks: Picks) -> list[Statistic]:
    """Waves of each column times functions of the context: the largest square, and the sum."""
    if pool.context is None:
        raise Skip("there is no context")
    basis = context_basis(pool)
    width = 2 * basis.values.shape[1]
    largest = []
    sums = []
    observed = []
    for columns in picks.groups(pool.dim, width):
        u = pool.u[..., columns]
        z = picks.z_scores(partial(products, u, basis.values), width * u.shape[-1])
        squares = z.square().unflatten(1, (2, u.shape[-1], -1))  # (pick, wave, column, function)
        largest.append(squares.amax((1, 2, 3)))
        sums.append(squares.sum((1, 2, 3)))
        observed.append(squares[0].amax((0, 2)))
    explain = partial(_explain, pool, basis, torch.cat(observed))
    return [
        Statistic(torch.stack(largest).amax(0), 1.0, explain),
        Statistic(torch.stack(sums).sum(0), 0.4, explain),
    ]


def context_basis(pool: Pool) -> Basis:
    assert pool.context is not None
    scores = pool.context_scores
    coordinates = pool.context
    names = pool.context_names
    if scores.shape[1] > _MOST_COLUMNS:
        start = pool.normal("context axes", scores.shape[1], _COMPONENTS)
        scores = scores @ principal_axes(scores, start)
        coordinates = scores.double()
        names = tuple(f"the context's principal component {k}" for k in range(_COMPONENTS))
    parts = [waves(scores)]
    if scores.shape[1] > 1:
        parts.append(SoftCells(scores[pool.integers("context cells", pool.n, _CELLS)])(scores))
    values = torch.cat(parts, 1)
    return Basis(values - values.mean(0), coordinates, names)


def products(u: Tensor, functions: Tensor, rows: slice) -> Tensor:
    return (waves(u[rows], _RESPONSES)[..., None] * functions[rows, None, None, :]).flatten(2)


def _explain(pool: Pool, basis: Basis, squares: Tensor) -> Account:
    """Search the ranges of each context column for the largest shift or change of width."""
    index = int(squares.argmax())
    responses = waves(pool.u[..., index, None], _RESPONSES).double()
    errors = (responses[:, 0] - responses[:, 1:].mean(1)) / responses.std((0, 1)).clamp_min(1e-9)
    candidates = []
    for name, values in zip(basis.names, basis.coordinates.T, strict=True):
        along = Contrast(name, values, values[:, None])
        edges = along.edges(8)
        cell = torch.bucketize(values.contiguous(), edges)
        counts = torch.bincount(cell, minlength=len(edges)).cumsum(0)
        totals = running_sum(errors.new_zeros(len(edges), 2).index_add_(0, cell, errors))
        sizes = (counts - counts[:, None])[..., None]  # [i, j] is between edges i and j
        z = (totals - totals[:, None]).abs() / sizes.clamp_min(1).sqrt()
        z *= (sizes > 1) & (sizes < pool.n)
        lower, upper, wave = map(int, torch.unravel_index(z.argmax(), z.shape))
        interval = (float(edges[lower]), float(edges[upper])) if z.max() > 0 else EVERYWHERE
        candidates.append((float(z.max()), along, interval, wave))
    _, along, interval, wave = max(candidates, key=lambda candidate: candidate[0])
    inside = (along.data > interval[0]) & (along.data <= interval[1])
    name = pool.names[index]
    residual = column(pool, index)
    text = (
        f"Where {along.label} is {along.phrase(interval)} ({int(inside.sum()):,} rows), {name} "
        f"{_describe(raw_column(pool, index), inside, about_width=wave == 1)}."
    )
    view = make_view(
        (along.label, residual.label),
        torch.stack([along.data, residual.data], -1),
        torch.stack([along.data[:, None].expand_as(residual.model), residual.model], -1),
        (interval, EVERYWHERE),
    )
    return Account(text, view, (name,))


def _describe(raw: Contrast, inside: Tensor, about_width: bool) -> str:
    draws = raw.model[inside]
    errors = raw.data[inside] - draws.mean(1)
    variance = float(draws.var(1).mean())
    shift = float(errors.mean())
    # The noise in the companions' mean is no fault of the model.
    spread = math.sqrt(max(float(errors.var()) - variance / draws.shape[1], 0.0))
    if about_width and abs(shift) < abs(spread - math.sqrt(variance)):
        return (
            f"scatters round the model's mean with a standard deviation of {number(spread)}, "
            f"where the model has {number(math.sqrt(variance))}"
        )
    return (
        f"is on average {number(abs(shift))} {'higher' if shift > 0 else 'lower'} than the model "
        f"expects; the model's standard deviation there is {number(math.sqrt(variance))}"
    )


CHECK = Check(
    "context",
    "faults that change with the context",
    (Pool, Picks),
    check_context,
    weight=2.5,
    sees_features=True,
)
