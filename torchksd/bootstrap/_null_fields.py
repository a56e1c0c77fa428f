"""The resamples of a finished run as fields, for a band round the witness."""

from collections.abc import Iterator
from functools import cached_property

from .._base import length
from ..estimators import Refits
from ..stein import LazyField
from ._draws import Draws
from ._loop import join_refits
from ._recentered import Recentered
from ._scheme import FieldScheme, Scheme


class NullFields:
    """A scheme that has no fields of its own borrows those of `recentered`.

    `refits` are the run's own, where it has any. The fields have a multiplier for each row, so the
    refits of a run whose rows shared their counts are of no use here.
    """

    def __init__(self, scheme: Scheme, draws: Draws, refits: Refits | None) -> None:
        has_fields = isinstance(scheme, FieldScheme)
        self.scheme = scheme if has_fields else Recentered(scheme.fit, scheme.forms)
        self.draws = draws
        self.workspace = scheme.fit.model.workspace
        shared = isinstance(scheme, FieldScheme) and scheme.shares_blocks(draws)
        if refits is not None and scheme.resamples_rows and not shared:
            self.refits = refits

    @cached_property
    def refits(self) -> Refits | None:
        if not self.scheme.needs_refits:
            return None
        fit = self.scheme.fit
        return join_refits([fit.refit(self.draws.counts(p), p.start) for p in self._parts(0)])

    def chunks(self, kernel: int, extra_bytes: int) -> Iterator[tuple[LazyField, int]]:
        """Each chunk's field and size. The caller holds `extra_bytes` for each resample."""
        assert isinstance(self.scheme, FieldScheme)
        for part in self._parts(extra_bytes):
            refits = None if self.refits is None else self.refits.select(part)
            yield self.scheme.field(self.draws, part, refits, kernel), length(part)

    def _parts(self, extra_bytes: int) -> list[slice]:
        bytes_each = self.scheme.bytes_per_replicate() + extra_bytes
        return self.workspace.slices_to_hold(self.draws.total, bytes_each)
