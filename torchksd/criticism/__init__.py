"""One call that finds what is wrong with a model, and says it in words."""

from ._criticize import criticize, monitor
from ._estimate import Estimate
from ._finding import Finding
from ._report import Criticism, could_not_fail
from .sources import runs_apart
from .sources.request import Batches

__all__ = ["Criticism", "Finding", "criticize"]
