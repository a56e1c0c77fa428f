"""The parts of a noised row, and smooth functions of them: random sines and cosines.

They give the corrections that vary from place to place, and the features of the KSD.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...._data.sample import Sample
from ...._predictors.noising import DRAWS, NoisedRows, Noising
from ...._runtime.seeds import derive, generator

_MOST_COLUMNS = 256  # a longer row is taken as a signal
_MOST_COARSE = 128  # numbers in a row's coarse version
_MOST_CHANNELS = 16
_BANDS = ("fine detail", "medium detail", "coarse detail")
_PATCHES = (
    *("top left", "top", "top right"),
    *("left", "centre", "right"),
    *("bottom left", "bottom", "bottom right"),
)
_FREQUENCIES = 48
_SLOWEST, _FASTEST = 0.7, 6.0  # frequencies, for points whose variances add up to 1
_FLATTEST = 1e-5  # a smaller share of the variance may be rounding error
_FOLDS = 3
_MOST_PAIRED = 64  # columns; with more, their pairs cost much and show little


class ChannelGrid:
    """A row as channels on a grid. The columns of a short row are channels with no grid.

    Tensors have the flat row as their last axis. Nothing here depends on the data's values.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        event = sample.x.shape[1:]
        self._event = tuple(event)
        self._channels_last = len(event) >= 3 and event[-1] <= 4 < event[0]
        d = math.prod(event)
        if self._channels_last:
            self._shape = (event[-1], *event[:-1])
        elif len(event) < 3 and d <= _MOST_COLUMNS:
            self._shape = (d,)
        elif len(event) >= 3 or (len(event) == 2 and event[0] <= _MOST_CHANNELS):
            self._shape = tuple(event)
        else:
            self._shape = (1, *event)
        channels, *grid = self._shape
        self.is_grid = bool(grid)
        self.partitions = ["whole", *["channel"] * (channels > 1)]
        self.has_bands = len(event) > 1 and max(grid, default=0) >= 4
        if len(grid) == 2 and min(grid) >= 3:
            places = (torch.arange(side, device=sample.x.device) for side in grid)
            down, across = ((6 * place + 3) // (2 * len(place)) for place in places)
            self._patch_of = (3 * down[:, None] + across).flatten()
            self.partitions.append("patch")

    def total(self, values: Tensor, partition: str) -> Tensor:
        """(..., d) to (..., parts): the sum over each part."""
        if partition == "whole":
            return values.sum(-1, keepdim=True)
        if partition == "cell" or not self.is_grid:
            return values
        by_channel = self._shaped(values).flatten(values.ndim)
        if partition == "channel":
            return by_channel.sum(-1)
        totals = values.new_zeros(*values.shape[:-1], len(_PATCHES))
        return totals.index_add_(-1, self._patch_of, by_channel.sum(-2))

    def pyramid(self, values: Tensor) -> list[Tensor]:
        """The values, and those halved once and twice. Their products differ by one band's."""
        versions = [self._shaped(values)]
        for _ in _BANDS[1:]:
            versions.append(_halved(versions[-1], len(self._shape) - 1))
        return [version.flatten(values.ndim - 1) for version in versions]

    def coarse(self, values: Tensor) -> Tensor:
        """An orthonormal projection on about a hundred numbers at most."""
        if not self.is_grid:
            return values if self._shape[0] <= _MOST_COARSE else _halved(values, 1)
        shaped, rank = self._shaped(values), len(self._shape)
        while shaped.shape[-rank:].numel() > max(_MOST_COARSE, self._shape[0]):
            shaped = _halved(shaped, rank - 1)
        return shaped.flatten(-rank)

    def name(self, partition: str, part: int) -> str:
        """A part as a sentence names it."""
        if partition == "whole":
            return ""
        if partition == "band":
            return _BANDS[part]
        if partition == "patch":
            return f"the {_PATCHES[part]}"
        if self.is_column(partition):
            return self.sample.x_columns()[part].name
        return f"channel {part}"

    def is_column(self, partition: str) -> bool:
        return partition == "cell" or (partition == "channel" and not self.is_grid)

    def _shaped(self, values: Tensor) -> Tensor:
        if self._channels_last:
            return values.unflatten(-1, self._event).movedim(-1, -len(self._event))
        return values.unflatten(-1, self._shape)


def _halved(values: Tensor, axes: int) -> Tensor:
    """Haar's step: along each of the last few axes, the sum of two neighbours over √2."""
    for axis in range(-axes, 0):
        if half := values.shape[axis] // 2:
            pairs = values.narrow(axis, 0, 2 * half).unflatten(axis, (half, 2))
            values = (pairs.select(axis, 0) + pairs.select(axis, 1)).mul_(0.5**0.5)
    return values


class Waves:
    """Random Fourier features of the coarse x_t and of the context (Rahimi and Recht, 2007).

    They are sin(ω·u) / s and cos(ω·u) / s, where ω is normal with a scale s, for many scales.
    """

    def __init__(self, noising: Noising, layout: ChannelGrid) -> None:
        self._layout = layout
        coarse = layout.coarse(noising.flat)
        self._mean, self._variance = coarse.mean(0), coarse.var(0).sum()
        self.width = coarse.shape[1]
        like: dict[str, Any] = {"dtype": torch.float32, "device": coarse.device}
        source = generator(derive(noising.seed, "waves"), coarse.device)
        scales = torch.logspace(math.log10(_SLOWEST), math.log10(_FASTEST), _FREQUENCIES, **like)
        self.amplitudes = 1 / scales
        self.frequencies = scales * torch.randn(self.width, _FREQUENCIES, generator=source, **like)
        self.context: Tensor | None = None  # (n, c), with variances that add up to 1
        if noising.context is not None:
            context = noising.context.reshape(len(coarse), -1).double()
            context = ((context - context.mean(0)) / context.std(0)).nan_to_num(0, 0, 0)
            self.context = (context / context.shape[1] ** 0.5).float()
            slopes = scales * torch.randn(context.shape[1], _FREQUENCIES, generator=source, **like)
            self._context_phases = self.context @ slopes

    def points(self, draws: NoisedRows) -> tuple[Tensor, Tensor]:
        """The coarse x_t, centred and divided by its spread; and that spread."""
        spread = (draws.alpha**2 * self._variance + draws.sigma**2 * self.width).sqrt()
        gaps = self._layout.coarse(draws.noised) - draws.alpha * self._mean
        return gaps.div_(spread).float(), spread

    def of(self, draws: NoisedRows, r: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """By field, the waves φ at each draw, and what they multiply: φ, r and then the score."""
        points, spread = self.points(draws)
        phases = points @ self.frequencies
        r = self._layout.coarse(r)
        predicted = self._layout.coarse(draws.predicted).float()
        score = predicted * (-spread / draws.sigma).float()
        found = {"dependence": _joined([predicted], [r])} if 1 < self.width <= _MOST_PAIRED else {}
        if self.context is not None:
            own = self._context_phases[draws.rows, None].expand(-1, DRAWS, -1)
            found["context"] = _joined(self._at(2 * own), [r])  # faster, to tell labels apart
            phases += own
        return found | {"region": _joined(self._at(phases), [r, score])}

    def _at(self, phases: Tensor) -> list[Tensor]:
        return [self.amplitudes * phases.sin(), self.amplitudes * phases.cos()]


def _joined(functions: list[Tensor], others: list[Tensor]) -> tuple[Tensor, Tensor]:
    """φ, which starts with a constant; and φ followed by the others."""
    functions = [torch.ones_like(others[0][..., :1]), *functions]
    joined = torch.cat(functions + others, -1).flatten(0, 1)
    return joined[:, : sum(part.shape[-1] for part in functions)], joined


def smooth_products(moments: Tensor, width: int, ranks: Sequence[int]) -> dict[int, Tensor]:
    """For each rank, the products of two blocks' Σ r·h, over so many principal components h of φ.

    `moments` has each block's Σ φ ⊗ (φ, r). The components are cross-fitted: each third of the
    blocks chooses them for the other two. Those chosen on the rows that they are tested on would
    be correlated with the residuals, since each row has several draws.
    """
    count, size = moments.shape[:2]
    ranks = sorted({min(rank, size) for rank in ranks})
    fold_of = torch.arange(count, device=moments.device) % _FOLDS
    squares = torch.stack([moments[fold::_FOLDS, :, :size].sum(0) for fold in range(_FOLDS)])
    maps = _components(squares.double(), ranks[-1]).float()
    products = moments.new_zeros(len(ranks), count, count)
    uses = moments.new_zeros(count, count)
    for fold in range(_FOLDS):
        tested = (fold_of != fold).nonzero()[:, 0]
        totals = maps[fold] @ moments[tested, :, size : size + width]
        for tier, (start, stop) in enumerate(zip([0, *ranks], ranks, strict=False)):
            part = totals[:, start:stop].flatten(1)
            products[tier, tested[:, None], tested] += part @ part.T
        uses[tested[:, None], tested] += 1
    products = products.cumsum(0).div_(uses).double()
    return {rank: found.fill_diagonal_(0) for rank, found in zip(ranks, products, strict=True)}


def _components(squares: Tensor, rank: int) -> Tensor:
    """From each fold's Σ φφᵀ, the (rank, size) map to the constant and its leading components.

    They are scaled to variance 1 on the other folds. Making them exactly orthogonal there would
    bring the correlation back, so those that overlap only share their weight.
    """
    own = squares / squares[:, :1, :1]
    means = own[:, :1, 1:]
    variances, axes = torch.linalg.eigh((own[:, 1:, 1:] - means.mT * means).float())
    varies = variances > _FLATTEST * own[:, 1:, 1:].diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
    axes = (axes * varies[:, None]).flip(-1)[..., : rank - 1].double()
    basis = squares.new_zeros(*squares.shape[:2], rank)
    basis[:, 0, 0] = 1
    basis[:, :, 1:] = torch.cat([-means @ axes, axes], 1)
    others = squares.sum(0) - squares
    gram = basis.mT @ (others / others[:, :1, :1]) @ basis
    scales = gram.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num(0, 0)
    overlaps = (gram * scales[:, None] * scales[..., None]).square().sum(1).clamp_min(1)
    return (scales * overlaps.rsqrt())[..., None] * basis.mT


def stein_products(moments: Tensor, waves: Waves) -> Tensor:
    """The KSD of the noised rows, with the waves φ as its kernel's features.

    The network's score is s = −ε̂/σ, and Stein's identity says that E[φ ⊗ s + ∇φ] = 0 if it is
    right. These are the products of two blocks' sums of that.
    """
    sines, cosines = moments[:, 1:, 0].chunk(2, 1)
    slopes = torch.cat([cosines, -sines], 1)[..., None]
    with_score = moments[:, 1:, -waves.width :]
    features = torch.addcmul(with_score, slopes, waves.frequencies.T.repeat(2, 1))
    # Fast waves have steep slopes, whose noise would drown the rest.
    features = features.mul_(waves.amplitudes.repeat(2)[:, None]).flatten(1)
    return (features @ features.T).double().fill_diagonal_(0)
