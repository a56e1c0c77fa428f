"""From the user's x, context, mask and groups to a `Sample`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._base import Advice, warn
from .codebook import match_names
from .indexes import Index, Warn, check_indexes
from .loaders import collect_loaders, is_loader, row_numbers
from .sample import Sample
from .tables import (
    Columns,
    Table,
    as_rows,
    column_label,
    flatten_rows,
    has_device,
    read_table,
    require_numbers,
    warn_of_unparsed_text,
    with_local_dates,
    working_dtype,
)
from .values import from_objects


def read_sample(
    x: Any,
    context: Any = None,
    *,
    omit: bool = False,
    keep: bool = False,
    labels: bool = False,
    mask: Any = None,
    device: torch.device | str | None = None,
    differentiable: bool = False,
) -> Sample:
    """Rows with a missing cell are an error, unless we `omit` them or `keep` the cell as NaN.

    With `labels`, columns may hold text, categories, dates and durations. Input that has no device
    of its own goes to `device`.
    """
    from_loader, numbers = is_loader(x), row_numbers(x)
    warnings: list[Advice] = []
    x, context = collect_loaders(x, context, warnings.append)
    table = read_table(x, warn=warnings.append)
    if len(table.rows) and table.rows.numel() == 0:
        raise ValueError(f"x has shape {tuple(table.rows.shape)}, so it has no columns.")
    if numbers is not None and len(numbers) != len(table.rows):
        numbers = None  # the data set's items are not single rows
    if mask is not None:
        mask = read_mask(mask, table.rows.shape, table.names, table.row_index, warnings.append)
        table = _without_masked_text(table, mask)
    if not labels:
        require_numbers(table, "x")
    warn_of_unparsed_text(table, "x", warnings.append)
    rows = with_local_dates(table.rows, table.codings)
    if device is not None and rows.is_cpu and (from_loader or not has_device(x)):
        rows = rows.to(device)
    rows = (rows if differentiable else rows.detach()).double()

    policy = "keep" if keep else "omit" if omit else "raise"
    counted = rows
    if mask is not None:
        mask = mask.to(rows.device)
        rows, counted = rows.where(mask, math.nan), rows.where(mask, 0.0)
    kept = _usable_rows(counted, "x", table.names, policy, labels, numbers)
    if mask is not None:
        kept &= flatten_rows(mask).any(1)
    sample = Sample(
        rows,
        None,
        working_dtype(table.rows),
        table.names,
        x_codings=table.codings or None,
        mask=mask,
        given_dtype=table.rows.dtype,
        row_index=table.row_index,
        row_numbers=None if numbers is None else numbers.to(rows.device),
    )
    if context is not None:
        given = read_table(context, "context", warn=warnings.append)
        if not labels:
            require_numbers(given, "context")
        warn_of_unparsed_text(given, "context", warnings.append)
        _require_one_for_each_row(given, "context", len(rows), table.row_index, warnings.append)
        context = with_local_dates(given.rows, given.codings)
        context = (context if differentiable else context.detach()).to(rows.device)
        context = context.double() if context.is_floating_point() else context
        counted = flatten_rows(context).masked_fill(~kept[:, None], 0)
        kept &= _usable_rows(counted, "context", given.names, policy, labels, numbers)
        codings = given.codings or None
        sample = replace(
            sample, context=context, context_names=given.names, context_codings=codings
        )
    for advice in warnings:
        warn(advice)
    sample = replace(sample, advice=tuple(warnings))
    return without_rows(sample, ~kept) if omit or mask is not None else sample


def read_chains(
    x: Any, context: Any = None, *, omit: bool = False, device: torch.device | str | None = None
) -> Sample:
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
    columns = columns if chains.ndim > 2 else None
    rows = (
        chains.flatten(0, 1) if device is None or has_device(x) else chains.flatten(0, 1).to(device)
    )
    if not omit:
        _usable_rows(rows, "x", columns, "raise", False)  # here the columns have their names
    sample = read_sample(rows, context, omit=omit)
    chain = sample.positions() // max(draws, 1)
    starts = chain.diff(prepend=chain.new_full((1,), -1)) > 0
    return replace(sample, columns=columns, chain_starts=starts, x_codings=None)


def read_mask(
    mask: Any,
    shape: Sequence[int],
    names: Columns = None,
    row_index: Index = None,
    warn: Warn = warn,
) -> Tensor:
    """Which cells count, as booleans of x's `shape`. A mask may leave out x's last axes."""
    table = read_table(mask, "mask")
    cells = table.rows.detach()
    are_numbers = all(coding.kind == "boolean" for coding in table.codings.values())
    if not are_numbers or not ((cells == 0) | (cells == 1)).all():
        raise ValueError(
            "mask must hold only booleans, or 0 and 1, with True or 1 in each cell that counts."
        )
    _require_one_for_each_row(table, "mask", shape[0], row_index, warn)
    given = tuple(cells.shape)
    order = match_names(names, table.names, "mask") if len(given) == len(shape) == 2 else None
    cells = cells if order is None else cells[:, order]
    if math.prod(given[len(shape) :]) == 1:
        cells = cells.reshape(*given[: len(shape)], *[1] * (len(shape) - len(given)))
    sizes = zip(cells.shape, shape, strict=True)
    if cells.ndim != len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"mask has shape {given} and x has shape {tuple(shape)}. Give mask the shape of x, or "
            "of its first axes."
        )
    if not cells.any():
        raise ValueError("mask leaves nothing to check. It must be True in each cell that counts.")
    return cells.bool().expand(*shape).contiguous()


def read_groups(groups: Any, sample: Sample, warn: Warn = warn) -> Tensor:
    """The group of each row of the sample, as codes 0, 1, ... in the order of the labels.

    With several columns, such as school and class, each combination is a group.
    """
    table = read_by_row(groups, "groups", sample, warn)
    labels = sample.of_kept_rows(flatten_rows(table.rows).detach().to(sample.x.device))
    missing = labels.isnan().any(1)
    if missing.any():
        raise ValueError(
            f"groups has no label in row {int(sample.positions()[missing][0])}. Give each "
            "row a group; a row that depends on no other can have a group of its own."
        )
    codes = torch.zeros_like(missing, dtype=torch.int64)
    for column in labels.T:
        own = column.unique(return_inverse=True)[1]
        codes = (codes * len(labels) + own).unique(return_inverse=True)[1]
    return codes


def read_by_row(values: Any, name: str, sample: Sample, warn: Warn) -> Table:
    """An argument with an entry for each row that the user gave, omitted or not."""
    table = read_table(values, name)
    _require_one_for_each_row(table, name, len(sample) + sample.n_omitted, sample.row_index, warn)
    return table


def without_rows(sample: Sample, dropped: Tensor) -> Sample:
    """`dropped` has one boolean for each row that remains so far. They count as omitted."""
    left = ~dropped
    mask = None if sample.mask is None or sample.mask[left].all() else sample.mask[left]
    if left.all():
        return replace(sample, mask=mask)

    def of_left(values: Tensor | None) -> Tensor | None:
        return None if values is None else values[left]

    censored = of_left(sample.censored)
    starts = sample.chain_starts
    if starts is not None:
        starts = starts.cumsum(0)[left].diff(prepend=starts.new_zeros(1).long()) > 0
    return replace(
        sample,
        x=sample.x[left],
        context=of_left(sample.context),
        kept=left if sample.kept is None else sample.kept.masked_scatter(sample.kept, left),
        mask=mask,
        chain_starts=starts,
        weights=of_left(sample.weights),
        censored=censored if censored is not None and censored.any() else None,
    )


def _require_one_for_each_row(
    table: Table, name: str, n: int, row_index: Index, warn: Warn
) -> None:
    if len(table.rows) != n:
        raise ValueError(f"{name} has {len(table.rows)} rows and x has {n}; give one for each row.")
    check_indexes(row_index, "x", table.row_index, name, warn)


def _without_masked_text(table: Table, mask: Tensor) -> Table:
    """Text in cells that do not count, such as "?" among numbers, gives a column no label."""
    texts = {index: coding for index, coding in table.codings.items() if coding.kind == "text"}
    if not texts:
        return table
    flat = flatten_rows(table.rows).to(torch.float64, copy=True)
    codings = {index: coding for index, coding in table.codings.items() if index not in texts}
    for index, coding in texts.items():
        codes = flat[:, index].where(flatten_rows(mask)[:, index].to(flat.device), math.nan)
        cells = [None if math.isnan(c) else coding.labels[int(c)] for c in codes.tolist()]
        values, remaining = from_objects(cells, "x")
        flat[:, index] = torch.from_numpy(values)
        codings.update({index: remaining} if remaining else {})
    return table._replace(rows=flat.reshape(table.rows.shape), codings=codings)


def _usable_rows(
    rows: Tensor,
    name: str,
    columns: Columns,
    policy: str,
    can_keep: bool,
    numbers: Tensor | None = None,
) -> Tensor:
    flat = flatten_rows(rows)
    bad = flat.isinf() if policy == "keep" else ~flat.isfinite()
    if policy != "omit" and bad.any():
        row, column = bad.nonzero()[0].tolist()
        is_missing = bool(flat[row, column].isnan())
        row = row if numbers is None else int(numbers[row])
        remedy = "Remove them, or pass nan_policy='omit'"
        if is_missing and can_keep:
            remedy += ", or nan_policy='keep' to check the missing cells too"
        raise ValueError(
            f"{name} has {'NaN' if is_missing else 'an infinite value'} in row {row}, "
            f"{column_label(column, columns)}; {int(bad.any(1).sum())} of {len(flat)} rows are not "
            f"finite. {remedy}."
        )
    return ~bad.any(1)
