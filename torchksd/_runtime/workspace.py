"""What one run may use and what it reports: memory, progress and warnings."""

import functools
import math
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .errors import Advice, positive_float, warn
from .tensors import ceil_div

DEFAULT_MAX_MEMORY = "512MiB"
_UNITS = {"": 1, "B": 1, "KB": 1e3, "MB": 1e6, "GB": 1e9, "KIB": 2**10, "MIB": 2**20, "GIB": 2**30}
_CPU_TILE_BYTES = 2**24  # larger tiles fall out of the processor's cache
_DELAY_SECONDS = 3.0
_WHOLE_CALL: ContextVar["Progress | None"] = ContextVar("whole call", default=None)


def parse_memory(value: float | str) -> int:
    """Bytes, from a number or a text such as "256MB" or "2GiB"."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-zA-Z]*)\s*", value)
        if match is None or match[2].upper() not in _UNITS:
            raise ValueError(f"max_memory must be bytes or a size such as '256MB'; got {value!r}.")
        value = float(match[1]) * _UNITS[match[2].upper()]
    size = int(positive_float("max_memory", value))
    if size < 2**14:
        raise ValueError(f"max_memory is in bytes, and {size} is too few. Pass '{size}MB', say.")
    return size


def split(count: int, most: int, start: int = 0) -> list[slice]:
    """Cut `count` items into the fewest near-equal slices of at most `most`."""
    parts = ceil_div(count, max(1, most))
    return [
        slice(start + count * i // parts, start + count * (i + 1) // parts) for i in range(parts)
    ]


def length(part: slice) -> int:
    """The number of items in one of `split`'s slices."""
    return int(part.stop - part.start)


class AdviceLog:
    """The warnings of one call: their `texts`, in order, and their `codes`."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.codes: set[str] = set()

    def include(self, other: "AdviceLog") -> None:
        """Hold another log's warnings too, without issuing them again."""
        self.texts += [text for text in other.texts if text not in self.texts]
        self.codes |= other.codes

    def advise(self, advice: Advice | None) -> None:
        """Warn, once for each text."""
        if advice is not None:
            is_new = advice.text not in self.texts
            self.keep([advice])
            if is_new:
                warn(advice)

    def keep(self, issued: Iterable[Advice]) -> None:
        """Hold for the result some warnings that have been issued already."""
        for code, text in issued:
            self.codes.add(code)
            if text not in self.texts:
                self.texts.append(text)


