"""The plainest change that takes the model's quantiles to the data's, in words."""

import torch
from torch import Tensor

from .regions import Contrast, quantiles
from .words import number

_EXPLAINED = 0.7  # the share of the gap between quantiles that a plain description must cover
_MANY_VALUES = 25  # with fewer distinct ones, quantiles are too coarse to compare


def describe_shape(contrast: Contrast) -> str:
    """A sentence that starts with a space, or nothing if no plain change will do."""
    if contrast.tied and len(contrast.draws[:2000].unique()) < _MANY_VALUES:
        return _describe_moments(contrast)
    tail = min(0.1, max(0.01, 3 / max(1, len(contrast.values))))
    levels = torch.linspace(tail, 1 - tail, 49, dtype=torch.float64, device=contrast.data.device)
    data = quantiles(contrast.values, levels)
    model = quantiles(contrast.draws, levels)
    width = float(model.std())
    if not (0 < width < torch.inf and data.isfinite().all()):
        return ""
    # The parts of the gap that a shift, a stretch, a skew and a change of tails account for.
    basis, triangle = torch.linalg.qr(torch.linalg.vander((model - model.mean()) / width, N=4))
    parts = (data - model) @ basis * triangle.diagonal().sign()
    shift, stretch, skew, tails = (parts.square() / (data - model).square().sum()).tolist()
    is_narrower = stretch > shift and float(data.std()) < width
    if is_narrower and stretch > 0.4 and contrast.values.std() > 0.95 * contrast.draws.std():
        return " The data have heavier tails than the model, and a narrower middle."
    if shift + stretch > _EXPLAINED:
        changes = []
        if shift > 0.2:
            gap = float((data - model).mean())
            ways = ("days earlier", "days later") if contrast.is_date else ("lower", "higher")
            changes.append(f"lie {number(abs(gap))} {ways[gap > 0]}")
        if stretch > 0.2:
            ratio = float(data.std()) / width
            changes.append(f"are {number(ratio, abs(ratio - 1))} times as wide")
        return f" Beside the model, the data {' and '.join(changes)}."
    valley = _valley(model)
    if valley is not None and not contrast.tied:  # those shapes do not describe separate modes
        return _describe_weights(contrast, valley)
    if not shift + stretch + skew + tails >= _EXPLAINED:
        return ""
    if skew > tails:
        side = "right" if parts[2] > 0 else "left"
        return f" The data are more skewed to the {side} than the model."
    if parts[3] > 0:
        return " The data have heavier tails than the model."
    return " The data are flatter than the model, or have more peaks."


def has_modes(contrast: Contrast) -> bool:
    """Whether the model has several, well apart."""
    levels = [step / 50 for step in range(1, 50)]
    return not contrast.tied and _valley(quantiles(contrast.draws, levels)) is not None


def _valley(model: Tensor) -> float | None:
    """A place where the quantiles are far apart, and closer on both sides. A long tail has none."""
    windows = model.diff().unfold(0, 9, 1)
    sides = torch.maximum(windows[:, :4].amin(1), windows[:, 5:].amin(1))
    depth, place = (windows[:, 4] / sides).nan_to_num(0.0, 0.0).max(0)
    return float(model[place + 4 : place + 6].mean()) if depth > 4 else None


def _describe_weights(contrast: Contrast, valley: float) -> str:
    data, model = (
        float((part < valley).double().mean()) for part in (contrast.values, contrast.draws)
    )
    if (data - model) ** 2 < 2**2 * model * (1 - model) / len(contrast.values):
        return " The model's modes have about the right weights, so look at their shapes."
    return " The model has separate modes there, and their weights are off."


def _describe_moments(contrast: Contrast) -> str:
    values, draws = contrast.values, contrast.draws
    if min(len(values), len(draws)) < 2:
        return ""
    scale = float(draws.std())
    shift, stretch = float(values.mean() - draws.mean()), float(values.std()) - scale
    if max(abs(shift), abs(stretch)) < 2 * scale / len(values) ** 0.5:  # within the noise
        return ""
    if abs(shift) > abs(stretch):
        change = f"lie {'higher' if shift > 0 else 'lower'}"
    else:
        change = f"are {'more' if stretch > 0 else 'less'} spread out"
    data, model = (
        f"{number(float(part.mean()), scale)} and {number(float(part.std()))}"
        for part in (values, draws)
    )
    return (
        f" The data {change}: their mean and standard deviation are {data}, and the model's are "
        f"{model}."
    )
