"""The shapes of a number: its location, scale, skew and tails, and the share of a range."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..features.places import best_runs, bins_of, cuts, quantiles, sums_by_bin
from .fault import Fault
from .sizes import share_of
from .terms import Scope, Shape, is_strong, squared_z
from .variable import Variable

_TAILS = (0.002, 0.01, 0.025)
_LEVELS = (*_TAILS, *(step / 20 for step in range(1, 20)), *(1 - tail for tail in _TAILS))
_RANGES = ((0.6, 20), (0.4, 300))  # at an end and in the middle: their prior, and their number
_MANY_VALUES = 25  # with fewer distinct ones, quantiles are too coarse to move
_FEW = 0.05  # of the rows; so few in a tail, and far too many, are named
_MOST_NAMED = 1000


def smooth_shapes(variable: Variable, scope: Scope) -> list[Shape]:
    """Each has a plain form, which has the most power, and may have others that fit better."""
    u, errors = variable.u[scope.rows], variable.errors[scope.rows]
    bounded = u.clamp(-3, 3)
    forms = {
        "location": [u],
        "scale": [bounded**2],
        "skew": [bounded * (1 - (-(bounded**2) / 4).exp())],
        "tails": [(1.5 * bounded).cos()],
    }
    if scope.weights is None and is_strong(*(each[0] for each in forms.values())):
        if variable.has_spreads:  # the same shift in every row, and the same factor on every rate
            spreads = variable.predicted[scope.rows, 1:]  # type: ignore[index]
            relative = (spreads / spreads.nanmean()).clamp_min(0.1)
            forms["location"] += [u * relative, u / relative] if relative.std() > 0.05 else []
        if variable.is_discrete:
            forms["scale"].append(u.abs())
        if not variable.is_discrete or len(variable.x[:2000].unique()) > _MANY_VALUES:
            for kind, moved in _moved(errors).items():
                forms[kind].append(moved)
            # Wrong weights of two modes move the mean, and are no shift.
            shift = forms["location"][-1]
            if not variable.conditional and is_strong(u) and squared_z(shift) < squared_z(u) / 2:
                forms["location"] = [shift]
    figures = {
        "location": variable.mean(),
        "scale": variable.deviation(),
        "skew": variable.skewness(),
        "tails": variable.kurtosis(),
    }
    shapes: list[Shape] = []
    for kind, figure in figures.items():
        of_errors = variable.conditional and kind != "location"
        subject = f"the error in {variable.column.name}" if of_errors else variable.column.name
        fault = Fault(kind, variable.columns, subject, details={"column": variable.column})
        under = tuple(shape for shape in shapes if shape.fault.kind in ("location", "scale"))
        is_plain = kind in ("location", "scale")
        first, *more = forms[kind]
        shapes.append(
            Shape(
                fault,
                first,
                figure,
                variable.view,
                forms=tuple(more),
                under=under,
                has_places=is_plain,
            )
        )
    return shapes


def range_shapes(
    variable: Variable, scope: Scope, *, raw: bool = False, more_edges: tuple[float, ...] = ()
) -> Callable[[Tensor], list[Shape]]:
    """The ranges whose shares are furthest off, given each point's chance so far."""
    x = variable.x if raw else variable.errors
    edges = sorted({*cuts([x[:, 0], x[:, 1:]], _LEVELS), *more_edges})
    bins = bins_of(x[scope.rows], edges)
    subject = variable.column.name if raw else variable.errors_name
    column = variable.column if x is variable.x else None

    def shape(run: range, share: float, searched: int) -> Shape:
        ends = edges[run.start], edges[run.stop]
        figure = share_of(lambda: (x > ends[0]) & (x <= ends[1]), ~x.isnan())
        details = {"ends": ends, "column": column}
        fault = Fault("range", variable.columns, subject, details=details)
        inside = (bins >= run.start) & (bins < run.stop)
        view = partial(variable.view, ends, raw=raw)
        found = Shape(fault, inside.float(), figure, view, share, searched)
        if math.isfinite(ends[1] - ends[0]):
            return found
        distances = x[:, 0] if ends[1] == math.inf else -x[:, 0]
        return replace(found, finish=partial(with_far_rows, distances, scope))

    def is_one_value(inside: Tensor) -> bool:
        """That is for the factors to tell."""
        data, points = x[scope.rows][:, 0][inside[:, 0]], x[scope.rows][inside]
        return len((data if len(data) > 2 else points)[:256].unique()) == 1

    def shapes(chances: Tensor) -> list[Shape]:
        counts = counts_by_bin(bins, chances, len(edges) - 1)

        def merit(totals: Tensor) -> Tensor:
            is_smaller = totals.sum(-1) <= counts.sum() / 2 + 1  # of a tail and the rest
            return deviance(totals, counts.sum(0)) * is_smaller

        runs = [
            (run, *kind) for (_, run), kind in zip(best_runs(counts, merit), _RANGES, strict=True)
        ]
        found = [shape(*each) for each in runs if each[0]]
        return [each for each in found if not is_one_value(each.values > 0)]

    return shapes


