"""The `density` check: are the rows as probable as the model's own draws?"""

import math
from functools import partial
from statistics import NormalDist

import torch
from torch import Tensor

from ..features.waves import SMOOTH, waves
from ..findings.account import Account
from ..findings.regions import Contrast, deviance, quantiles, sizes_of
from ..findings.tilt import strength_of, tilt_of
from ..findings.views import Interval, View, make_view
from ..findings.wide import misfit_map, pixel_grid
from ..findings.words import name_rows, two_shares
from ..pool.picks import Picks
from ..pool.points import Pool
from .check import Check, Skip, Statistic

_LOWEST = tuple(NormalDist().inv_cdf(share) for share in (0.001, 0.005, 0.02))
_SHARES = [0.0, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9]
_THIN = 0.2
_FEW = 0.05  # of the rows
_MOST_NAMED = 1000
_WRONGLY_NAMED = 0.1  # the expected share of the rows named
WIDTH = 2 * len(SMOOTH) + len(_LOWEST)


def check_density(pool: Pool, picks: Picks) -> list[Statistic]:
    """The largest squared z-score of the waves of log p, and of its being among the lowest."""
    if pool.log_density is None:
        raise Skip("the model has no density")
    z = picks.z_scores(partial(features, pool), WIDTH)
    smooth, lowest = z.split([2 * len(SMOOTH), len(_LOWEST)], 1)
    # Too few rows in a rare set is hardly ever evidence.
    squares = torch.cat([smooth, lowest.clamp_min(0)], 1).square()
    return [Statistic(squares.amax(1), 1.0, partial(_explain, pool))]


def features(pool: Pool, rows: slice) -> Tensor:
    scores = pool.density_scores[rows]
    return torch.cat([waves(scores), (scores < scores.new_tensor(_LOWEST)).float()], -1)


def _explain(pool: Pool) -> Account:
    contrast = log_densities(pool)
    limits = quantiles(contrast.model, _SHARES)
    data, model = (
        torch.stack([(part < limit).double().mean() for limit in limits])
        for part in (contrast.data, contrast.model)
    )
    gaps = deviance(data, model, sizes_of(contrast))
    worst = int(gaps.argmax())
    limit = float(limits[worst])
    below = float(data[worst]), float(model[worst])
    if below[1] > _THIN:
        part, interval, shares = "densest", (limit, math.inf), (1 - below[0], 1 - below[1])
    else:
        part, interval, shares = "thinnest", (-math.inf, limit), below
    words = two_shares(*shares)
    text = (
        f"{words[0]} of {pool.unit} lie in the {part} part of the model, where it puts {words[1]}."
    )
    named = improbable_rows(pool)
    rows = tuple(pool.positions[named].tolist())
    are_junk = 0 < len(rows) < _FEW * pool.n and below[1] < _FEW and below[0] < 2 * _FEW
    if are_junk:
        text += f" Look at {name_rows(rows)}: they are junk, or the model misses them."
    else:
        text += _advice(pool, rows, *below)
    scores = pool.density_scores
    tilt = tilt_of(pool, contrast.points < limit, scores)
    # Nearly any fault moves the density, so it leads only where the rest say little.
    full = max(0.0, strength_of(pool, tilt, len(_SHARES)))
    strength = full / 2 if are_junk else math.sqrt(full)
    return Account(
        text, view_rows(pool, named, (interval,)), (), rows, *shares, "density", strength, tilt
    )


def log_densities(pool: Pool) -> Contrast:
    values = pool.relative_log_density
    values = values - values[:, 1:].median()
    return Contrast("log density, less that of a typical draw", values[:, 0], values[:, 1:])


def improbable_rows(pool: Pool) -> Tensor:
    """The least probable first, by Benjamini and Hochberg's rule on their ranks among the draws."""
    contrast = log_densities(pool)
    lowest, rows = contrast.data.topk(min(pool.n, _MOST_NAMED), largest=False)
    draws = contrast.model.flatten()
    lowest_draws = draws.topk(min(len(draws), _MOST_NAMED * pool.slots), largest=False).values
    pvalues = (1 + torch.searchsorted(lowest_draws, lowest, right=True)) / (1 + len(draws))
    counts = torch.arange(1, len(rows) + 1, device=rows.device)
    return rows[: int((counts * (pvalues <= _WRONGLY_NAMED * counts / pool.n)).max())]


def view_rows(pool: Pool, rows: Tensor, region: tuple[Interval, ...] = ()) -> View:
    """A few rows among the rest: in the plane if the data are, and else by their density."""
    grid = pixel_grid(pool)
    if grid is not None and len(rows):
        return misfit_map(pool, grid, rows)
    if pool.dim == 2 and not pool.conditional and 0 < len(rows) < _FEW * pool.n:
        return make_view(pool.names, pool.x[:, 0], pool.x[:, 1:], marked=pool.x[rows, 0])
    contrast = log_densities(pool)
    marked = contrast.data[rows[:20]]
    return make_view((contrast.label,), contrast.data, contrast.model, region, marked)


def _advice(pool: Pool, rows: tuple[int, ...], data: float, model: float) -> str:
    """`data` and `model` are the shares below the limit."""
    least = f" Least probable: {name_rows(rows[:5])}." if rows and data > model else ""
    if all(map(pool.is_label, range(min(pool.dim, 8)))):
        way = "less" if data > model else "more"
        return f" The data are {way} probable than its own draws.{least}"
    if data > model:
        if model > _THIN:
            return f" The model's peaks are too high, or in the wrong place.{least}"
        return f" The model is too narrow, or misses part of the data.{least}"
    if model > _THIN:
        return " The data gather at its peaks more than its own draws do."
    return " The model has tails, or stray mass, that the data lack."


CHECK = Check(
    "density",
    "whether the rows are as probable as the model's draws",
    (Pool, Picks),
    check_density,
    weight=1.5,
)
