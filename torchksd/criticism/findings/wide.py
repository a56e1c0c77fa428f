"""Findings on many columns at once: all of them, or a channel or a patch of an image."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..pool.points import Pool
from .account import Account
from .pairs import JOINT
from .regions import Contrast, worst_interval
from .shapes import describe_shape
from .tilt import gain, strength_of, tilted_rows
from .views import View, image_view, make_view
from .words import name_rows, number

_FEWEST_PIXELS = 36
_MOST_CHANNELS = 4
_MOST_VALUES = 2**21
_SHOWN = 4


@dataclass(frozen=True)
class Area:
    name: str
    columns: Tensor  # their numbers


def pixel_grid(pool: Pool) -> Tensor | None:
    """The columns' numbers as (channels, height, width), if a row looks like an image."""
    grid = torch.arange(pool.dim, device=pool.x.device).view(pool.event_shape)
    grid = grid[None] if grid.ndim == 2 else grid
    if grid.ndim == 3 and len(grid) > _MOST_CHANNELS >= grid.shape[2]:
        grid = grid.permute(2, 0, 1)
    is_image = grid.ndim == 3 and min(grid.shape[1:]) >= 4 and grid[0].numel() >= _FEWEST_PIXELS
    return grid if is_image and len(grid) <= 4 * _MOST_CHANNELS else None


