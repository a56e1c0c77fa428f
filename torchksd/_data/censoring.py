"""Which values are only a bound on the real one."""

from dataclasses import replace
from typing import Any

import torch

from .._base import Advice, warn
from .codebook import match_names
from .reading import read_by_row
from .sample import Sample
from .tables import flatten_rows

_MEANING = (
    "True or 1 where the real value lies above the recorded one, -1 where it lies below, and False "
    "or 0 where it is exact"
)


def read_censored(censored: Any, sample: Sample) -> Sample:
    """The sample with its `censored`. A cell that is missing or masked has no bound."""
    if censored is None:
        return sample
    warnings: list[Advice] = []
    table = read_by_row(censored, "censored", sample, warnings.append)
    if any(coding.kind != "boolean" for coding in table.codings.values()):
        raise TypeError(f"censored holds text, categories or dates. It must hold {_MEANING}.")
    sides = sample.of_kept_rows(table.rows.detach().to(sample.x))
    if sides.ndim == sample.x.ndim == 2:
        order = match_names(sample.columns, table.names, "censored")
        sides = sides if order is None else sides[:, order]
    if _axes(sides.shape) != _axes(sample.x.shape):
        raise ValueError(
            f"censored has rows of shape {tuple(sides.shape[1:])}, and x of shape "
            f"{tuple(sample.x.shape[1:])}. Give it the shape of x, with 0 in each exact cell."
        )
    sides = sides.reshape(sample.x.shape).masked_fill(sample.x.isnan(), 0)
    bad = flatten_rows((sides != 0) & (sides.abs() != 1))
    if bad.any():
        row, column = bad.nonzero()[0].tolist()
        raise ValueError(
            f"censored is {float(flatten_rows(sides)[row, column]):g} in row "
            f"{int(sample.positions()[row])}. It must hold {_MEANING}. For an event flag, pass "
            "where the event was not seen."
        )
    for column, flags in zip(sample.x_columns(), flatten_rows(sides).T, strict=True):
        if column.kind == "label" and flags.any():
            raise ValueError(f"In x, {column.name} holds labels, which cannot be censored.")
    for advice in warnings:
        warn(advice)
    found = sides.to(torch.int8) if sides.any() else None
    return replace(sample, censored=found, advice=(*sample.advice, *warnings))


def _axes(shape: torch.Size) -> list[int]:
    """Of a row, without those of size 1."""
    return [size for size in shape[1:] if size != 1]
