"""The denoising score: a diffusion model's bound on the log loss.

Up to a constant it is ∫ E‖ε − ε̂‖² d log(σ/α), whatever the schedule (Kingma and others, 2021).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._predictors.base import UnavailableError
from .._predictors.noising import Noising
from .._report.numbers import number
from .._runtime.memory import split
from .._runtime.progress import Progress
from .._runtime.seeds import derive, generator
from .rows import Rows, blaming

_STRATA = 16  # each row meets one level in each, with ε and with −ε
_SAME_LEVEL = 0.01  # in log(σ/α)
_NOISE_PER_PART = 2**18


def denoising(names: Sequence[Any], noisings: Sequence[Noising], rows: Rows) -> list[Tensor]:
    """Each model's bound for each row, from the same noise."""
    request = rows.request
    log_noise, entries = _shared_levels(noisings)
    low, high = (number(float(end.exp())) for end in (log_noise[0], log_noise[-1]))
    rows.notes.append(f"The networks were scored where the noise is {low} to {high} times x.")
    if rows.sample.grid is not None:
        rows.notes.append("This score takes rounded values as they were recorded.")
    flat = noisings[0].flat
    borders = torch.cat([log_noise[:1], (log_noise[1:] + log_noise[:-1]) / 2, log_noise[-1:]])
    borders, span = borders.to(flat.device), float(borders[-1] - borders[0]) or 1.0
    strata = torch.arange(_STRATA, device=flat.device)
    own = torch.arange(len(flat), device=flat.device)[request.processes.share(len(flat))]
    source = generator(derive(request.seed, "noise", request.processes.rank), flat.device)
    losses = flat.new_zeros(len(noisings), len(own), dtype=torch.float64)
    progress = Progress(request.progress, "Comparing")
    for part in split(len(own), _NOISE_PER_PART // (_STRATA * flat.shape[1])):
        progress.begin(part, len(own))
        chunk = own[part]
        like = flat.new_empty(len(chunk), _STRATA, flat.shape[1], dtype=torch.float32)
        shares = strata + torch.empty_like(like[..., 0]).uniform_(generator=source)
        levels = torch.bucketize(borders[0] + span * shares / _STRATA, borders[1:-1]).repeat(1, 2)
        noise = like.normal_(generator=source)
        noise = torch.cat([noise, -noise], 1)
        for loss, name, noising, table in zip(losses, names, noisings, entries, strict=True):
            at = table.to(flat.device)[levels][..., None]
            alpha, sigma = noising.at(at, noising.schedule.alpha, noising.schedule.sigma)
            noised = alpha * noising.flat[chunk, None] + sigma * noise.to(sigma)
            with blaming(name):
                output = noising.output(noised, at, chunk)
            errors = noising.as_noise(output, noised, at, noising.prediction) - noise
            loss[part] = span * errors.double().square().sum(2).mean(1)
        progress.reach(1.0)
    progress.close()
    return list(torch.cat(request.processes.exchange(losses, flat.device), 1))


def _shared_levels(noisings: Sequence[Noising]) -> tuple[Tensor, list[Tensor]]:
    """Rising values of log(σ/α), and the entry for each in each model's schedule."""
    tables = [torch.cat([level.entries for level in each.levels]) for each in noisings]
    levels = [each.schedule.log_noise[table] for each, table in zip(noisings, tables, strict=True)]
    coarsest = min(levels, key=lambda each: len(each) / float(each[-1] - each[0] + 1))
    nearest = [(coarsest[:, None] - each).abs().min(1) for each in levels]
    is_shared = torch.stack([gaps <= _SAME_LEVEL for gaps, _ in nearest]).all(0)
    if not is_shared.any():
        raise UnavailableError(
            "the networks share no noise level (check their schedules and times=)"
        )
    places = [found.indices[is_shared] for found in nearest]
    return coarsest[is_shared], [table[own] for table, own in zip(tables, places, strict=True)]
