"""The data of one run: converted, finite, and aligned with their context."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .tables import Columns, as_rows, column_label, flatten_rows, working_dtype


@dataclass(frozen=True)
class Sample:
    """Rows in float64, in the shape the user gave. `dtype` is that of the n×n work and results."""

    x: Tensor
    context: Tensor | None
    dtype: torch.dtype
    columns: Columns = None
    kept: Tensor | None = None  # which of the user's rows remain, if some were omitted

    def __len__(self) -> int:
        return len(self.x)

    @property
    def n_omitted(self) -> int:
        return 0 if self.kept is None else len(self.kept) - len(self)

    def positions(self) -> Tensor:
        """Where each row stood in the user's data."""
        if self.kept is None:
            return torch.arange(len(self), device=self.x.device)
        return self.kept.nonzero()[:, 0]


def read_sample(
    x: Any, context: Any = None, *, omit: bool = False, differentiable: bool = False
) -> Sample:
    rows, columns = as_rows(x)
    if len(rows) and rows.numel() == 0:
        raise ValueError(f"x has shape {tuple(rows.shape)}, so it has no columns.")
    dtype = working_dtype(rows)
    rows = (rows if differentiable else rows.detach()).double()
    kept = _finite_rows(rows, "x", columns, omit)
    if context is not None:
        context, context_columns = as_rows(context, "context")
        if len(context) != len(rows):
            raise ValueError(
                f"context has {len(context)} rows and x has {len(rows)}; give one for each row."
            )
        context = (context if differentiable else context.detach()).to(rows.device)
        context = context.double() if context.is_floating_point() else context
        kept &= _finite_rows(context, "context", context_columns, omit)
    if not omit or kept.all():
        return Sample(rows, context, dtype, columns)
    return Sample(rows[kept], None if context is None else context[kept], dtype, columns, kept)


def _finite_rows(rows: Tensor, name: str, columns: Columns, omit: bool) -> Tensor:
    flat = flatten_rows(rows)
    finite = flat.isfinite()
    if not omit and not finite.all():
        row, column = (~finite).nonzero()[0].tolist()
        kind = "NaN" if flat[row, column].isnan() else "an infinite value"
        raise ValueError(
            f"{name} has {kind} in row {row}, {column_label(column, columns)}; "
            f"{int((~finite.all(1)).sum())} of {len(flat)} rows are not finite. "
            "Remove them, or give the test nan_policy='omit'."
        )
    return finite.all(1)


def join_samples(samples: list[Sample]) -> Sample:
    """One sample from the ranks' shards, of which some may be empty."""
    filled = [sample for sample in samples if len(sample)]
    if len(samples) == 1 or not filled:
        return samples[0]
    shapes = {(s.x.shape[1:], None if s.context is None else s.context.shape[1:]) for s in filled}
    if len(shapes) > 1:
        raise ValueError(f"The ranks' rows or contexts differ in shape: {shapes}.")
    contexts = [sample.context for sample in filled if sample.context is not None]
    masks = [s.x.new_ones(len(s), dtype=torch.bool) if s.kept is None else s.kept for s in samples]
    return Sample(
        torch.cat([sample.x for sample in filled]),
        torch.cat(contexts) if contexts else None,
        max((sample.dtype for sample in filled), key=lambda dtype: dtype.itemsize),
        filled[0].columns,
        torch.cat(masks),
    )
