"""How much of the residual r = ε − ε̂ can be predicted from what the network saw.

For a perfect network E[r · h(x_t, t, c)] = 0 for every function h. If h₁, h₂, … are orthonormal,
adding their best mix to ε̂ lowers the loss by Σ E[r · hₖ]². Each kind of correction below is one
such set. Rows are dealt into independent blocks, and products of two blocks' sums estimate those
squares without bias.
"""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._predictors.noising import DRAWS, NoisedRows, Noising
from ...._runtime.blocks import deal
from ...._runtime.processes import ONE_PROCESS, Processes
from ...._runtime.seeds import derive, generator
from ...._runtime.workspace import Progress
from ...checks.denoising import spread_by_chance
from .layout import ChannelGrid, Waves, smooth_products, stein_products

_MOST_BLOCKS = 64
_HIDDEN = 4  # times what one row can add to a residual, over the root of the number of rows
_RANKS = {"context": (4, 16), "region": (4, 16, 48), "dependence": (33,)}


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


class Residuals:
    """The sums of r·h over each block of rows, for every level and kind of correction."""

    def __init__(
        self,
        noising: Noising,
        layout: ChannelGrid,
        groups: Tensor | None = None,
        own: slice = slice(None),
        processes: Processes = ONE_PROCESS,
        progress: bool = False,
    ) -> None:
        """This process runs the network on its `own` rows."""
        self.noising = noising
        self.layout = layout
        self._processes = processes
        self._progress = progress
        numbers = torch.arange(len(noising.x), device=noising.x.device)
        groups = numbers if groups is None else groups
        self._n_groups = int(groups.max()) + 1
        source = generator(derive(noising.seed, "blocks"), numbers.device)
        self.block_of = deal(groups, _MOST_BLOCKS, source)
        self.sizes = DRAWS * self.block_of.bincount().double()
        self.rows = numbers[own][self.block_of[own].argsort(stable=True)]
        self.waves = Waves(noising, layout)

    @cached_property
    def levels(self) -> list[LevelSums]:
        """The network runs here, once for all the checks and findings."""
        count, device = len(self.noising.levels), self.rows.device
        levels = []
        with closing(Progress(self._progress, "Noise levels")) as progress:
            for index in range(count):
                progress.begin(slice(index, index + 1), count)
                shares = self._processes.gather(partial(self._sums, index), device)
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

        for draws in self.noising.draws(index, self.rows, self._processes.rank):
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
        for partition in layout.partitions + ["cell"] * layout.is_grid:
            by_part = layout.total(totals, partition), layout.total(counts, partition)
            found[Correction("bias", partition)] = by_part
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
