"""Collecting the batches of a `DataLoader`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, SequentialSampler


def is_loader(data: Any) -> bool:
    return isinstance(data, DataLoader | Dataset)


def collect_loaders(x: Any, context: Any) -> tuple[Any, Any]:
    """x and the context, with a loader replaced by its rows.

    Of a batch that is a tuple, x is the first item. If the context is the same loader, it is the
    second, from the same pass.
    """
    if is_loader(x) and context is x:
        items = collect(x, "x")
        if len(items) < 2:
            raise ValueError(
                "To be both x and context, a DataLoader must yield (x, context) pairs."
            )
        return items[0], items[1]
    for data in (x, context):
        if context is not None and isinstance(data, DataLoader) and _shuffles(data):
            raise ValueError(
                "The DataLoader does not go through its rows in order, so x and context would not "
                "match. Pass one loader of (x, context) pairs as both x and context."
            )
    if is_loader(context):
        items = collect(context, "context")
        if len(items) > 1:
            raise ValueError(
                "The context's DataLoader yields several items. Pass one loader of (x, context) "
                "pairs as both x and context."
            )
        context = items[0]
    return (collect(x, "x")[0] if is_loader(x) else x), context


def collect(loader: DataLoader | Dataset, name: str) -> list[Any]:
    """Each item of the batches, joined over the batches."""
    if isinstance(loader, Dataset):
        loader = DataLoader(loader, batch_size=1024)
    with torch.random.fork_rng(devices=[]):  # making the iterator draws a seed for its workers
        iterator = iter(loader)
    batches = [batch if isinstance(batch, list | tuple) else [batch] for batch in iterator]
    if not batches:
        raise ValueError(f"The DataLoader for {name} yields no batch.")
    unbatched = loader.batch_sampler is None and _yields_rows(batches)
    return [_join(list(parts), unbatched) for parts in zip(*batches, strict=True)]


def _shuffles(loader: DataLoader) -> bool:
    sampler = getattr(loader.batch_sampler, "sampler", loader.batch_sampler or loader.sampler)
    streams = isinstance(loader.dataset, torch.utils.data.IterableDataset)
    return not (streams or isinstance(sampler, SequentialSampler))


def _yields_rows(batches: list[Any]) -> bool:
    """With batch_size=None, a data set may yield whole batches or single rows."""
    first = batches[0][0]
    return isinstance(first, Tensor) and first.ndim < 2 and len({b[0].shape for b in batches}) == 1


def _join(parts: list[Any], unbatched: bool) -> Any:
    if isinstance(parts[0], Mapping):
        return {key: _join([part[key] for part in parts], unbatched) for key in parts[0]}
    if isinstance(parts[0], Tensor):
        return torch.stack(parts) if unbatched or parts[0].ndim == 0 else torch.cat(parts)
    if unbatched or isinstance(parts[0], int | float):
        return parts
    return [row for part in parts for row in part]
