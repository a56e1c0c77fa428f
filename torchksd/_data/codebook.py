"""Reading further tables, such as a sampler's draws, in the terms of the data."""

import math
from typing import Any

import torch
from torch import Tensor

from .sample import Column, Sample, coded_column
from .tables import Table, flatten_rows, long_axes, match_names, read_table, with_local_dates
from .values import Coding


class Codebook:
    """The data's columns and labels. A label that the data lack gets the next free code."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._codings = dict(sample.x_codings or {})

    def columns(self) -> tuple[Column, ...]:
        """The sample's own, with the labels of every table read so far."""
        return tuple(
            coded_column(column.name, self._codings[index]) if index in self._codings else column
            for index, column in enumerate(self._sample.x_columns())
        )

    def read(self, data: Any, name: str = "the draws") -> Tensor:
        """Any number of rows, shaped as the sample's, in float64 on its device."""
        x = self._sample.x
        table = read_table(data, name)
        order = self._order(table, name)
        flat = flatten_rows(table.rows).to(x.device, torch.float64)
        flat = flat if order is None else flat[:, order]
        places = enumerate(order or range(flat.shape[1])) if table.codings else ()
        theirs = {index: table.codings[place] for index, place in places if place in table.codings}
        flat = with_local_dates(flat, theirs, self._codings)
        unlike = [i for i in {*self._codings, *theirs} if self._codings.get(i) != theirs.get(i)]
        flat = flat.clone() if unlike else flat
        for index in unlike:
            flat[:, index] = self._recode(index, flat[:, index], theirs.get(index), name)
        return flat.reshape(len(flat), *x.shape[1:])

    def _order(self, table: Table, name: str) -> list[int] | None:
        ours, theirs = self._sample.x.shape[1:], table.rows.shape[1:]
        # A Series has one column, whatever it is called.
        order = match_names(self._sample.columns, table.names, name) if ours and theirs else None
        axes = long_axes(ours), long_axes(theirs)
        fits = axes[0] == axes[1] or min(map(len, axes)) == 1
        if math.prod(ours) != math.prod(theirs) or not fits:
            raise ValueError(
                f"A row of {name} has shape {tuple(theirs)}, and a row of x has shape "
                f"{tuple(ours)}. Give both the same columns."
            )
        return order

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
                f"Column {self._sample.x_columns()[index].name!r} holds {held[0]} in x, but "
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
                f"Column {self._sample.x_columns()[index].name!r} holds numbers in x, but also "
                f"text ({text[0]!r}) in {name}. Replace it by a number, or by None."
            )
        return values.masked_scatter(present, values.new_tensor(labels)[places])


def _contents(coding: Coding | None) -> set[str]:
    if coding is None:
        return {"numbers"}
    if coding.kind in ("date", "duration"):
        return {f"{coding.kind}s"}
    return {"text" if isinstance(label, str) else "numbers" for label in coding.labels}
