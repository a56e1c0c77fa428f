"""What the sources of stored outputs share."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ...._advice import Records
from ...._base import Advice, derive, generator, warn
from ...._data import Codebook, Sample, check_indexes, flatten_rows, stated_grid
from ....families import indexes_of
from ...pool.points import Pool
from ...pool.sides import record_alike
from ..request import Request
from ..source import Source


class StoredSource(Source):
    """There is nothing to fit or to call."""

    holds_outputs = True
    is_paired: ClassVar[bool] = True  # each output belongs to one row
    refuses: ClassVar[dict[str, str]] = {
        "fit": "A model's outputs cannot be fitted, nor a fit allowed for. Criticize them on rows "
        "that the model was not trained on, and leave fit= out."
    }

    def __init__(self, request: Request, sample: Sample) -> None:
        _require_rows(len(sample))
        sample = beside_outputs(request.model, sample)
        super().__init__(request, sample, repr(request.model))
        x, advise = flatten_rows(sample.x), self.workspace.advise
        grid = stated_grid(x, request.resolution, request.rounding, sample.columns, advise)
        self.sample = replace(sample, grid=grid)
        self.codebook = Codebook(self.sample)

    def generator(self, stream: str) -> torch.Generator:
        return generator(derive(self.request.seed, stream), self.sample.x.device)

    def usable(
        self, values: Tensor, name: str, mask: Tensor | None = None, fault: str = "NaN or infinite"
    ) -> Tensor:
        """Which of some (rows, k, d) values remain under `nan_policy`. It may raise instead."""
        policy = self.request.nan_policy
        bad = (values.isinf() if policy == "keep" else ~values.isfinite()).any(1)
        bad = bad if mask is None else bad & flatten_rows(mask)
        if policy != "omit" and bad.any():
            keep = ", or nan_policy='keep' to compare the missing cells too"
            column = self.sample.x_columns()[int(bad.any(0).nonzero()[0])].name
            raise ValueError(
                f"{name} are {fault} in {int(bad.any(1).sum()):,} of {len(bad):,} rows, "
                f"first in the column {column!r}. Check the model, or pass nan_policy='omit' to "
                f"leave those out{keep if policy == 'raise' else ''}."
            )
        kept = ~bad.any(1)
        _require_rows(int(kept.sum()))
        if not kept.all():
            count = int((~kept).sum())
            self.n_left_out = count if self.is_paired else 0
            self.notes.append(f"{name} are {fault} in {count:,} rows, which were left out.")
        return kept

    def recorded_pool(self, x: Tensor, stored: Any, **own: Any) -> Pool:
        """`pool_of`, with both sides equally coarse, and with any labels that the draws add."""
        if (half := half_precision(stored)) is not None:
            x[:, 0] = x[:, 0].to(half).nan_to_num(torch.nan)  # too large a value stays finite
        record_alike(x, self.sample.grid)
        return self.pool_of(x, columns=self.codebook.columns(), **own)


def beside_outputs(model: Any, sample: Sample) -> Sample:
    """The sample, once no index says that the model's outputs are for other rows."""
    found: list[Advice] = []
    indexes = [index for index in indexes_of(model) if index is not None]
    first, name = sample.row_index, "x"
    if first is None and indexes:
        first, name = indexes[0], "the first output"
    for index in indexes:
        check_indexes(first, name, index, "the model's outputs", found.append)
    for advice in found[:1]:
        warn(advice)
    return replace(sample, advice=(*sample.advice, *found[:1]))


def with_given(records: Records, keys: Tensor) -> Records:
    """With a key for each row's prediction, beside that for its context."""
    return records._replace(given=keys if records.given is None else keys + 3 * records.given)


def half_precision(stored: Any) -> torch.dtype | None:
    """The dtype of an array that has only 16 bits a number."""
    name = str(getattr(stored, "dtype", "")).removeprefix("torch.")
    return {"float16": torch.float16, "bfloat16": torch.bfloat16}.get(name)


def precision_of(dtype: Any) -> float:
    """The relative step of a NumPy or torch dtype. What is not a float is read as float64."""
    name = str(dtype).removeprefix("torch.")
    is_narrow = name in ("float16", "bfloat16", "float32")
    return torch.finfo(getattr(torch, name) if is_narrow else torch.float64).eps


def shape_given(sample: Sample) -> tuple[int, ...]:
    """The shape of the user's x, before any row was left out."""
    return (len(sample) + sample.n_omitted, *sample.x.shape[1:])


def extra_axis_first(array: Any, dim: int, sample: Sample, name: str, call: str) -> Any:
    """A view of an array that has x's shape and the axis `dim`. `call` has a place for it."""
    wanted = shape_given(sample)
    shape = tuple(array.shape)

    def fits(axis: int) -> bool:
        return _long_axes(np.delete(shape, axis).tolist()) == _long_axes(wanted)

    if fits(dim):
        moved = array.movedim(dim, 0) if isinstance(array, Tensor) else np.moveaxis(array, dim, 0)
        return moved.reshape(len(moved), *wanted)  # Pyro, for one, adds axes of length 1
    axis = next(filter(fits, range(len(shape))), None)
    remedy = "They need the axes of x, in the same order, and one more."
    if axis is not None:
        remedy = f"Pass {call.format(axis)}."
    elif _long_axes(shape) == _long_axes(wanted):
        remedy += f" If there is just one for each row, pass {name}[None] with dim=0."
    elif _long_axes(shape[2:]) == _long_axes(wanted):
        remedy += f" To join chains, pass {name}.reshape(-1, {', '.join(map(str, shape[2:]))})."
    raise ValueError(
        f"The {name} have shape {shape}, which without dim={dim} is not the shape of x, {wanted}. "
        f"{remedy}"
    )


def _long_axes(shape: Any) -> list[int]:
    return [size for size in shape if size != 1]


def _require_rows(count: int) -> None:
    if count < 2:
        raise ValueError(f"criticize needs at least 2 rows; got {count} that can be used.")
