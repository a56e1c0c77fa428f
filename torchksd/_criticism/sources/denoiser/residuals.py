"""A denoiser's residuals, and the functions of a noised row that they are set against."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._data.sample import Sample
from ...._predictors.noising import DRAWS, NoisedRows, Noising
from ...._runtime.blocks import deal
from ...._runtime.processes import ONE_PROCESS, Processes
from ...._runtime.seeds import derive, generator
from ...._runtime.workspace import Progress
from ...checks.denoising import spread_by_chance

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
_MOST_BLOCKS = 64
_HIDDEN = 4  # times what one row can add to a residual, over the root of the number of rows
_RANKS = {"context": (4, 16), "region": (4, 16, 48), "dependence": (33,)}


# --------------------------------------------------------------------------------------------------
# The parts of a noised row, and smooth functions of them: random sines and cosines.
#
# They give the corrections that vary from place to place, and the features of the KSD.
# --------------------------------------------------------------------------------------------------


class ChannelGrid:
    """A row as channels on a grid. The columns of a short row are channels with no grid.

    Tensors have the flat row as their last axis. Nothing here depends on the data's values.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._event = event = tuple(sample.x.shape[1:])
        self._channels_last = len(event) >= 3 and event[-1] <= 4 < event[0]
        d = math.prod(event)
        if self._channels_last:
            self._shape = (event[-1], *event[:-1])
        elif len(event) < 3 and d <= _MOST_COLUMNS:
            self._shape = (d,)
        elif len(event) >= 3 or (len(event) == 2 and event[0] <= _MOST_CHANNELS):
            self._shape = event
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
            return self.sample.x_columns[part].name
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


# --------------------------------------------------------------------------------------------------
# How much of the residual r = ε − ε̂ can be predicted from what the network saw.
#
# For a perfect network E[r · h(x_t, t, c)] = 0 for every function h. If h₁, h₂, … are orthonormal,
# adding their best mix to ε̂ lowers the loss by Σ E[r · hₖ]². Each kind of correction below is one
# such set. Rows are dealt into independent blocks, and products of two blocks' sums estimate those
# squares without bias.
# --------------------------------------------------------------------------------------------------


class Correction(NamedTuple):
    """A kind of h.

    The field "bias" is a constant, "noise" is ε̂, "shape" its sign, and "data" the estimate of x.
    Each has a factor of its own in each part of the partition that `detail` names. The fields
    "context", "region" and "dependence" are so many functions of c, of x_t and of ε̂.
    """

    field: str
    detail: str


@dataclass(frozen=True)
class LevelSums:
    """Products of the sums of two blocks are (blocks, blocks), with 0 on the diagonal."""

    products: dict[Correction, Tensor]  # the plainest first
    stein: Tensor  # the same for the KSD, which is not in units of the loss
    totals: dict[Correction, tuple[Tensor, Tensor]]  # in each part: Σ r·h by block, and Σ h·h
    mean_error: Tensor  # of the network's estimates of x, (d,)
    mean_size: Tensor  # of ε̂, without its sign, (d,)


