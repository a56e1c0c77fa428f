"""The form for a Gaussian kernel on each column alone, in one pass over the rows.

Component j of a row's element is Yⱼ·k(zⱼ,·) + v·k′(zⱼ,·), so Q is a sum over the columns. In one
column the kernel is an integral of products of bumps, which the trapezoid rule makes a short sum:

    exp(−(z − z′)²/2) = √(2/π) ∫ exp(−(z − t)²)·exp(−(z′ − t)²) dt ≈ Σₜ ψₜ(z)·ψₜ(z′).

With knots t at a step h, the error is 2·exp(−π²/2h²). Only the knots near some row are needed, so a
far row adds a few and no more. Any step gives a valid Stein kernel.
"""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from .._runtime.blocks import BlockTile
from .._runtime.tensors import thin
from .._runtime.workspace import Workspace
from ..kernels._base import Columns
from ..kernels._radial import decay
from .features import Embedded, LinearTerm
from .pairwise import sum_tiles
from .terms import ALL, Image, LazyField, Locations, Sums

_FINE_STEP = 0.4  # exact to rounding
_ROUGH_STEP = 1.0  # right to 1.5%, with far fewer knots
_CONTEXT_AXES = 3
_ROWS_FOR_AXES = 500
_NOWHERE = 1e6  # so far beyond a column's last knot that no row is near


class ColumnTerm(LinearTerm):
    """Its sums keep a last axis, with an entry for each column. No row is loose.

    A Gaussian kernel on the context would cost every pair of rows. In its place stands the mean of
    1 and of cos(u − u′), for the context's place u along each of its leading principal axes.
    """

    def __init__(
        self, part: Columns, at: Locations, dtype: torch.dtype, workspace: Workspace, rough: bool
    ) -> None:
        super().__init__(part.frame(at.for_frame()), at, dtype, workspace)
        self.n_bases = self.dim
        self.step = _ROUGH_STEP if rough else _FINE_STEP
        self.knots = _knots(self.z.detach(), self.step, workspace)
        self.width = self.knots.shape[-1]
        if self.context is not None:
            self.axes = _leading_axes(self.context.detach()[at.typical])
            self.width *= 1 + 2 * self.axes.shape[1]
        self.features_per_row = self.dim * self.width
        self.fewest_rows = min(self.width, 64)  # with fewer, adding up costs more than the product
        self.loose = self.z.new_empty(0, dtype=torch.long)
        self.own_trace = self.z.new_full((), self.dim)  # 1 for each column
        self.counted = self.z.new_ones(self.dim, dtype=torch.float64)  # 0 for a column left out

    def only(self, column: int) -> Self:
        """The term of one column."""
        term = copy.copy(self)
        term.counted = (torch.arange(self.dim, device=self.z.device) == column).double()
        return term

    def bytes_per_multiplier(self) -> int:
        return 2 * self.n + self.z.element_size() * self.features_per_row + 48 * self.dim

    def by_part(self, by_coordinate: Tensor) -> Tensor:
        return by_coordinate

    def weighted(self, off: Tensor, on: Tensor) -> Sums:
        weights = self.frame.weight[..., None] * self.counted
        return Sums(weights * off.double(), weights * on.double())

    def apply_own(self, y: Tensor, v: Tensor) -> Image:
        return self._outward(self.local(y) * self.counted[:, None], self.counted.sum() * v)

    def local_image(self, fields: Embedded, rows: slice, loose_own: bool) -> tuple[Tensor, Tensor]:
        total = self._counted(fields)
        values, divergence = [], []
        for bumps, slopes in map(self.basis_at, self.tiles(len(total) * (self.dim + 1), rows)):
            values.append(torch.einsum("bdw,idw->bdi", total, bumps))
            divergence.append(total.flatten(1) @ slopes.flatten(1).T)
        return torch.cat(values, -1), torch.cat(divergence, -1)

    def core(self, scores: Tensor, rows: slice, columns: slice) -> Tensor:
        """A block of h(xᵢ, xⱼ)."""
        weights = (self.frame.weight * self.counted).to(self.dtype)[:, None]
        left = (weights * self._elements(scores, rows)).flatten(1)
        parts = self.tiles(0, columns)
        return torch.cat([left @ self._elements(scores, part).flatten(1).T for part in parts], 1)

    def core_sums(self, scores: Tensor) -> Sums:
        """The sums of h off and on the diagonal; differentiable, and batched over samples."""

        def part(term: ColumnTerm, scores: Tensor, rows: slice) -> Tensor:
            return term._elements(scores, rows).sum(-3)

        graph_bytes = 64 * self.features_per_row * self.n
        total = sum_tiles(part, self, scores, lambda: zip(self.tiles(0)), graph_bytes)
        on = self.own_sums(self.local(scores), scores.new_full((), self.n))
        return self.weighted(total.square().sum(-1) - on, on)

    def multiplier_sums(self, scores: Tensor, multipliers: Tensor) -> list[Sums]:
        """The fields (ε·scores, ε) need only one product for each tile."""
        products = self.z.new_zeros(len(multipliers), self.features_per_row)
        on = scores.new_zeros(len(multipliers), self.dim)
        for rows in self.tiles(len(multipliers)):
            signs = multipliers[:, rows].to(self.dtype)
            products.addmm_(signs, self._elements(scores, rows).flatten(1))
            on += signs.square() @ (self.local(scores[rows]).square().T + 1)
            self.workspace.progress.reach(rows.stop / self.n)
        whole = products.square_().unflatten(1, (self.dim, -1)).sum(-1)
        return [self.weighted(whole - on, on)]

    def coordinate_sums(self, scores: Tensor) -> Sums:
        return self.core_sums(scores)

    def components(self, scores: Tensor, directions: Tensor) -> Tensor:
        """Each row's element along each column's (d, r, width) directions, as (d, n, r)."""
        by_column = (self._elements(scores, rows).transpose(0, 1) for rows in self.tiles(0))
        return torch.cat([elements @ directions.mT for elements in by_column], 1)

    def witness(self, at: Locations, field: LazyField, size: int) -> Tensor:
        points, context = self._place(at)
        total = self._counted(self.embed(field, size).fields)
        bumps = (self._basis(points, context, p)[0] for p in self.tiles(0, slice(0, len(points))))
        values = torch.cat([torch.einsum("bdw,idw->bdi", total, each) for each in bumps], -1)
        return self.frame.pull(values.double()).mT

    def basis_at(self, rows: slice) -> Tensor:
        return self._basis(self.z, self.context, rows)

    def add_products(self, products: Tensor, basis: Tensor, y: Tensor, v: Tensor) -> None:
        bumps, slopes = basis
        total = (v.to(self.dtype) @ slopes.flatten(1)).view(products.shape)
        products += total.add_((y.transpose(0, 1) @ bumps.transpose(0, 1)).transpose(0, 1))

    def basis_sums(
        self, tile: BlockTile, y: Tensor, v: Tensor, features: Tensor, coordinates: slice = ALL
    ) -> tuple[Tensor, Tensor]:
        context = None if self.context is None else tile.take(self.context)
        bumps, rates = self._bumps(tile.take(self.z), coordinates)
        elements = rates.mul_(v[..., None, None]).add_(y.mT[..., None]).mul_(bumps)
        by_feature = features @ self._in_context(bumps, context).flatten(2)
        by_feature = by_feature.unflatten(2, (y.shape[1], self.width)).transpose(1, 2)
        return self._in_context(elements, context).sum(1), by_feature

    def _counted(self, fields: Embedded) -> Tensor:
        return (fields.products * self.counted[:, None]).to(self.dtype)

    def _elements(self, scores: Tensor, rows: slice) -> Tensor:
        """sψ + ψ′ at some rows, of shape (..., rows, d, width)."""
        bumps, rates = self._bumps(self.z[..., rows, :])
        elements = bumps * (rates + self.local(scores[..., rows, :]).mT[..., None])
        return self._in_context(elements, self.context, rows)

    def _basis(self, points: Tensor, context: Tensor | None, rows: slice) -> Tensor:
        """ψ and ψ′ at some rows of (..., n, d) points, stacked as (2, ..., rows, d, width)."""
        bumps, rates = self._bumps(points[..., rows, :])
        return self._in_context(torch.stack([bumps, rates.mul_(bumps)]), context, rows)

    def _bumps(self, z: Tensor, columns: slice = ALL) -> tuple[Tensor, Tensor]:
        """ψ and ψ′/ψ, of shape (..., rows, d, knots)."""
        rates = 2 * self.knots[..., columns, :] - 2 * z[..., columns, None]
        log_height = z.new_full((), math.log(self.step * (2 / math.pi) ** 0.5) / 2)
        return decay(torch.addcmul(log_height, rates, rates, value=-0.25)), rates

    def _in_context(self, basis: Tensor, context: Tensor | None, rows: slice = ALL) -> Tensor:
        """Each function of the basis, times each of the context's features."""
        if context is None:
            return basis
        places = context[rows] @ self.axes
        waves = torch.cat([torch.ones_like(places[..., :1]), places.cos(), places.sin()], -1)
        waves = waves / (1 + places.shape[-1]) ** 0.5
        return (basis[..., None, :] * waves[..., None, :, None]).flatten(-2)


