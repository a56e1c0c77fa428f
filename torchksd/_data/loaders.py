"""Going through a `DataLoader` once, in its data set's order, without changing anything."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Dataset, IterableDataset, TensorDataset
from torch.utils.data.dataloader import default_collate, default_convert

from .._runtime.devices import CPU
from .._runtime.errors import Advice, Warn, warn
from .._runtime.seeds import derive, generator, seeded

# A stream that does not give its length is taken to have no end beyond either of these.
_MOST_ITEMS = 200_000
_MOST_NUMBERS = 2**26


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


def is_loader(data: Any) -> bool:
    return isinstance(data, DataLoader | Dataset)


def batches(data: DataLoader | Dataset, *, pairs: bool = False, warn: Warn = warn) -> Iterator[Any]:
    """Each batch: a tensor, a dict, or parts such as (x, context).

    Rows come in the data set's order, even from a loader that shuffles. Random transforms give the
    same result each time, and no random stream moves. `pairs` says that items are (x, context).
    """
    loader = data if isinstance(data, DataLoader) else DataLoader(data, batch_size=256)
    own = copy.copy(loader)  # of the user's class, which may do more to each batch
    changes: dict[str, Any] = {"generator": generator(0), "persistent_workers": False}
    is_batched = loader.batch_sampler is not None
    if is_batched:
        changes["collate_fn"] = partial(collate_with, loader.collate_fn, pairs)
    elif loader.collate_fn is default_convert:
        changes["collate_fn"] = _as_it_is
    if isinstance(loader.dataset, IterableDataset):
        if loader.drop_last:
            warn(_dropped("any rows in a last, short batch"))
    else:
        keys, size, n_dropped = _visited(loader)
        if n_dropped:
            warn(_dropped(f"the last {n_dropped} of {len(keys) + n_dropped} rows"))
        order = keys if size is None else BatchSampler(keys, size, drop_last=False)
        changes["batch_sampler" if is_batched else "sampler"] = order
        is_batched = size is not None
    vars(own).update(changes)  # a DataLoader refuses to have these set

    holds_rows = isinstance(loader.dataset, Tensor | np.ndarray | TensorDataset)
    are_rows = None
    for chunk in _chunks(own):
        if are_rows is None:
            are_rows = not is_batched and (holds_rows or look_like_rows(chunk))
        if are_rows:
            yield collate(chunk, pairs)
        else:
            yield from chunk if loader.batch_sampler is not None else map(_converted, chunk)
    if are_rows is None:
        raise ValueError("The DataLoader yields no batch.")


def row_numbers(data: Any) -> Tensor | None:
    """The data set's own number for each row of `batches`, if a sampler picks only some rows."""
    if not isinstance(data, DataLoader) or isinstance(data.dataset, IterableDataset):
        return None
    keys = _visited(data)[0]
    if not all(isinstance(key, int) for key in keys) or keys == list(range(len(keys))):
        return None
    return torch.tensor(keys, device=CPU)


def collect(data: DataLoader | Dataset, *, pairs: bool = False, warn: Warn = warn) -> list[Any]:
    """Each part of the batches, joined over the batches."""
    given = batches(data, pairs=pairs, warn=warn)
    found = [batch if has_parts(batch) else [batch] for batch in given]
    return [join(parts) for parts in zip(*found, strict=True)]


def collect_loaders(x: Any, context: Any, warn: Warn) -> tuple[Any, Any]:
    """x and the context, with a loader replaced by its rows.

    Of a batch that has parts, x is the first. If the context is the same loader, it is the second.
    """
    if is_loader(x) and context is x:
        parts = collect(x, pairs=True, warn=warn)
        if len(parts) < 2:
            raise ValueError(
                "To be both x and context, a DataLoader must yield (x, context) pairs."
            )
        return parts[0], parts[1]
    if context is not None and any(row_numbers(data) is not None for data in (x, context)):
        raise ValueError(
            "The DataLoader's sampler picks only some rows, so x and context may not match. Pass "
            "one loader of (x, context) pairs as both x and context."
        )
    if is_loader(context):
        parts = collect(context, warn=warn)
        if len(parts) > 1:
            raise ValueError(
                "The context's DataLoader yields several items. Pass one loader of (x, context) "
                "pairs as both x and context."
            )
        context = parts[0]
    return (collect(x, warn=warn)[0] if is_loader(x) else x), context


