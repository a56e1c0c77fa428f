"""Topics on many columns at once: all of them, a run of steps, a channel or a patch."""

from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from ..._data.ranks import nan_moments
from ..._runtime.tensors import ceil_div
from ..features import Area, areas_of, membership, pixel_grid
from ..pool.points import Pool, less_companions, sides
from .fault import Fault
from .selector import Scope, Shape, Topic, offering
from .sizes import CORRELATION, RATIO, Figure, deviation, mean_of, terms_of
from .views import View, curve_view, image_view, shown_rows

_FEWEST_COLUMNS = 4
_MOST_RUNS = 16  # longer forecasts are searched in runs of several steps
_MOST_VALUES = 2**24  # for a picture
_SHOWN = 4
_UNEVEN = 0.6  # variance over squared mean, of a fault in five eighths of an area's columns


def area_topics(scope: Scope) -> list[Topic]:
    """One topic: the mean and the spread of each area, and how alike the columns are."""
    pool = scope.pool
    if pool.dim < _FEWEST_COLUMNS or any(column.kind == "label" for column in pool.columns):
        return []
    areas = areas_of(pool) + _step_runs(pool)
    members = membership(pool, areas)
    u = pool.u[scope.rows]
    powers = {"location": u, "scale": u.square().clamp_max(9)}
    means = {kind: values @ (members / members.sum(0)) for kind, values in powers.items()}
    eligible = {kind: _are_shared(scope, values, areas) for kind, values in powers.items()}

    @cache
    def shape(kind: str, place: int) -> Shape:
        plainer = (shape("location", place),) if kind == "scale" else ()
        found = _area_shape(scope, areas[place], kind, means[kind][..., place])
        return replace(found, adjust_for=plainer, searched=len(areas) if place else 1)

    def best(chances: Tensor) -> list[Shape]:
        found, weights = [], chances.sum(0)
        for kind, values in means.items():
            gaps = values - torch.einsum("sr,rsa->ra", chances / weights, values)[:, None]
            variances = torch.einsum("sr,rsa->a", chances, gaps.square()) + 1e-9
            place = int(((weights @ gaps[:, 0]).square() / variances * eligible[kind]).argmax())
            found += [shape(kind, each) for each in {0, place} if eligible[kind][each]]
        return found

    return [Topic(offering([_together(scope)], best), 1 / 4, scope.pool.covariates)]


def _are_shared(scope: Scope, values: Tensor, areas: list[Area]) -> Tensor:
    """For each area, 1 if its columns' values are all off by much the same, and else 0."""
    by_column, found = scope.pool.weighted(less_companions(values), scope.rows), []
    for gaps in (by_column[:, area.columns] for area in areas):
        means, noise = gaps.mean(0), (gaps - gaps.mean(1, True)).var(0).mean() / len(gaps)
        found.append(means.var(correction=0) - noise < _UNEVEN * means.mean().square())
    return torch.stack(found).float()


def misfit_map(pool: Pool, grid: Tensor, rows: Tensor, *, about_spread: bool = False) -> View:
    """Each pixel's mean or standard deviation, less the model's; and the images of some rows."""
    figures = _by_column(pool, about_spread)
    label = f"each pixel's {'standard deviation' if about_spread else 'mean'}, less the model's"
    rows = rows[:_SHOWN]
    captions = [f"row {position}" for position in pool.positions[rows].tolist()]
    return image_view(label, (figures[0] - figures[1])[grid], pool.x[rows, 0][:, grid], captions)


