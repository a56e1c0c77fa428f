"""The `denoising` check: whether anything that the network saw predicts its errors.

Each block of rows keeps or flips its sign, at all levels together, to give a replicate.
"""

import math
from functools import partial

import torch

from ..._base import derive, generator
from ..sources.denoiser import Excess, Residuals, explain_residuals, spread_by_chance
from ..sources.request import Request
from .check import Check, DoesNotApply, Statistic

_WEIGHTS = {"region": 3.0, "context": 2.0, "stein": 2.0, "bias": 1.5, "noise": 1.0}  # else 0.5
_SHARPNESS = 0.7
_SKEW_ALLOWANCE = 6


def check_denoising(residuals: Residuals, excess: Excess, request: Request) -> list[Statistic]:
    """A soft maximum over the levels and corrections, as a fault often shows a little in many."""
    noising, device = residuals.noising, residuals.sizes.device
    source = generator(derive(request.seed, "signs"), device)
    shape = (len(residuals.sizes), 1 + request.n_resamples)
    signs = 2 * torch.randint(2, shape, generator=source, dtype=torch.float32, device=device) - 1
    # Skewed residuals make flipped signs too mild, by an amount that falls as 1 / n.
    signs *= math.sqrt(1 + _SKEW_ALLOWANCE / len(noising.x))
    signs[:, 0] = 1
    by_level = []
    for index, level in enumerate(residuals.levels):
        products = torch.stack([*level.products.values(), level.stein])
        scaled = (products / spread_by_chance(products)[:, None, None]).float()
        z = (scaled.flatten(0, 1) @ signs).unflatten(0, (len(scaled), -1)).mul_(signs).sum(1)
        fields = [*(kind.field for kind in level.products), "stein"]
        # Within a field, each correction weighs half as much as the plainer one before it.
        weights = [_WEIGHTS.get(f, 0.5) / 2 ** fields[:i].count(f) for i, f in enumerate(fields)]
        # Low levels mostly repeat each other, while only the few high ones see mode weights.
        is_high = noising.schedule.log_noise[noising.middle_of(index)] > math.log(noising.spread)
        log_weights = z.new_tensor(weights).mul(3 if is_high else 1).log()
        by_level.append((_SHARPNESS * z + log_weights[:, None]).logsumexp(0))
    scores = torch.stack(by_level)
    explain = partial(explain_residuals, residuals, excess, int(scores[:, 0].argmax()))
    return [Statistic(4 * scores.logsumexp(0), 1.0, explain)]  # on the scale of a squared z-score


CHECK = Check(
    "denoising",
    "the network's errors at each noise level",
    (Residuals, Excess, Request),
    check_denoising,
    weight=20.0,  # with sample=, about as much as the checks of the draws together
    otherwise=DoesNotApply("the model is not a Denoiser"),
    allows_for_groups=True,
)
