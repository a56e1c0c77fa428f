"""From the user's arguments to checked `Options` and a `Sample`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._runtime.devices import moved, working_device
from .._runtime.errors import Advice, Warn, one_of, probability, resample_count, warn
from .._runtime.tensors import nan_last
from .._runtime.workspace import DEFAULT_MAX_MEMORY, Workspace, parse_memory
from .loaders import collect_loaders, is_loader, row_numbers
from .recording import Resolution, censored_at_an_edge, made_whole, parse_resolution, stated_grid
from .sample import Column, Sample, coded_column, with_fields, without_rows
from .tables import Index, Names, Table, as_rows, flatten_rows, has_device, long_axes, read_table
from .values import Coding, from_objects


@dataclass(kw_only=True)
class Options:
    """The options that every entry point shares. Making the record checks them."""

    most_resamples: ClassVar[int] = 10**7
    nan_policies: ClassVar[tuple[str, ...]] = ("raise", "omit")

    n_resamples: int = 999
    alpha: float = 0.05
    nan_policy: str = "raise"
    progress: bool = False
    max_memory: float | str = DEFAULT_MAX_MEMORY
    resolution: Resolution = None
    rounding: str = "nearest"

    def __post_init__(self) -> None:
        self.n_resamples = resample_count(self.n_resamples, self.most_resamples)
        self.alpha = probability("alpha", self.alpha)
        self.nan_policy = one_of("nan_policy", self.nan_policy, self.nan_policies)
        self.progress = bool(self.progress)
        self.max_memory = parse_memory(self.max_memory)
        self.resolution = parse_resolution(self.resolution, self.rounding)

    def workspace(self, sample: Sample, *, quiet: bool = False) -> Workspace:
        workspace = Workspace(sample.x.device, self.max_memory, self.progress and not quiet)
        workspace.log.keep(sample.advice)
        return workspace

    def with_grid(self, sample: Sample, warn: Warn) -> Sample:
        """The sample on the grid that `resolution` states. A censored value need not lie on it."""
        if self.resolution is None or not len(sample):
            return sample
        x = flatten_rows(sample.x)
        sides = None if sample.censored is None else flatten_rows(sample.censored)
        seen = x if sides is None else x.masked_fill(sides != 0, math.nan)
        names, positions = sample.columns, sample.positions()
        grid = stated_grid(seen, self.resolution, self.rounding, names, positions, warn)
        if grid is None or sides is None:
            return replace(sample, grid=grid)
        x, sides = censored_at_an_edge(x, sides, grid)
        return replace(sample, x=x.view_as(sample.x), censored=sides.view_as(sample.x), grid=grid)


def read_sample(
    x: Any,
    context: Any = None,
    *,
    omit: bool = False,
    keep: bool = False,
    labels: bool = False,
    mask: Any = None,
    device: torch.device | None = None,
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
    rows = _checked_rows(table, labels, differentiable, warnings.append)
    home = rows.device
    if device is not None and rows.is_cpu and (from_loader or not has_device(x)):
        home = device
    rows = moved(rows, working_device(home), torch.float64)
    rows = nan_last(rows) if keep else rows

    policy = "keep" if keep else "omit" if omit else "raise"
    counted = rows
    if mask is not None:
        mask = mask.to(rows.device)
        rows, counted = rows.where(mask, math.nan), rows.where(mask, 0.0)
    kept = _usable_rows(counted, table, policy, labels, numbers)
    if mask is not None:
        kept &= flatten_rows(mask).any(1)
    sample = Sample(
        rows,
        None,
        table.working_dtype,
        columns=table.names,
        x_codings=table.codings or None,
        mask=mask,
        given_dtype=table.rows.dtype,
        given_device=None if home.type == rows.device.type else home,
        row_index=table.row_index,
        row_numbers=None if numbers is None else numbers.to(rows.device),
    )
    if context is not None:
        given = read_table(context, "context", warn=warnings.append)
        context = _checked_rows(given, labels, differentiable, warnings.append).to(rows.device)
        given.require_one_for_each_row(len(rows), table.row_index, warnings.append)
        context = nan_last(context.double()) if context.is_floating_point() else context
        counted = flatten_rows(context).masked_fill(~kept[:, None], 0)
        kept &= _usable_rows(counted, given, policy, labels, numbers)
        sample = replace(sample, context=context, context_names=given.names)
        sample = replace(sample, context_codings=given.codings or None)
    sample = sample.advised(warnings)
    return without_rows(sample, ~kept) if omit or mask is not None else sample


def read_chains(x: Any, context: Any, weights: Any, omit: bool, device: torch.device) -> Sample:
    """From shape (chains, draws, *event), with the chains put end to end."""
    table = read_table(x, chains=True)
    table.require_numbers()
    chains = table.rows
    if chains.ndim < 2:
        raise ValueError(
            f"With chains=True, x must have shape (chains, draws, ...); got {tuple(chains.shape)}. "
            "For one chain, pass x[None]."
        )
    count, draws = chains.shape[:2]
    context = _end_to_end(context, "context", count, draws)
    rows = chains.flatten(0, 1)
    if not omit:
        _usable_rows(rows, table, "raise", False)  # here the columns have their names
    sample = read_sample(rows if has_device(x) else rows.numpy(), context, omit=omit, device=device)
    chain = sample.positions() // max(draws, 1)
    starts = chain.diff(prepend=chain.new_full((1,), -1)) > 0
    sample = replace(sample, columns=table.names, chain_starts=starts, x_codings=None)
    return with_fields(sample, weights=_end_to_end(weights, "weights", count, draws))


def read_mask(
    mask: Any, shape: Sequence[int], names: Names = None, row_index: Index = None, warn: Warn = warn
) -> Tensor:
    """Which cells count, as booleans of x's `shape`. A mask may leave out x's last axes."""
    table = read_table(mask, "mask")
    cells = table.rows.detach()
    if not table.holds_numbers or not ((cells == 0) | (cells == 1)).all():
        raise ValueError(
            "mask must hold only booleans, or 0 and 1, with True or 1 in each cell that counts."
        )
    table.require_one_for_each_row(shape[0], row_index, warn)
    given = tuple(cells.shape)
    if len(given) == len(shape) == 2:
        cells = table.in_order_of(names).rows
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


def _checked_rows(table: Table, labels: bool, differentiable: bool, warn: Warn) -> Tensor:
    if labels:
        table.warn_of_unparsed_text(warn)
    else:
        table.require_numbers()
    return table.local_rows() if differentiable else table.local_rows().detach()


def _usable_rows(
    rows: Tensor, table: Table, policy: str, can_keep: bool, numbers: Tensor | None = None
) -> Tensor:
    """Which of the `rows`, that came from this table, have no cell that the policy rules out."""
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
            f"{table.argument} has {'NaN' if is_missing else 'an infinite value'} in row {row}, "
            f"{table.label(column)}; {int(bad.any(1).sum())} of {len(flat)} rows are not finite. "
            f"{remedy}."
        )
    return ~bad.any(1)


def _end_to_end(values: Any, name: str, count: int, draws: int) -> Tensor | None:
    """An argument with an entry for each draw of each chain, in the order of the rows."""
    if values is None:
        return None
    rows = as_rows(values, name, chains=True)[0]
    if rows.shape[:2] != (count, draws):
        raise ValueError(
            f"With chains=True, {name} must have shape ({count}, {draws}, ...) as x has; got "
            f"{tuple(rows.shape)}."
        )
    return rows.flatten(0, 1)


def with_whole_numbers(sample: Sample) -> Sample:
    """Columns that are whole but for rounding error, as `k / N * N` is, made exactly so."""
    whole = made_whole(flatten_rows(sample.x), list(sample.x_codings or ()))
    return sample if whole is None else replace(sample, x=whole.view_as(sample.x))


# --------------------------------------------------------------------------------------------------
# Reading further tables, such as a sampler's draws, in the terms of the data.
# --------------------------------------------------------------------------------------------------


class Codebook:
    """The data's columns and labels. A label that the data lack gets the next free code."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._codings = dict(sample.x_codings or {})

    def columns(self) -> tuple[Column, ...]:
        """The sample's own, with the labels of every table read so far."""
        return tuple(
            coded_column(column.name, self._codings[index]) if index in self._codings else column
            for index, column in enumerate(self._sample.x_columns)
        )

    def read(self, data: Any, name: str = "the draws") -> Tensor:
        """Any number of rows, shaped as the sample's, in float64 on its device."""
        x = self._sample.x
        table = read_table(data, name)
        ours, given = x.shape[1:], table.rows.shape[1:]
        flat = nan_last(moved(flatten_rows(table.rows), x.device, torch.float64))
        table = table._replace(rows=flat)
        if ours and given:  # a Series has one column, whatever it is called
            table = table.in_order_of(self._sample.columns)
        axes = long_axes(ours), long_axes(given)
        fits = axes[0] == axes[1] or min(map(len, axes)) == 1
        if math.prod(ours) != math.prod(given) or not fits:
            raise ValueError(
                f"A row of {name} has shape {tuple(given)}, and a row of x has shape "
                f"{tuple(ours)}. Give both the same columns."
            )
        flat, theirs = table.local_rows(self._codings), table.codings
        unlike = [i for i in {*self._codings, *theirs} if self._codings.get(i) != theirs.get(i)]
        flat = flat.clone() if unlike else flat
        for index in unlike:
            flat[:, index] = self._recode(index, flat[:, index], theirs.get(index), name)
        return flat.reshape(len(flat), *ours)

    def _recode(self, index: int, values: Tensor, theirs: Coding | None, name: str) -> Tensor:
        present = ~values.isnan()
        if not present.any():
            return values
        if theirs and flatten_rows(self._sample.x)[:, index].isnan().all():
            self._codings.setdefault(index, theirs._replace(labels=()))
        ours = self._codings.get(index)
        contents = _contents(ours), _contents(theirs)
        if contents[0] and not contents[0] & contents[1]:
            held = [" and ".join(sorted(kinds)) for kinds in contents]
            raise TypeError(
                f"Column {self._sample.x_columns[index].name!r} holds {held[0]} in x, but "
                f"{held[1]} in {name}. Convert one of them, so that both hold the same kind."
            )
        if ours is not None and ours.kind in ("date", "duration"):
            return values
        distinct, places = values[present].unique(return_inverse=True)
        labels = [int(value) if value.is_integer() else value for value in distinct.tolist()]
        labels = labels if theirs is None else [theirs.labels[code] for code in labels]
        if ours is not None:
            known = tuple(dict.fromkeys([*ours.labels, *labels]))  # 1, 1.0 and True are one key
            self._codings[index] = ours._replace(labels=known)
            codes = {label: code for code, label in enumerate(known)}
            labels = [codes[label] for label in labels]
        elif text := [label for label in labels if isinstance(label, str)]:
            raise TypeError(
                f"Column {self._sample.x_columns[index].name!r} holds numbers in x, but also "
                f"text ({text[0]!r}) in {name}. Replace it by a number, or by None."
            )
        return values.masked_scatter(present, values.new_tensor(labels)[places])


def _contents(coding: Coding | None) -> set[str]:
    if coding is None:
        return {"numbers"}
    if coding.kind in ("date", "duration"):
        return {f"{coding.kind}s"}
    return {"text" if isinstance(label, str) else "numbers" for label in coding.labels}