def _by_column(pool: Pool, about_spread: bool) -> list[Tensor]:
    """Each column's mean or standard deviation: the data's, and then the model's."""
    x = pool.x[shown_rows(pool, _MOST_VALUES // (pool.slots * pool.dim))]
    if not about_spread:
        return [side.nanmean((0, 1)) for side in x.tensor_split([1], 1)]
    errors = _less_centres(pool, x)
    return [nan_moments(side, (0, 1))[1].sqrt().flatten() for side in errors.tensor_split([1], 1)]


def _less_centres(pool: Pool, x: Tensor) -> Tensor:
    """x less the model's mean; for a conditional model, less each row's own, rescaled."""
    if not pool.conditional:
        return x - x[:, 1:].nanmean((0, 1))
    return (x - x.nanmean(1, keepdim=True)) * (pool.slots / (pool.slots - 1)) ** 0.5


def _step_runs(pool: Pool) -> list[Area]:
    """The columns of a conditional model may be the steps of a forecast."""
    if not pool.conditional or pixel_grid(pool) is not None:
        return []
    steps = torch.arange(pool.dim, device=pool.x.device).view(pool.event_shape[0], -1)
    cuts = [*range(0, len(steps), ceil_div(len(steps), _MOST_RUNS)), len(steps)]
    runs = [steps[a:b].flatten() for a in cuts for b in cuts if 3 <= b - a < len(steps)]
    return [Area(f"the columns {pool.names[r[0]]} to {pool.names[r[-1]]}", r) for r in runs]


def _area_shape(scope: Scope, area: Area, kind: str, values: Tensor) -> Shape:
    """The location or the scale of all the values in an area."""
    pool = scope.pool

    def spreads() -> Tensor:
        errors = _less_centres(pool, pool.x[..., area.columns])
        squares = sides(errors.square().nanmean(2))
        if pool.conditional and pool.slots > 2:  # a row's mean mixes the two sides' variances
            gap = (squares[:, 0] - squares[:, 1]) / (pool.slots * (pool.slots - 2))
            squares += torch.stack([(pool.slots - 1) * gap, -gap], 1)
        return terms_of(sides(errors.nanmean(2)), squares)

    figure = mean_of(lambda: pool.x[..., area.columns].nanmean(2))
    if kind == "scale":
        figure = Figure(spreads, deviation, RATIO)
    names = tuple(pool.names[index] for index in area.columns.tolist())
    subject = f"a {'value' if pixel_grid(pool) is None else 'pixel'} in {area.name}"
    gaps = less_companions(values)
    worst = (gaps * gaps.mean().sign()).topk(min(_SHOWN, len(gaps))).indices * scope.rows.step
    rows = () if pixel_grid(pool) is None else tuple(pool.positions[worst].tolist())
    view = partial(_view, pool, worst, kind == "scale")
    fault = Fault(kind, names, subject, rows=rows)
    return Shape(fault, values, figure, view, key=area.name, has_places=len(names) == pool.dim)


def _together(scope: Scope) -> Shape:
    """How alike neighbours are, which blur and noise change; and any two columns, on average."""
    pool = scope.pool
    grid = pixel_grid(pool)

    def terms(u: Tensor) -> tuple[Tensor, Tensor]:
        squares = u.square().mean(2)
        if grid is None:
            return (u.sum(2).square() / pool.dim - squares) / (pool.dim - 1), squares
        u = u[..., grid]
        across = (u[..., 1:] * u[..., :-1]).mean((2, 3, 4))
        return (across + (u[..., 1:, :] * u[..., :-1, :]).mean((2, 3, 4))) / 2, squares

    def centred_terms() -> Tensor:
        """Centred in each slot, so that a wrong mean does not pass for a correlation."""
        return terms_of(*terms(pool.u - pool.weighted(pool.u).mean(0)))

    products, squares = terms(pool.u[scope.rows])
    figure = Figure(centred_terms, torch.div, CORRELATION)
    subject = "any two columns, on average," if grid is None else "neighbouring pixels"
    fault = Fault("dependence", pool.names, subject, "" if grid is None else "neighbours")
    first = torch.arange(min(_SHOWN, pool.n), device=products.device)
    shape = Shape(fault, products, figure, partial(_view, pool, first, True), share=1 / 2)
    return shape.adjusted_for(squares, pool.u[scope.rows].mean(2))


def _view(pool: Pool, rows: Tensor, about_spread: bool) -> View:
    grid = pixel_grid(pool)
    if grid is not None:
        return misfit_map(pool, grid, rows, about_spread=about_spread)
    label = "standard deviation" if about_spread else "mean"
    return curve_view(("column", label), range(pool.dim), (*_by_column(pool, about_spread), ()))
