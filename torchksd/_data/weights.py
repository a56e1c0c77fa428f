"""How much of the population each row stands for."""

from dataclasses import replace
from typing import Any

import torch

from .._base import Advice, warn
from .reading import read_by_row, without_rows
from .sample import Sample
from .tables import as_rows

_CANCELLED = 1e-12  # of the weights' sizes; a sum this small is only rounding error


def read_weights(weights: Any, sample: Sample) -> Sample:
    """The sample with its `weights`, of mean 1, and without the rows whose weight is 0."""
    return with_scaled_weights(with_given_weights(weights, sample))


def with_given_weights(weights: Any, sample: Sample) -> Sample:
    """The first half of `read_weights`, for one rank's rows, whose sum may be anything."""
    if weights is None:
        return sample
    warnings: list[Advice] = []
    table = read_by_row(weights, "weights", sample, warnings.append)
    if any(coding.kind != "boolean" for coding in table.codings.values()):
        raise TypeError("weights holds text, categories or dates. Give one number for each row.")
    if table.rows.shape[1:].numel() != 1:
        raise ValueError(f"weights has shape {tuple(table.rows.shape)}; give one number a row.")
    values = sample.of_kept_rows(table.rows.detach().flatten().to(sample.x))
    bad = ~values.isfinite()
    if bad.any():
        raise ValueError(
            f"weights is {float(values[bad][0])} in row {int(sample.positions()[bad][0])}; "
            f"{int(bad.sum())} of {len(values)} are not finite. Correct them, or give those rows "
            "a weight of 0 to leave them out."
        )
    for advice in warnings:
        warn(advice)
    weighted = replace(sample, weights=values, advice=(*sample.advice, *warnings))
    return without_rows(weighted, values == 0)


def with_scaled_weights(sample: Sample) -> Sample:
    """The second half. Weights that are all equal say nothing, and are dropped."""
    if sample.weights is None:
        return sample
    if not len(sample):
        raise ValueError("No row is left with a weight other than 0. Their sum must be positive.")
    weights = sample.weights / sample.weights.abs().max()  # so that no sum overflows
    if weights.sum() <= _CANCELLED * weights.abs().sum():
        raise ValueError(
            f"The weights sum to {float(sample.weights.sum()):.3g}, and their sum must be "
            "positive. If they are logarithms, pass (weights - weights.max()).exp()."
        )
    return replace(sample, weights=None if (weights == 1).all() else weights / weights.mean())


def end_to_end(weights: Any, x: Any) -> torch.Tensor | None:
    """The weights of chains, in the order that `read_chains` gives their rows."""
    if weights is None:
        return None
    values = as_rows(weights, "weights", chains=True)[0]
    shape = tuple(as_rows(x, chains=True)[0].shape[:2])
    if values.shape != shape:
        raise ValueError(
            f"With chains=True, weights must have shape {shape}, as x's chains and draws do; got "
            f"{tuple(values.shape)}."
        )
    return values.flatten()