def areas_of(pool: Pool) -> list[Area]:
    """All the columns; and of an image each channel, and each patch of two grids."""
    areas = [Area("all columns", torch.arange(pool.dim, device=pool.x.device))]
    grid = pixel_grid(pool)
    if grid is None:
        return areas
    areas[0] = Area("the whole image", areas[0].columns)
    if len(grid) > 1:
        colours = [f" ({name}, if RGB)" for name in ("red", "green", "blue")]
        for channel, columns in enumerate(grid):
            colour = colours[channel] if len(grid) == 3 else ""
            areas.append(Area(f"channel {channel}{colour}", columns.flatten()))
    for parts in (2, 4):
        ends = [[size * step // parts for step in range(parts + 1)] for size in grid.shape[1:]]
        for (top, bottom), (left, right) in itertools.product(*map(itertools.pairwise, ends)):
            name = (
                f"the patch of pixel rows {top} to {bottom - 1} and columns {left} to {right - 1}"
            )
            areas.append(Area(name, grid[:, top:bottom, left:right].flatten()))
    return areas


def membership(pool: Pool, areas: list[Area]) -> Tensor:
    """(columns, areas): 1 where a column lies in an area."""
    members = pool.u.new_zeros(pool.dim, len(areas))
    for place, area in enumerate(areas):
        members[area.columns, place] = 1
    return members


def describe_areas(pool: Pool) -> Account:
    """The area whose mean or spread is furthest off."""
    areas = areas_of(pool)
    u = pool.u[tilted_rows(pool)]
    members = membership(pool, areas)
    members /= members.sum(0)
    summaries = torch.stack([u @ members, u.square() @ members], -1)  # (row, slot, area, 2)
    gaps = summaries - summaries.mean(1, keepdim=True)
    z = gaps[:, 0].sum(0).abs() / (gaps[:, 1:].square().mean(1).sum(0) + 1e-9).sqrt()
    place, about_spread = divmod(int(z.nan_to_num(0.0).argmax()), 2)
    area = areas[place]
    tilt = summaries[:, :, place]
    strength = strength_of(pool, tilt, len(areas))
    grid = pixel_grid(pool)
    if grid is None:
        return _describe_all(pool, strength, tilt)
    x = pool.x[
        :: -(-pool.n * pool.slots * len(area.columns) // (8 * _MOST_VALUES)), :, area.columns
    ]
    if about_spread:
        centres = x[:, 1:].nanmean((0, 1))
        observed, expected = (
            math.sqrt(float((part - centres).square().nanmean())) for part in (x[:, 0], x[:, 1:])
        )
        change = f"vary {'more' if observed > expected else 'less'} than the model's"
        figure = "their standard deviation round the model's mean image"
    else:
        observed, expected = float(pool.x[:, 0, area.columns].nanmean()), float(x[:, 1:].nanmean())
        gap = observed - expected
        change = f"are {number(abs(gap))} {'higher' if gap > 0 else 'lower'} than the model's"
        figure = "their mean"
    data, model = (number(value, abs(observed - expected)) for value in (observed, expected))
    misfit = tilt[:, 0, about_spread] * (1 if observed > expected else -1)
    worst = misfit.topk(min(_SHOWN, len(misfit))).indices * tilted_rows(pool).step
    rows = tuple(pool.positions[worst].tolist())
    text = (
        f"In {area.name}, the data's pixels {change}: {figure} is {data}, and the model's is "
        f"{model}. It shows most in {name_rows(rows)}."
    )
    view = misfit_map(pool, grid, worst, about_spread=bool(about_spread))
    names = tuple(pool.names[index] for index in area.columns[:10].tolist())
    return Account(text, view, names, rows, observed, expected, "shape", strength, tilt)


def describe_neighbours(pool: Pool, grid: Tensor, named: tuple[str, ...]) -> Account:
    """How alike neighbouring pixels are, which blur and noise change."""
    u = pool.u[tilted_rows(pool)][..., grid]
    u = u - u.mean(0)  # in each slot, so that a wrong mean does not pass for a correlation
    across = (u[..., 1:] * u[..., :-1]).mean((2, 3, 4))
    down = (u[..., 1:, :] * u[..., :-1, :]).mean((2, 3, 4))
    squares = u.square().mean((2, 3, 4))
    tilt = torch.stack([squares, across, down], -1)
    products = (across + down) / 2
    observed, expected = (
        float(products[:, s].mean() / squares[:, s].mean()) for s in (0, slice(1, None))
    )
    decimals = 2 if abs(observed - expected) > 0.03 else 4
    text = (
        f"Neighbouring pixels have a correlation of {observed:z.{decimals}f}; the model's is "
        f"{expected:z.{decimals}f}. The model's images are too "
        f"{'rough or noisy' if observed > expected else 'smooth or blurred'}."
    )
    misfit = (products / squares)[:, 0].nan_to_num(0.0) * (1 if observed > expected else -1)
    worst = misfit.topk(min(_SHOWN, len(misfit))).indices * tilted_rows(pool).step
    # Blur narrows each pixel too, so this finding counts in full against the pixels' own.
    left = gain(tilt) - gain(tilt[..., :1])
    strength = (
        max(JOINT * left, gain(tilt) if left > 0.1 * gain(tilt) else 0) * pool.n / len(tilt) - 6
    )
    view = misfit_map(pool, grid, worst, about_spread=True)
    return Account(text, view, named, (), observed, expected, "joint", strength, tilt)


def misfit_map(pool: Pool, grid: Tensor, rows: Tensor, *, about_spread: bool = False) -> View:
    """Each pixel's mean or standard deviation, less the model's; and the images of some rows."""
    x = pool.x[:: -(-pool.x.numel() // (8 * _MOST_VALUES))]
    figures = []
    for part in (x[:, :1], x[:, 1:]):
        mean = part.nanmean((0, 1))
        figures.append((part - mean).square().nanmean((0, 1)).sqrt() if about_spread else mean)
    label = f"each pixel's {'standard deviation' if about_spread else 'mean'}, less the model's"
    rows = rows[:_SHOWN]
    captions = [f"row {position}" for position in pool.positions[rows].tolist()]
    return image_view(label, (figures[0] - figures[1])[grid], pool.x[rows, 0][:, grid], captions)


def _describe_all(pool: Pool, strength: float, tilt: Tensor) -> Account:
    x = pool.x[:: -(-pool.x.numel() // _MOST_VALUES)]
    if pool.conditional and pool.slots > 2:
        x = x - x.nanmean(1, keepdim=True)
    gaps = x - x[:, 1:].nanmean((0, 1))
    standard = gaps / gaps[:, 1:].square().nanmean((0, 1)).sqrt()
    standard = standard.nan_to_num(math.nan, math.nan, math.nan).mT.flatten(0, 1)
    label = "all columns, in the model's standard deviations"
    contrast = Contrast(label, standard[:, 0], standard[:, 1:])
    region = worst_interval(contrast)
    sentence = region.sentence(f"lie {contrast.phrase(region.intervals[0])}", "values")
    text = f"Over {label}, {sentence}.{describe_shape(contrast)}"
    view = make_view((label,), contrast.data, contrast.model, region.intervals)
    return Account(
        text, view, (), (), region.data_share, region.model_share, "shape", strength, tilt
    )
