"""Starting points for a first fit, when nothing is known of what the parameters mean."""

import torch
from torch import Tensor

from .._base import generator, median
from ._objectives import Objective

_LARGEST_SEARCHED = 64  # parameters; a larger model is a network, and keeps its own start
_JITTERS = 4


def starting_points(objective: Objective) -> Tensor:
    """The user's start; then that with one tensor after another set to a summary of the data
    (a location, a scale, a log scale…), while the loss falls; then random moves from the last.
    """
    model = objective.model
    starts = [model.initial]
    if len(model.initial) > _LARGEST_SEARCHED:
        return torch.stack(starts)
    x = model.points[model.sample.typical_rows][:: max(1, model.n // 5000)]
    center = median(x, 0)
    spread = median((x - center).abs(), 0) * 1.5
    spread = torch.where(spread > 0, spread, x.std(0))
    guesses = {
        name: _guesses(x, center, spread, shape) for name, shape in model.layout.shapes.items()
    }
    for _ in range(min(3, len(guesses))):
        current = model.layout.unflatten(starts[-1])
        trials = [starts[-1][None]]
        for name, values in guesses.items():
            others = {
                key: value.expand(len(values), *value.shape) for key, value in current.items()
            }
            trials.append(model.layout.flatten(others | {name: values}))
        thetas = torch.cat(trials)
        losses = _losses(objective, thetas)
        if losses.argmin() == 0:
            break
        starts.append(thetas[losses.argmin()])
    last = starts[-1]
    noise = torch.randn(_JITTERS, len(last), generator=generator(0), dtype=x.dtype, device="cpu")
    reach = torch.minimum(last.abs().clamp_min(1.0), spread.mean().clamp_min(1.0))
    return torch.cat([torch.stack(starts), last + noise.to(x.device) * reach / 2])


def _losses(objective: Objective, thetas: Tensor) -> Tensor:
    model = objective.model
    row_bytes = model.bytes_per_row * 2**objective.order
    parts = [
        objective.value(thetas[part], model.row_weights(len(thetas[part])))
        for part in model.workspace.slices_to_hold(len(thetas), model.n * row_bytes)
    ]
    losses = torch.cat(parts)
    return torch.where(losses.isfinite(), losses, torch.inf)


def _guesses(x: Tensor, center: Tensor, spread: Tensor, shape: torch.Size) -> Tensor:
    log_spread = spread.log()
    summaries = torch.stack(
        [center, -center, spread, spread**2, spread**-2, log_spread, -log_spread, 2 * log_spread]
    )
    dim = len(center)
    if shape[-1:] != (dim,):
        summaries = summaries.mean(1, keepdim=True)
    if len(shape) == 2 and shape[0] == shape[1] == dim:
        return torch.diag_embed(summaries)
    guesses = [
        summary.reshape(shape[-1:] if len(summary) > 1 else ()).expand(shape)
        for summary in summaries
    ]
    count = shape.numel() // dim
    if count > 1 and count * dim == shape.numel():  # perhaps the centres of a mixture
        levels = (torch.arange(count, device=x.device, dtype=x.dtype) + 0.5) / count
        guesses.append(x.quantile(levels, dim=0).reshape(shape))
    return torch.stack(guesses)