def _visited(loader: DataLoader) -> tuple[list[Any], int | None, int]:
    """The keys of one pass, sorted; the size of a batch of keys; and how many drop_last drops."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    is_plain = type(sampler) is BatchSampler
    inner = sampler.sampler if is_plain else sampler
    if inner is loader.sampler and not isinstance(loader.dataset, Sized):
        raise TypeError("The DataLoader's data set has no length. Give it a __len__.")
    # One key more than there are rows shows a sampler that repeats itself.
    most = len(loader.dataset) + 1 if isinstance(loader.dataset, Sized) else _MOST_ITEMS
    with seeded(0, CPU), CPU, ExitStack() as restore:
        for owner in (inner, getattr(inner, "sampler", None)):
            stream = getattr(owner, "generator", None)
            if isinstance(stream, torch.Generator):
                restore.callback(stream.set_state, stream.get_state())
        drawn = list(itertools.islice(inner, most))
    drawn = [key.tolist() if hasattr(key, "tolist") else key for key in drawn]
    size = sampler.batch_size if is_plain else None
    if drawn and not is_plain and (loader.batch_sampler is not None or type(drawn[0]) is list):
        size = max(map(len, drawn))
        drawn = [key.item() if hasattr(key, "item") else key for keys in drawn for key in keys]
    if len(set(drawn)) < len(drawn):
        raise ValueError(
            "The DataLoader's sampler repeats rows, or has no end, and repeated rows would make "
            "any model look wrong. Pass the loader's dataset instead."
        )
    n_dropped = len(drawn) % sampler.batch_size if is_plain and sampler.drop_last else 0
    return sorted(drawn)[: len(drawn) - n_dropped], size, n_dropped


def _chunks(loader: DataLoader) -> Iterator[list[Any]]:
    """What the loader yields, several at a time, since guarding the random streams is slow."""
    dataset = loader.dataset
    most_items, most_numbers = math.inf, math.inf
    if isinstance(dataset, IterableDataset) and isinstance(dataset, Sized):
        most_items = max(_MOST_ITEMS, 2 * len(dataset))  # that length may be only an estimate
    elif isinstance(dataset, IterableDataset):
        most_items, most_numbers = _MOST_ITEMS, _MOST_NUMBERS
    with seeded(derive(0, "loader"), CPU):
        iterator = iter(loader)
    n_items = n_numbers = 0
    for index in itertools.count(1):
        chunk, before = [], n_numbers
        with seeded(derive(0, "loader", index), CPU):
            for batch in iterator:
                chunk.append(batch)
                n_items += loader.batch_size or 1
                n_numbers += sum(map(math.prod, shapes_in(batch)))
                if len(chunk) == 256 or n_numbers - before > 2**18:
                    break
        if not chunk:
            return
        if n_items > most_items + (loader.batch_size or 0) or n_numbers > most_numbers:
            raise ValueError(
                f"The DataLoader seems to have no end: it was still going after {n_items:,} items. "
                "Take some of its batches with itertools.islice and join them. If it does end, "
                "give its data set a __len__."
            )
        yield chunk


def _converted(batch: Any) -> Any:
    is_list_of_rows = isinstance(batch, list) and not has_parts(batch)
    return collate(batch) if is_list_of_rows else default_convert(batch)


def _as_it_is(item: Any) -> Any:
    return item


def _dropped(rows: str) -> Advice:
    text = f"The DataLoader has drop_last=True, so {rows} are left out. Turn it off to check all."
    return Advice("dropped rows", text)
