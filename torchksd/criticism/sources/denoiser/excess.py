"""The loss that the best of the corrections would remove, at each level and in all."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...checks.denoising import spread_by_chance
from .residuals import Residuals


class Excess(NamedTuple):
    """In nats a row: the variational bound is the integral of the loss over log(σ/α)."""

    total: float
    error: float
    by_level: Tensor
    errors: Tensor


def excess_loss(residuals: Residuals) -> Excess:
    """A U-statistic over the blocks, with its standard error by the jackknife."""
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
    return ((replicates.shape[-1] - 1) * replicates.var(-1, correction=0)).sqrt()
