"""The `denoising` check: whether anything that the network saw predicts its errors.

Each statistic is a U-statistic over blocks of rows. Its null distribution is a wild bootstrap: each
block keeps or flips its sign, at all levels together.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.seeds import derive, generator
from ..pool.null import Statistic

_WEIGHTS = {"region": 3.0, "context": 2.0, "stein": 2.0, "bias": 1.5, "noise": 1.0}  # else 0.5
_SHARPNESS = 0.7
_SKEW_ALLOWANCE = 6


class LevelProducts(NamedTuple):
    """For each correction at one noise level, the products of two blocks' sums."""

    fields: list[str]
    products: Tensor  # (corrections, blocks, blocks), with 0 on the diagonal
    is_high: bool  # whether the noise is wider than the data


class DenoisingInput(NamedTuple):
    """The products at each noise level, from n rows."""

    levels: list[LevelProducts]
    n: int
    seed: int
    n_resamples: int


def check_denoising(given: DenoisingInput) -> list[Statistic]:
    """A soft maximum over the levels and corrections, as a fault often shows a little in many."""
    device, n_blocks = given.levels[0].products.device, given.levels[0].products.shape[1]
    source = generator(derive(given.seed, "signs"), device)
    shape = (n_blocks, 1 + given.n_resamples)
    signs = 2 * torch.randint(2, shape, generator=source, dtype=torch.float32, device=device) - 1
    # Skewed residuals make flipped signs too mild, by an amount that falls as 1 / n.
    signs *= math.sqrt(1 + _SKEW_ALLOWANCE / given.n)
    signs[:, 0] = 1
    by_level = []
    for fields, products, is_high in given.levels:
        scaled = (products / spread_by_chance(products)[:, None, None]).float()
        z = (scaled.flatten(0, 1) @ signs).unflatten(0, (len(scaled), -1)).mul_(signs).sum(1)
        # Within a field, each correction weighs half as much as the plainer one before it.
        weights = [_WEIGHTS.get(f, 0.5) / 2 ** fields[:i].count(f) for i, f in enumerate(fields)]
        # Low levels mostly repeat each other, while only the few high ones see mode weights.
        log_weights = z.new_tensor(weights).mul(3 if is_high else 1).log()
        by_level.append((_SHARPNESS * z + log_weights[:, None]).logsumexp(0))
    return [Statistic(4 * torch.stack(by_level).logsumexp(0), 1.0)]  # like a squared z-score


def spread_by_chance(products: Tensor) -> Tensor:
    """The standard deviation of their sum when each block's sign is flipped at random."""
    return (2 * products.square().sum((-2, -1))).sqrt().clamp_min(torch.finfo(products.dtype).tiny)