def _knots(z: Tensor, step: float, workspace: Workspace) -> Tensor:
    """The multiples of `step` near each column's values: (..., n, d) to (..., 1, d, knots)."""
    reach = int(math.pi / (2 * step**2))  # in steps; a farther knot adds less than the error
    by_column = z.movedim(-2, -1).flatten(0, -2)
    parts = workspace.slices_per_pass(len(by_column), 64 * z.shape[-2])
    found = [_neighbours((by_column[part] / step).round(), reach) for part in parts]
    count = max(each.shape[1] for each in found)
    filled = [
        torch.cat([each, (each[:, -1:] + _NOWHERE).expand(-1, count - each.shape[1])], 1)
        for each in found
    ]
    return (step * torch.cat(filled)).view(*z.shape[:-2], 1, z.shape[-1], count).to(z.dtype)


def _neighbours(cells: Tensor, reach: int) -> Tensor:
    """The integers within `reach` of any in a row of `cells`. A short list counts on upwards."""
    cells = cells.contiguous().double().nan_to_num(0.0).sort(1).values
    # Where each cell would lie if every long gap were closed up.
    places = cells.diff(dim=1, prepend=cells[:, :1]).clamp_max_(2 * reach + 1).long().cumsum(1)
    slots = torch.arange(-reach, int(places.max()) + reach + 1, device=cells.device)
    nearest = torch.searchsorted(places, (slots - reach).repeat(len(cells), 1))
    return (cells - places).gather(1, nearest.clamp_max(cells.shape[1] - 1)) + slots


def _leading_axes(context: Tensor) -> Tensor:
    """The (c, axes) map from a centred context to its leading principal components, of sd 1."""
    rows = thin(context, at_most=_ROWS_FOR_AXES)
    _, spreads, directions = torch.linalg.svd(rows / len(rows) ** 0.5, full_matrices=False)
    # Columns that repeat each other leave an axis with no spread, which is given no length.
    lengths = torch.where(spreads > 1e-3 * spreads[0], 1 / spreads, 0.0)
    return (directions.T * lengths)[:, :_CONTEXT_AXES]