def counts_by_bin(bins: Tensor, chances: Tensor, n_bins: int) -> Tensor:
    """(n_bins, 2): how many data are in each bin, and how many the (slots, rows) chances expect."""
    observed = sums_by_bin(chances.sum(0), bins[:, 0], n_bins)
    expected = sums_by_bin(chances.flatten(), bins.T.flatten(), n_bins)
    return torch.stack([observed, expected], 1).double()


def deviance(counts: Tensor, totals: Tensor) -> Tensor:
    """The binomial one, for (..., 2) observed and expected counts out of their totals."""
    parts = [
        torch.xlogy(part[..., 0], part[..., 0] / part[..., 1]) - part[..., 0] + part[..., 1]
        for part in (counts.clamp_min(1e-9), (totals - counts).clamp_min(1e-9))
    ]
    return 2 * (parts[0] + parts[1])


def _moved(x: Tensor) -> dict[str, Tensor]:
    """For each kind, how much denser each point would be if the model were moved to fit the data.

    A tilt by u is a shift only for a normal. So the model's quantiles are moved towards the data's
    by a shift, a stretch, or those and a bend, and the shares of some bins are counted again.
    """
    levels = [(step + 0.5) / 2000 for step in range(2000)]
    data, model = quantiles(x[:, 0], levels), quantiles(x[:, 1:], levels)
    z = torch.special.ndtri(x.new_tensor(levels)).clamp(-2.5, 2.5)
    centred = (model - model[1000]) / (model[1900] - model[100])
    basis = torch.stack([torch.ones_like(z), centred, z**2, z**3], 1)
    if not (basis.isfinite().all() and data.isfinite().all()):
        return {}
    edges = [-math.inf, *torch.cat([q[[0, *range(100, 2000, 150), -1]] for q in (data, model)])]
    edges = sorted({*map(float, edges), math.inf})
    before = bins_of(model, edges).bincount(minlength=len(edges))
    bins, inner = bins_of(x, edges), slice(60, -60)
    moved = {}
    for kind, used in {
        "location": [0],
        "scale": [0, 1],
        "skew": [0, 1, 2],
        "tails": [0, 1, 3],
    }.items():
        change = torch.linalg.pinv(basis[inner, used]) @ (data - model)[inner]
        after = bins_of(model + basis[:, used] @ change, edges).bincount(minlength=len(edges))
        moved[kind] = ((after + 2) / (before + 2)).log()[bins]
        before = after if kind in ("location", "scale") else before  # each adds to those under it
    return moved


def with_far_rows(distances: Tensor, scope: Scope, fault: Fault) -> Fault:
    """For the share of a tail: if it holds few rows, and far too many, the furthest first."""
    if not 3 * fault.expected < fault.observed < _FEW:
        return fault
    count = min(round(fault.observed * fault.count), _MOST_NAMED)
    worst = distances.nan_to_num(-math.inf).topk(count).indices
    return replace(fault, rows=tuple(dict.fromkeys(scope.pool.positions[worst].tolist())))