@dataclass(eq=False)
class Residuals:
    """The sums of r·h over each block of rows, for every level and kind of correction."""

    noising: Noising
    layout: ChannelGrid
    groups: Tensor | None = None
    own: slice | None = None  # the rows on which this process runs the network, if not all
    processes: Processes = ONE_PROCESS
    progress: bool = False

    def __post_init__(self) -> None:
        numbers = torch.arange(len(self.noising.x), device=self.noising.x.device)
        groups = numbers if self.groups is None else self.groups
        self._n_groups = int(groups.max()) + 1
        source = generator(derive(self.noising.seed, "blocks"), numbers.device)
        self.block_of = deal(groups, _MOST_BLOCKS, source)
        self.sizes = DRAWS * self.block_of.bincount().double()
        own = numbers if self.own is None else numbers[self.own]
        self.rows = own[self.block_of[own].argsort(stable=True)]
        self.waves = Waves(self.noising, self.layout)

    @cached_property
    def levels(self) -> list[LevelSums]:
        """The network runs here, once for all the checks and findings."""
        count, device = len(self.noising.levels), self.rows.device
        levels = []
        with closing(Progress(self.progress, "Noise levels")) as progress:
            for index in range(count):
                progress.begin(slice(index, index + 1), count)
                shares = self.processes.gather(partial(self._sums, index), device)
                sums, *others = filter(None, shares)  # a process may have no rows
                for other in others:
                    sums = {key: value + other[key] for key, value in sums.items()}
                levels.append(self._products(sums))
                progress.reach(1.0)
        return levels

    def _sums(self, index: int) -> dict[tuple[str, ...], Tensor]:
        """Over this process's draws at one level, by block."""
        sums: dict[tuple[str, ...], Tensor] = {}

        def entry(key: tuple[str, ...], like: Tensor, *shape: int) -> Tensor:
            if key not in sums:
                sums[key] = like.new_zeros(shape)
            return sums[key]

        for draws in self.noising.draws(index, self.rows, self.processes.rank):
            blocks = self.block_of[draws.rows]
            r = self._residual(draws)
            error = (draws.sigma / draws.alpha).float().flatten() @ r.flatten(0, 1)
            entry(("error",), r, len(error)).add_(error)
            entry(("size",), r, len(error)).add_(draws.predicted.abs().flatten(0, 1).sum(0))
            for kind, (products, squares) in self._by_part(draws, r).items():
                width = len(squares)
                entry((*kind, "r·h"), r, len(self.sizes), width).index_add_(0, blocks, products)
                entry((*kind, "h·h"), r, width).add_(squares)
            present, counts = blocks.unique_consecutive(return_counts=True)
            present, lengths = present.tolist(), (DRAWS * counts).tolist()
            for field, (waves, others) in self.waves.of(draws, r).items():
                moments = entry((field,), r, len(self.sizes), waves.shape[1], others.shape[1])
                pieces = zip(present, waves.T.split(lengths, 1), others.split(lengths), strict=True)
                for block, left, right in pieces:
                    moments[block].addmm_(left, right)
        return sums

    def _residual(self, draws: NoisedRows) -> Tensor:
        """ε − ε̂, plus a little of the other pair's noise, which x_t says nothing of.

        Near sharp modes, many tiny residuals of one sign balance a few large ones. A sample that
        lacks those would reject a true model. The added noise hides what they would balance.
        """
        rare_size = (_HIDDEN * self.noising.extent * draws.alpha / draws.sigma).clamp_max(2)
        other = draws.noise[:, [1, 0, 1, 2]]  # with these signs it cancels for no h, odd or even
        r = (draws.noise - draws.predicted).addcmul_(other, rare_size / self._n_groups**0.5)
        return r.float()

    def _by_part(self, draws: NoisedRows, r: Tensor) -> dict[Correction, tuple[Tensor, Tensor]]:
        """Each row's Σ r·h in each part, and the Σ h·h of all these rows."""
        layout = self.layout
        found = {}
        totals, counts = r.sum(1), r.new_full(r.shape[2:], DRAWS * len(r))
        for name in layout.partitions + ["cell"] * layout.is_grid:
            found[Correction("bias", name)] = layout.total(totals, name), layout.total(counts, name)
        data = (draws.noised / draws.sigma).sub_(draws.predicted)  # the estimate of x, times α/σ
        r_pyramid = layout.pyramid(r) if layout.has_bands else []
        noise = draws.predicted.float()
        for field, h in ("noise", noise), ("data", data.float()), ("shape", noise.sign()):
            products, squares = (r * h).sum(1), h.square().flatten(0, 1).sum(0)
            for partition in layout.partitions:
                by_part = layout.total(products, partition), layout.total(squares, partition)
                found[Correction(field, partition)] = by_part
            if layout.has_bands and field != "shape":
                h_pyramid = layout.pyramid(h)
                products, squares = _by_band(r_pyramid, h_pyramid), _by_band(h_pyramid, h_pyramid)
                found[Correction(field, "band")] = products, squares.sum(0)
        return found

    def _products(self, sums: dict[tuple[str, ...], Tensor]) -> LevelSums:
        """From the sums of all the processes, with each h scaled to a mean square of 1."""
        count = float(self.sizes.sum())
        products, totals = {}, {}
        for kind in (Correction(*key[:2]) for key in sums if key[-1] == "r·h"):
            by_block, squares = sums[(*kind, "r·h")], sums[(*kind, "h·h")]
            factors = torch.where(squares > 1e-6 * squares.max(), count / squares, 0).sqrt()
            scaled = by_block * factors
            products[kind] = (scaled @ scaled.T).double().fill_diagonal_(0)
            totals[kind] = by_block, squares
        for field, ranks in _RANKS.items():
            if (field,) in sums:
                affordable = [min(rank, max(4, self._n_groups // 6)) for rank in ranks]
                by_rank = smooth_products(sums[(field,)], self.waves.width, affordable)
                products |= {Correction(field, str(rank)): by_rank[rank] for rank in by_rank}
        stein = stein_products(sums[("region",)], self.waves)
        return LevelSums(products, stein, totals, sums[("error",)] / count, sums[("size",)] / count)


def _by_band(first: list[Tensor], second: list[Tensor]) -> Tensor:
    """(k, bands), from two pyramids."""
    products = torch.stack([(a * b).sum((1, 2)) for a, b in zip(first, second, strict=True)], 1)
    return -products.diff(append=torch.zeros_like(products[:, :1]))


class Excess(NamedTuple):
    """In nats a row: the variational bound is the integral of the loss over log(σ/α)."""

    total: float
    error: float
    by_level: Tensor
    errors: Tensor


def excess_loss(residuals: Residuals) -> Excess:
    """A U-statistic over the blocks (Hoeffding, 1948), with its standard error by the jackknife.

    With S_b the sums of r·h over the n_b draws of block b, a level of width w in log(σ/α) adds

        w · Σ_{a ≠ b} S_a·S_b / Σ_{a ≠ b} n_a·n_b,

    for the kind of correction that gains the most.
    """
    sizes = residuals.sizes
    pairs_by_block = sizes * (sizes.sum() - sizes)
    pairs = pairs_by_block.sum()
    estimates, without_each = [], []
    for level, sums in zip(residuals.noising.levels, residuals.levels, strict=True):
        products = float(level.widths.sum()) * torch.stack(list(sums.products.values()))
        chance = spread_by_chance(products)[:, None, None]
        by_block = products.sum(-1, keepdim=True)
        total = by_block.sum(1, keepdim=True)
        # The largest of several estimates overstates the excess, so each pair of blocks takes
        # the corrections that do best on all the other blocks.
        without_pair = total - 2 * (by_block + by_block.mT - products)
        estimates.append((_shares(without_pair, chance) * products).sum() / pairs)
        without_block = total - 2 * by_block
        mixed = (_shares(without_block, chance) * without_block).sum(0)[:, 0]
        without_each.append(mixed / (pairs - 2 * pairs_by_block))
    by_level, replicates = torch.stack(estimates), torch.stack(without_each)
    error, errors = _jackknife(replicates.sum(0)), _jackknife(replicates)
    return Excess(float(by_level.sum()), float(error), by_level, errors)


def _shares(gains: Tensor, chance: Tensor) -> Tensor:
    """Nearly all for the largest gain that is beyond chance. An abrupt choice would be noisier."""
    sure_gains = chance * torch.nn.functional.softplus(gains / chance - 1)
    return (4 * sure_gains.log()).softmax(0).nan_to_num()


def _jackknife(replicates: Tensor) -> Tensor:
    """The standard error, from the estimates that leave out each block in turn."""
    return ((replicates.shape[-1] - 1) * replicates.var(-1, correction=0)).sqrt()
