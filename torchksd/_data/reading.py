"""From the user's arguments to a `Sample`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._runtime.errors import Advice, warn
from .codebook import match_names
from .loaders import Warn, collect_loaders, is_loader, row_numbers
from .recording import FEWEST_ROWS_ON_A_GRID, ROUNDING_ERROR
from .sample import Sample
from .tables import (
    Index,
    Names,
    Table,
    as_rows,
    check_indexes,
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

_CANCELLED = 1e-12  # of the weights' sizes; a sum this small is only rounding error
_MEANING = (
    "True or 1 where the real value lies above the recorded one, -1 where it lies below, and False "
    "or 0 where it is exact"
)
_MOST_ERROR_IN_A_COUNT = 0.01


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
    names: Names = None,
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
    columns: Names,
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


def with_whole_numbers(sample: Sample) -> Sample:
    """Columns that are whole but for rounding error, as `k / N * N` is, made exactly so."""
    x = flatten_rows(sample.x)
    first = x[:FEWEST_ROWS_ON_A_GRID]
    suspects = ~((first - first.round()).abs() > _MOST_ERROR_IN_A_COUNT).any(0)
    suspects[list(sample.x_codings or ())] = False
    if len(x) < FEWEST_ROWS_ON_A_GRID or not suspects.any():
        return sample
    values = x[:, suspects]
    whole = values.round() + 0.0  # one zero
    errors = (values - whole).nan_to_num(0.0).abs().amax(0)
    low, high = whole.nan_to_num(math.inf).amin(0), whole.nan_to_num(-math.inf).amax(0)
    allowed = (ROUNDING_ERROR * high.maximum(-low)).clamp_max(_MOST_ERROR_IN_A_COUNT)
    mended = (errors > 0) & (errors <= allowed) & (high > low)
    if not mended.any():
        return sample
    x = x.clone()
    x[:, suspects] = torch.where(mended, whole, values)
    return replace(sample, x=x.view_as(sample.x))
