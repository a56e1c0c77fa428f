"""One call that finds what is wrong with a model, and says it in words."""

from ._criticize import TOO_FEW, criticize, monitor
from ._report import Criticism, Finding

__all__ = ["Criticism", "Finding", "criticize"]
