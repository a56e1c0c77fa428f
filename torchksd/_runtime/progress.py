"""Progress bars, which show once a call has taken a few seconds, if anyone is watching."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY_SECONDS = 3.0
_WHOLE_CALL: ContextVar["Progress | None"] = ContextVar("whole call", default=None)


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
