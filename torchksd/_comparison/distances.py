"""The CRPS and the energy score, E‖Z − x‖ − ½E‖Z − Z′‖, in the fair form (Ferro, 2014)."""

import torch
from torch import Tensor

from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._runtime.memory import split
from .._runtime.tensors import running_sum

_PAIRS_PER_PART = 2**21
_MOST_PAIRS = 2**28  # of rows and shared draws, or of two such draws


class RowDistance:
    """Distances between rows. Two labels are 1 apart, and so are a missing cell and a value.

    Plain numbers keep their units. Beside labels or holes they have no common one, so there each
    column is measured in the data's standard deviations.
    """

    def __init__(self, sample: Sample, is_label: Tensor, keeps_missing: bool) -> None:
        x = flatten_rows(sample.x)
        self.is_label = is_label
        self.keeps_missing = keeps_missing
        self.is_plain = not (sample.has_missing_cells or is_label.any())
        self.is_scaled = x.shape[1] > 1 and (not self.is_plain or bool(sample.x_codings))
        self.centre = x.nanmean(0).nan_to_num()
        self.spread = (x - self.centre).square().nanmean(0).sqrt().nan_to_num()

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., p, d) and (..., q, d) to (..., p, q)."""
        distances = torch.cdist(self._numbers(a), self._numbers(b))
        if not self.is_label.any():
            return distances
        ours, theirs = (side[..., self.is_label].nan_to_num(-1.0) for side in (a, b))
        return distances.square_().add_(torch.cdist(ours, theirs, p=0)).sqrt_()

    def _numbers(self, values: Tensor) -> Tensor:
        values = values - self.centre  # or `cdist` would lose digits far from 0
        if self.is_scaled:
            values = values / self.spread.where(self.spread > 0, 1.0)
        values = values.masked_fill(self.is_label, 0)
        holes = [values.isnan().to(values)] * self.keeps_missing
        return torch.cat([values.nan_to_num(0.0), *holes], -1)


def crps(x: Tensor, draws: Tensor) -> Tensor:
    """Of each of the (k, d) cells, from (k, S, d) draws, of which any that is NaN is left out."""
    gaps = (draws - x[:, None]).transpose(1, 2).sort().values  # NaN comes last
    count = (~gaps.isnan()).sum(2)
    gaps = gaps.nan_to_num_(0.0)
    ranks = torch.arange(gaps.shape[2], device=x.device).to(x)
    half_pairs = 2 * gaps @ ranks - (count - 1) * gaps.sum(2)  # Σ over i < j of z₍ⱼ₎ − z₍ᵢ₎
    values = gaps.abs().sum(2) / count - half_pairs / (count * (count - 1))
    return values.where(count > 1, torch.nan)


def energy(x: Tensor, draws: Tensor, usable: Tensor, distance: RowDistance) -> Tensor:
    """Of (k, d) rows, from those of their (k, S, d) draws that are `usable`."""
    values = x.new_empty(len(x))
    for rows in split(len(x), _PAIRS_PER_PART // draws.shape[1] ** 2):
        own, used = draws[rows], usable[rows].to(x)
        count = used.sum(1)
        to_row = (distance(x[rows, None], own)[:, 0] * used).sum(1) / count
        apart = torch.zeros_like(count)
        for some in split(own.shape[1], _PAIRS_PER_PART // own.shape[1]):
            distances = distance(own[:, some], own)
            distances.diagonal(some.start, 1, 2).zero_()
            apart += (used[:, None, some] @ distances @ used[..., None]).flatten()
        values[rows] = (to_row - apart / (2 * count * (count - 1))).where(count > 1, torch.nan)
    return values


def with_shared_draws(
    x: Tensor, draws: Tensor, shares: Tensor, distance: RowDistance | None
) -> tuple[Tensor, float, float]:
    """Each row's score; the variance that the (N, d) draws add to the mean; and about the most
    that they can add to the mean of any rows.

    With no distance, it is the CRPS of each column, averaged.
    """
    if distance is not None:
        draws = draws[: max(1024, min(_MOST_PAIRS // len(x), int(_MOST_PAIRS**0.5)))]
    count = len(draws)
    evenly = draws.new_full((count,), 1 / count)
    apart = _mean_distances(draws, draws, evenly, distance) * count / (count - 1)
    influence = _mean_distances(draws, x, shares, distance) - apart
    values = _mean_distances(x, draws, evenly, distance) - apart.mean() / 2
    return values, float(influence.var()) / count, float(apart.square().mean()) / count


def _mean_distances(
    points: Tensor, others: Tensor, shares: Tensor, distance: RowDistance | None
) -> Tensor:
    if distance is not None:
        parts = split(len(points), _PAIRS_PER_PART // len(others))
        return torch.cat([distance(points[part], others) @ shares for part in parts])
    centre = others[0]
    points = (points - centre).T.contiguous()
    ordered, order = (others - centre).T.contiguous().sort()
    sums = torch.nn.functional.pad(torch.stack([shares[order], shares[order] * ordered]), (1, 0))
    sums = running_sum(sums, 2)
    below = sums.gather(2, torch.searchsorted(ordered, points).expand(2, -1, -1))
    share, moment = 2 * below - sums[..., -1:]  # what lies below, less what lies above
    return (points * share - moment).mean(0)
