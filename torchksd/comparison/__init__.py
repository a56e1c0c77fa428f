"""Which of several models predicts best, by how much, and where."""

from ._compare import compare, monitor_score
from ._result import Comparison

__all__ = ["Comparison", "compare"]
