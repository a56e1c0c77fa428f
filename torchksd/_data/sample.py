"""The data of one run: converted, finite, and aligned with their context."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .columns import Column, column_names
from .grid import Grid, value_gaps
from .loaders import collect_loaders
from .tables import Columns, as_rows, column_label, flatten_rows, working_dtype


@dataclass(frozen=True)
class Sample:
    """Rows in float64, in the shape the user gave. `dtype` is that of the n×n work and results."""

    x: Tensor
    context: Tensor | None
    dtype: torch.dtype
    columns: Columns = None
    kept: Tensor | None = None  # which of the user's rows remain, if some were omitted
    grid: Grid | None = None
    chain_starts: Tensor | None = None  # which rows begin a chain, if the rows are chains
    context_names: Columns = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def n_omitted(self) -> int:
        return 0 if self.kept is None else len(self.kept) - len(self)

    @cached_property
    def gaps(self) -> Tensor:
        """Between each column's sorted values. Several checks read them."""
        return value_gaps(flatten_rows(self.x))

    @cached_property
    def has_ties(self) -> bool:
        return not self.gaps.all()

    def x_columns(self) -> tuple[Column, ...]:
        """One for each number in a row."""
        return tuple(map(Column, column_names(self.columns, "x", self.x.shape[1:])))

    def context_columns(self) -> tuple[Column, ...]:
        if self.context is None:
            return ()
        names = column_names(self.context_names, "context", self.context.shape[1:])
        return tuple(map(Column, names))

    def positions(self) -> Tensor:
        """Where each row stood in the user's data."""
        if self.kept is None:
            return torch.arange(len(self), device=self.x.device)
        return self.kept.nonzero()[:, 0]


def read_sample(
    x: Any, context: Any = None, *, omit: bool = False, differentiable: bool = False
) -> Sample:
    x, context = collect_loaders(x, context)
    return _checked(*as_rows(x), context, omit, differentiable)


def read_chains(x: Any, context: Any = None, *, omit: bool = False) -> Sample:
    """From shape (chains, draws, *event), with the chains put end to end."""
    chains, columns = as_rows(x, chains=True)
    if chains.ndim < 2:
        raise ValueError(
            f"With chains=True, x must have shape (chains, draws, ...); got {tuple(chains.shape)}. "
            "For one chain, pass x[None]."
        )
    count, draws = chains.shape[:2]
    if context is not None:
        context = as_rows(context, "context", chains=True)[0]
        if context.shape[:2] != (count, draws):
            raise ValueError(
                f"With chains=True, context must have shape ({count}, {draws}, ...) as x has; got "
                f"{tuple(context.shape)}."
            )
        context = context.flatten(0, 1)
    sample = _checked(
        chains.flatten(0, 1), columns if chains.ndim > 2 else None, context, omit, False
    )
    chain = sample.positions() // max(draws, 1)
    return replace(sample, chain_starts=chain.diff(prepend=chain.new_full((1,), -1)) > 0)


def _checked(
    rows: Tensor, columns: Columns, context: Any, omit: bool, differentiable: bool
) -> Sample:
    if len(rows) and rows.numel() == 0:
        raise ValueError(f"x has shape {tuple(rows.shape)}, so it has no columns.")
    dtype = working_dtype(rows)
    rows = (rows if differentiable else rows.detach()).double()
    kept = _finite_rows(rows, "x", columns, omit)
    context_columns = None
    if context is not None:
        context, context_columns = as_rows(context, "context")
        if len(context) != len(rows):
            raise ValueError(
                f"context has {len(context)} rows and x has {len(rows)}; give one for each row."
            )
        context = (context if differentiable else context.detach()).to(rows.device)
        context = context.double() if context.is_floating_point() else context
        kept &= _finite_rows(context, "context", context_columns, omit)
    sample = Sample(rows, context, dtype, columns, context_names=context_columns)
    if not omit or kept.all():
        return sample
    return replace(
        sample, x=rows[kept], context=None if context is None else context[kept], kept=kept
    )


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
    starts = [sample.chain_starts for sample in filled if sample.chain_starts is not None]
    return Sample(
        torch.cat([sample.x for sample in filled]),
        torch.cat(contexts) if contexts else None,
        max((sample.dtype for sample in filled), key=lambda dtype: dtype.itemsize),
        filled[0].columns,
        torch.cat(masks),
        chain_starts=torch.cat(starts) if starts else None,
    )