class Workspace:
    """Half the budget holds a chunk of resamples, a quarter caches, and an eighth one tile."""

    max_exact_rows: float = math.inf

    def __init__(
        self,
        device: torch.device,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        progress: bool = False,
        log: AdviceLog | None = None,
    ) -> None:
        self.device = device
        self.max_memory = parse_memory(max_memory)
        self.tile_bytes = self.max_memory // 8
        if device.type == "cpu":
            self.tile_bytes = min(self.tile_bytes, _CPU_TILE_BYTES)
            _reuse_freed_memory(self.tile_bytes * 15 // 8)
        self.progress = Progress(progress)
        self.log = log or AdviceLog()
        self.advise = self.log.advise
        self.cache_bytes = self.max_memory // 4
        self._cache_left = self.cache_bytes

    def slices_to_hold(self, count: int, bytes_each: float, start: int = 0) -> list[slice]:
        """Slices of resamples that stay in memory through a pass over the data."""
        return split(count, int(self.max_memory / 2 / max(bytes_each, 1)), start)

    def slices_per_pass(self, count: int, bytes_each: float, start: int = 0) -> list[slice]:
        """Slices for work with a high fixed cost a call, such as a pass through a model."""
        return split(count, int(self.max_memory / 8 / max(bytes_each, 1)), start)

    def slices_in_cache(self, count: int, bytes_each: float, start: int = 0) -> list[slice]:
        """Slices for short-lived arithmetic."""
        return split(count, int(self.tile_bytes / max(bytes_each, 1)), start)

    def product(self, weights: Tensor, values: Tensor) -> Tensor:
        """weights @ values, for (b, n) weights that are stored as small integers."""
        total = values.new_zeros(len(weights), values.shape[1])
        for rows in self.slices_in_cache(len(values), 8 * len(weights)):
            total.addmm_(weights[:, rows].to(values.dtype), values[rows])
        return total

    def reserve(self, size: float) -> bool:
        """Claim `size` bytes of cache, if they are left."""
        if size > self._cache_left:
            return False
        self._cache_left -= int(size)
        return True

    def require_affordable_pairs(self, n: int) -> None:
        """Call this before visiting every pair of n rows."""
        if n > self.max_exact_rows:
            raise ValueError(
                f"The kernel's matrix on these {n:,} rows is not of low enough rank, so an exact "
                "test would visit every pair of them. Use kernel=RandomFeatures(GaussianKernel()), "
                f"which is linear in n, or raise max_exact_rows (now {self.max_exact_rows:,})."
            )


@functools.cache
def _reuse_freed_memory(size: int) -> None:
    """Allocate and free one block, without touching it.

    glibc keeps freed memory up to twice the largest block (under 32 MiB) that it has seen freed,
    and returns the rest to the system. Faulting that in again took a quarter of a small test.
    """
    torch.empty(size, dtype=torch.uint8, device="cpu")


class RowMeter(TorchFunctionMode):
    """Finds `widest_row`: the bytes for each row of the largest tensor in a call on so many `rows`.

    It looks at the tensors whose sizes `rows` divides, since weights do not grow with the rows.
    """

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._rows = rows
        self.widest_row = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor) and part.numel() % self._rows == 0:
                self.widest_row = max(self.widest_row, part.numel() * part.itemsize // self._rows)
        return result


# --------------------------------------------------------------------------------------------------
# Progress bars, which show once a call has taken a few seconds, if anyone is watching.
# --------------------------------------------------------------------------------------------------


class Progress:
    """A bar over some units of work. Inside `one_bar`, it moves that bar instead."""

    def __init__(self, enabled: bool, unit: str = "Resamples") -> None:
        self._enabled = enabled and _is_watched()
        self._unit = unit
        self._started = time.monotonic()
        self._bar: Any = None
        self._chunk = slice(0, 0)
        self._total = 0

    def begin(self, chunk: slice, total: int) -> None:
        """The work that follows is this chunk of so many units."""
        self._chunk = chunk
        self._total = total

    def narrow(self, batch: slice) -> None:
        """Let `reach` refer to a part of the current chunk."""
        self._chunk = batch

    def reach(self, fraction: float) -> None:
        """Report that this fraction of the current chunk is done."""
        if not (self._enabled and self._total):
            return
        done = self._chunk.start + int(fraction * (self._chunk.stop - self._chunk.start))
        whole = _WHOLE_CALL.get()
        if whole is not None and whole is not self:
            whole.reach(done / self._total)
        elif self._bar is not None:
            self._bar.update(max(0, done - self._bar.n))
        elif time.monotonic() - self._started >= _DELAY_SECONDS:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=done, desc=self._unit, leave=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
        self._total = 0


@contextmanager
def one_bar(enabled: bool, title: str) -> Iterator[None]:
    """For a call of several stages, each of which starts with `enter_stage`."""
    bar = Progress(enabled, title)
    token = _WHOLE_CALL.set(bar)
    try:
        yield
    finally:
        _WHOLE_CALL.reset(token)
        bar.close()


def enter_stage(start: int, stop: int) -> None:
    """The work that follows takes the whole call's bar from `start` to `stop` percent."""
    whole = _WHOLE_CALL.get()
    if whole is not None:
        whole.begin(slice(start, stop), 100)
        whole.reach(0.0)


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook's. In a log file a bar is only clutter."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stderr, or it is closed
        return False
