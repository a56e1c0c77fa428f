"""Not built yet."""

from ..._source import Source


class DenoiserSource(Source):
    runs_apart = True
