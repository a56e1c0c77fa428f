"""From a data set's items to batches, and from batches to all the rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate


def collate(items: Sequence[Any], pairs: bool = False) -> Any:
    """As torch's `default_collate`, which however transposes lists and refuses None and dates.

    With `pairs`, each item is known to be (x, context).
    """
    first = items[0]
    if isinstance(first, Mapping):
        keys = dict.fromkeys(key for item in items for key in item)
        return {key: collate([item.get(key) for item in items]) for key in keys}
    if isinstance(first, list | tuple) and (pairs or has_parts(first)):
        return tuple(collate(part) for part in zip(*items, strict=True))
    if hasattr(first, "_asdict"):
        return collate([item._asdict() for item in items])
    if all(isinstance(item, Tensor) for item in items):
        _require_one_shape([item.shape for item in items])
        return torch.stack(list(items))
    if all(isinstance(item, np.ndarray) for item in items):
        _require_one_shape([item.shape for item in items])
        rows = np.stack(items)
        return torch.from_numpy(rows) if rows.dtype.kind in "biuf" else rows
    types = set(map(type, np.array(items, dtype=object).flat))
    are_numbers = all(kind in (int, float) or issubclass(kind, np.number) for kind in types)
    if (are_numbers and np.timedelta64 not in types) or types == {bool}:
        return torch.from_numpy(np.array(items))
    return list(items)


def collate_with(function: Callable[..., Any], pairs: bool, items: Any) -> Any:
    """By the user's `collate_fn`, unless that is torch's own or leaves the items as they are."""
    if function is not default_collate:
        batch = function(items)
        if not isinstance(batch, list | tuple) or list(map(id, batch)) != list(map(id, items)):
            return batch
    return collate(items, pairs)


def has_parts(item: Any) -> bool:
    """Whether this is such as (image, label), rather than the cells of one row."""
    if not isinstance(item, list | tuple):
        return False
    if any(isinstance(part, Tensor | np.ndarray | Mapping) for part in item):
        return True
    nested = {isinstance(part, list | tuple) for part in item}
    return True in nested and (False in nested or isinstance(item, tuple))


def shapes_in(item: Any) -> list[tuple[int, ...]]:
    """Of each array, list of cells or single value in an item or a batch."""
    if isinstance(item, Mapping) or has_parts(item):
        parts = item.values() if isinstance(item, Mapping) else item
        return [shape for part in parts for shape in shapes_in(part)]
    if isinstance(item, list | tuple) and item:
        return [(len(item), *shapes_in(item[0])[0])]
    return [tuple(getattr(item, "shape", ()))]


def look_like_rows(items: Sequence[Any]) -> bool:
    """With batch_size=None, a data set may yield single rows or whole batches."""
    shapes = shapes_in(items[0])
    if len({shape[:1] for shape in shapes}) > 1 or not shapes[0]:
        return True  # the parts of a batch would all have its length
    lengths = [shapes_in(item)[0][:1] for item in items]
    if len(set(lengths[:-1])) == 1 and lengths[-1] < lengths[0]:
        return False  # the last batch is short
    is_image = len(shapes[0]) == 3 and set(lengths) in ({(1,)}, {(3,)})
    return is_image or all(len(shape) == 1 for shape in shapes)


def join(batches: Sequence[Any]) -> Any:
    first = batches[0]
    if isinstance(first, Mapping):
        if any(batch.keys() != first.keys() for batch in batches):
            raise ValueError("The DataLoader's batches differ in their keys. Give each row all.")
        return {key: join([batch[key] for batch in batches]) for key in first}
    if not all(isinstance(batch, Tensor | np.ndarray | list | tuple) for batch in batches):
        raise TypeError(
            f"The DataLoader yields a {type(first).__name__} where rows are needed. Let it yield "
            "tensors, arrays, lists or dicts of these, or pass the whole table instead."
        )
    if all(isinstance(batch, Tensor) for batch in batches):
        _require_one_shape([batch.shape[1:] for batch in batches])
        return torch.cat(list(batches)) if first.ndim else torch.stack(list(batches))
    if all(isinstance(batch, np.ndarray) for batch in batches):
        _require_one_shape([batch.shape[1:] for batch in batches])
        return np.concatenate(batches)
    return [row for part in batches for row in (part.tolist() if hasattr(part, "tolist") else part)]


def _require_one_shape(shapes: Sequence[Sequence[int]]) -> None:
    distinct = list(dict.fromkeys(map(tuple, shapes)))
    if len(distinct) > 1:
        raise ValueError(
            f"The DataLoader's rows differ in shape: {distinct[0]} and {distinct[1]}. Pad or crop "
            "them to one shape."
        )
