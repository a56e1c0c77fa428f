"""Each law's own mean and standard deviation, which are sharper than those of a few draws."""

import torch
from torch import Tensor

from ..._predictors.density import Density
from ..._runtime.tensors import ceil_div
from ..pool.points import Pool

_AGREE = 5.0  # standard errors


def exact_moments(density: Density, pool: Pool) -> Tensor | None:
    """(n, 2, d), if the model states them and its draws, as they were recorded, agree."""
    if not density.can_sample or density.model.sample.grid is not None:
        return None
    parts = []
    has_context = density.model.context is not None
    for rows in density.passes_without_grad(pool.n) if has_context else [slice(0, 1)]:
        numbers = pool.numbers[rows]
        try:
            law = density.distribution(numbers)
            if law is None:
                return None
            stated = law.mean, law.stddev
            both = [part.detach().to(pool.x).reshape(-1, pool.dim) for part in stated]
            parts.append(torch.stack([part.expand(len(numbers), -1) for part in both], 1))
        except (NotImplementedError, AttributeError, RuntimeError):
            return None
    moments = torch.cat(parts).expand(pool.n, -1, -1)
    some = slice(0, None, ceil_div(pool.x.numel(), 2**18))
    t = (pool.x[some, 1:] - moments[some, :1]) / moments[some, 1:].clamp_min(1e-300)
    gaps = torch.stack([t, t.square() - (moments[some, 1:] > 0).double()]).nanmean(3).flatten(1)
    z = gaps.nansum(1) / (gaps - gaps.nanmean(1, True)).square().nansum(1).sqrt().clamp_min(1e-9)
    return moments if moments.isfinite().all() and (z.abs() < _AGREE).all() else None
