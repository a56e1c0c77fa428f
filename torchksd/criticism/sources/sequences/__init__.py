"""Not built yet."""

from ..._source import Source


class SequenceSource(Source):
    runs_apart = True
