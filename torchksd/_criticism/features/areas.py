"""Sets of columns that may share a fault: all of them, or a channel or a patch of an image."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..pool.points import Pool

_FEWEST_PIXELS = 36
_MOST_CHANNELS = 4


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
    areas = [Area("any column", torch.arange(pool.dim, device=pool.x.device))]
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
