"""The random part of the resamples.

They are drawn in batches whose size and seed depend only on n and the batch's number, so a
resample is the same under any memory budget and any number of ranks.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import derive, generator, length

_BATCH_ENTRIES = 2**19
Draw = Callable[[int, int], Tensor]  # so many resamples, from a seed


class _Drawn(NamedTuple):
    """The resamples `part` of one stream."""

    stream: str
    part: slice
    values: Tensor

    def holds(self, stream: str, part: slice) -> bool:
        inside = self.part.start <= part.start and part.stop <= self.part.stop
        return stream == self.stream and bool(inside)

    def select(self, part: slice) -> Tensor:
        return self.values[part.start - self.part.start : part.stop - self.part.start]


class Draws:
    """`total` resamples of n rows; or, with `indices`, the user's own.

    With a `flip_probability`, one number or one for each row, a resample's sign changes from one
    row to the next with that chance.
    """

    def __init__(
        self,
        n: int,
        total: int,
        seed: int,
        device: torch.device,
        indices: Tensor | None = None,
        flip_probability: Tensor | float | None = None,
    ) -> None:
        self.n = n
        self.seed = seed
        self.device = device
        self.indices = indices
        self.flip_probability = flip_probability
        self.total = total if indices is None else len(indices)
        self._batch: _Drawn | None = None  # the last of each, which may be asked for again
        self._chunk: _Drawn | None = None

    def counts(self, part: slice) -> Tensor:
        """How often each row is in each resample, as small integers of shape (b, n)."""
        if self.indices is not None:
            return _count(self.indices[part], torch.int32)

        def draw(size: int, seed: int) -> Tensor:
            source = generator(seed, self.device)
            indices = torch.randint(self.n, (size, self.n), generator=source, device=self.device)
            return _count(indices, torch.int8)  # a count of 128 has a chance below 1/128!

        return self.in_batches("counts", draw, part)

    def multipliers(self, part: slice) -> Tensor:
        """Signs of shape (b, n); for the user's indices, each row's count less 1."""
        if self.indices is not None:
            return self.counts(part) - 1
        return self.in_batches("signs", self._signs, part)

    def in_batches(self, stream: str, draw: Draw, part: slice, width: int = 1) -> Tensor:
        """Resamples `part` of what `draw(size, seed)` makes, with `width` numbers a row."""
        if self._chunk is None or not self._chunk.holds(stream, part):
            self._chunk = None  # freed before the next is made
            size = max(1, _BATCH_ENTRIES // (self.n * width))
            self._chunk = _Drawn(stream, part, self._gather(stream, draw, part, size))
        return self._chunk.select(part)

    def _gather(self, stream: str, draw: Draw, part: slice, size: int) -> Tensor:
        """Resamples `part`, from batches of `size`."""
        out = None
        for number in range(part.start // size, (part.stop - 1) // size + 1):
            whole = slice(number * size, min(self.total, (number + 1) * size))
            if self._batch is None or not self._batch.holds(stream, whole):
                values = draw(length(whole), derive(self.seed, stream, number))
                self._batch = _Drawn(stream, whole, values)
            wanted = slice(max(part.start, whole.start), min(part.stop, whole.stop))
            batch = self._batch.select(wanted)
            if wanted == part:
                return batch
            out = batch.new_empty(length(part), *batch.shape[1:]) if out is None else out
            out[wanted.start - part.start : wanted.stop - part.start] = batch
        assert out is not None
        return out

    def _signs(self, size: int, seed: int) -> Tensor:
        device = self.device
        source = generator(seed, device)
        if self.flip_probability is not None:
            uniform = torch.rand(size, self.n, generator=source, dtype=torch.float32, device=device)
            return (1 - 2 * ((uniform < self.flip_probability).cumsum(1) % 2)).to(torch.int8)
        # Eight signs a random byte: drawing them one by one would cost as much as the product.
        places = torch.arange(8, device=device)
        table = (torch.arange(256, device=device)[:, None] >> places & 1) * 2 - 1
        octets = torch.randint(256, (size * -(-self.n // 8),), generator=source, device=device)
        return table.to(torch.int8).index_select(0, octets).view(size, -1)[:, : self.n]


def _count(indices: Tensor, dtype: torch.dtype) -> Tensor:
    counts = torch.zeros_like(indices, dtype=dtype)
    return counts.scatter_add_(1, indices, torch.ones_like(counts))
